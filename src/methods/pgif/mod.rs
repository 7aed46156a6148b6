//! PGIF, after Venuto et al., "Policy Gradients Incorporating the Future": `ppo`, `sac` or `brac`
//! whose heads also read a latent.
//!
//! In an update that is a draw from a posterior that has seen the rest of the episode. In acting and
//! in targets it is a draw from a prior that has not. A KL loss keeps the two close.

mod auxiliary;
mod config;
mod futures;
mod latent;
mod ppo;
mod sac;
#[cfg(test)]
mod tests;

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};
use toml::{Table, toml};

use self::config::FutureConfig;
use crate::agent::{Agent, AgentKind, Learns, Settings, Setup};

pub(super) const PGIF: AgentKind = AgentKind::new(
    "pgif",
    "ppo, sac or brac whose updates see a bottlenecked summary of the future",
    build,
)
.with_defaults(4, 100_000)
.learning(Learns::Either);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    base: Table,
    future: FutureConfig,
}

fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
    let defaults = Config { base: Table::new(), future: FutureConfig::defaults(setup) };
    let future = settings.resolve(defaults, |config| config.future.resolve())?.future;
    let usual = if setup.offline { "brac" } else { "sac" };
    settings.nested("base", usual, |kind, base| {
        // With a data set the present is the observation alone, as in the paper.
        if setup.probe().is_none() {
            base.prefer(toml! {
                embedding = []
                memory = { kind = "none" }
            });
        }
        let network = |config: &_, encoder: &_, inputs: &_, init: &mut _| {
            sac::Network::new((config, encoder, &future), inputs, init)
        };
        let agent: Box<dyn Agent> = match (kind, setup.offline) {
            ("ppo", false) => Box::new(ppo::PgifPpo::new(base, &setup.inner(setup.spec), &future)?),
            ("sac", _) => Box::new(super::sac::build(base, setup, network)?),
            ("brac", true) => Box::new(super::sac::brac::build(base, setup, network)?),
            (other, offline) => {
                let valid =
                    if offline { "with a data set, `brac`" } else { "without a data set, `ppo`" };
                return Err(Error::setting(
                    "agent.kind",
                    format!("must be, {valid} or `sac`, not `{other}`"),
                ));
            }
        };
        Ok(agent)
    })
}

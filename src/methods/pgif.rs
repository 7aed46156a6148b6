//! PGIF, after Venuto et al., "Policy Gradients Incorporating the Future": `ppo`, `sac` or `brac`,
//! with the latents of [`foresight`](super::foresight) switched on.

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};
use toml::{Table, toml};

use super::{
    foresight::ForesightConfig,
    ppo::Ppo,
    sac::{Sac, Variant},
};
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
    future: ForesightConfig,
}

fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
    let defaults = Config { base: Table::new(), future: ForesightConfig::defaults(setup.spec) };
    let future = settings.resolve(defaults, |config| config.future.resolve())?.future;
    let usual = if setup.offline { "brac" } else { "sac" };
    settings.nested("base", usual, |kind, base| {
        // As in the paper, the present is the observation alone, unless the user adds a memory.
        base.prefer(toml! {
            embedding = []
            memory = { kind = "none" }
        });
        let variant = match (kind, setup.offline) {
            ("ppo", false) => return Ok(Box::new(Ppo::new(base, setup, Some(&future))?) as _),
            ("sac", _) => Variant::Sac,
            ("brac", true) => Variant::Brac,
            (other, offline) => {
                let valid =
                    if offline { "with a data set, `brac`" } else { "without a data set, `ppo`" };
                return Err(Error::input(format!(
                    "agent.kind: must be, {valid} or `sac`, not `{other}`"
                )));
            }
        };
        Ok(Box::new(Sac::new(variant, base, setup, Some(&future))?) as _)
    })
}

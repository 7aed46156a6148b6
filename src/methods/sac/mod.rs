//! Recurrent soft actor-critic, after Haarnoja et al., "Soft Actor-Critic Algorithms and
//! Applications", and Christodoulou, "Soft Actor-Critic for Discrete Action Settings".
//!
//! There is one memory. The critics' loss trains it, with the AIS losses if they are on, and the
//! actor reads it detached, except on a data set. `online`, `cql` and `brac` each have one
//! [`Objective`], and share the rest.

pub(super) mod brac;
mod config;
mod cql;
mod learner;
mod network;
mod objective;
mod online;

pub(super) use self::{
    brac::BRAC,
    config::Config,
    learner::Learner,
    network::SoftNetwork,
    objective::{Heads, Losses, Objective, Summaries, Update},
};
use halflight_envs::Result;

use self::network::Network;
use crate::{
    agent::{AgentKind, Learns, Settings, Setup},
    nn::{Critics, EncoderConfig, Init, Inputs},
};

pub(super) const SAC: AgentKind = AgentKind::new(
    "sac",
    "recurrent soft actor-critic, for real or discrete actions",
    |settings, setup| Ok(Box::new(build(settings, setup, Network::new)?)),
)
.with_defaults(4, 100_000)
.learning(Learns::Either);

/// `sac` with the given kind of `network`.
pub(super) fn build<N: SoftNetwork>(
    settings: &mut Settings,
    setup: &Setup,
    network: impl Fn(&Config, &EncoderConfig, &Inputs, &mut Init) -> N,
) -> Result<Learner<N>> {
    Critics::require_unmixed("sac", &setup.spec.actions)?;
    let cql = setup.offline.then(|| cql::Cql::resolve(settings)).transpose()?;
    Learner::new(settings, setup, network, |config, encoder, _| match cql {
        Some(cql) => cql.require_room(config, encoder, setup).map(|()| Box::new(cql) as _),
        None => Ok(Box::new(online::Soft)),
    })
}

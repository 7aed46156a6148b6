//! Agents for task distributions. Each is an ordinary agent, its `base`, that is shown more
//! than the task's observation: a belief about the hidden task, and its place in the trial.

mod belief;
mod borel;
mod imagination;
mod online;
mod policy;
#[cfg(test)]
mod tests;

use halflight_envs::{EnvSpec, Error, Result, Space};

use super::{
    q_learning::{DQN, R2D2, RQL_AIS},
    sac::SAC,
};
use crate::agent::{Agent, Learns, Phase, Settings, Setup};

pub(super) use self::{
    borel::BOREL,
    online::{RL2, SDVT, VARIBAD},
};

/// The steps that a trial is expected to take, if the task limits them.
fn trial_steps(spec: &EnvSpec) -> Option<u64> {
    Some(u64::from(spec.time_limit?) * u64::from(spec.trials.as_ref()?.episodes))
}

/// The off-policy agent that suits the task's actions.
fn off_policy_kind(spec: &EnvSpec) -> &'static str {
    if matches!(spec.actions, Space::Discrete(_)) { DQN.name } else { SAC.name }
}

/// Makes an agent that works inside another. Unless its settings say otherwise, it has no memory.
fn build_inner(kind: &str, settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
    let found = setup.catalog.agent(kind)?;
    if found.learns == if setup.offline { Learns::Online } else { Learns::Offline } {
        let source = if setup.offline { "a data set" } else { "the task" };
        return Err(Error::setting(
            "agent.kind",
            format!(
                "must learn from {source}, which `{kind}` cannot; try one of `dqn`, `r2d2`, `sac`"
            ),
        ));
    }
    if ![R2D2.name, RQL_AIS.name].contains(&kind) {
        settings.prefer(toml::toml! {
            embedding = []
            hidden = [64, 64]
            memory = { kind = "none" }
        });
    }
    let agent = (found.build)(settings, setup)?;
    match agent.phase() {
        Phase::Prepare { name, .. } => {
            Err(Error::setting(format!("agent.{name}"), "is not available inside another agent"))
        }
        Phase::Done => Err(Error::setting("agent.kind", format!("`{kind}` learns nothing"))),
        _ => Ok(agent),
    }
}

//! Agents for task distributions. Each is one of our ordinary agents, its `base`, that is shown more
//! than the task's observation: a belief about the hidden task, and its place in the trial.

mod borel;
mod imagination;
mod online;
mod policy;
#[cfg(test)]
mod tests;

use halflight_envs::{EnvSpec, Error, Result, Space};

use super::{
    ppo::PPO,
    q_learning::{DQN, R2D2},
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
    let kinds = [PPO, DQN, R2D2, SAC].into_iter();
    let kinds: Vec<_> = kinds.filter(|of| !setup.offline || of.learns != Learns::Online).collect();
    let Some(found) = kinds.iter().find(|of| of.name == kind) else {
        let names: Vec<_> = kinds.iter().map(|of| of.name).collect();
        let names = names.join("`, `");
        return Err(Error::input(format!("agent.kind: must be one of `{names}`, not `{kind}`")));
    };
    if kind != R2D2.name {
        settings.prefer(toml::toml! {
            embedding = []
            hidden = [64, 64]
            memory = { kind = "none" }
        });
    }
    let agent = (found.build)(settings, setup)?;
    match agent.phase() {
        Phase::Prepare { name, .. } => {
            Err(Error::input(format!("agent.{name}: is not available inside another agent")))
        }
        _ => Ok(agent),
    }
}

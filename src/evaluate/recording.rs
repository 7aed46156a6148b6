//! Playing a policy for the record: for `collect`, and for a teacher that makes a run's data.

use halflight_envs::{
    ActionChoice, EnvBatch, Policy, Result,
    dataset::Recorder,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use super::evaluator::Episodes;

#[derive(Serialize, Deserialize)]
pub(crate) struct Recording {
    pub(crate) recorder: Recorder,
    rng: Rng,
}

impl Recording {
    /// Restarts `envs`. `seed` is split, so that no evaluation plays the recorded episodes.
    pub(crate) fn start(envs: &mut EnvBatch, seed: u64) -> Result<Self> {
        envs.restart(rng::split(seed, "recorded episodes"))?;
        let recorder = Recorder::new(envs.spec(), envs.slots())?;
        Ok(Self { recorder, rng: rng::stream(seed, "recorded actions") })
    }

    /// The whole episodes so far.
    pub(crate) fn episode_count(&self) -> u64 {
        self.recorder.dataset().episode_count() as u64
    }

    /// Plays and records one step in every slot.
    pub(crate) fn step(
        &mut self,
        episodes: &mut Episodes,
        policy: &dyn Policy,
        choice: ActionChoice,
    ) -> Result<()> {
        let (step, _) = episodes.step(|seen, memory, actions| {
            policy.act(seen, memory, choice, &mut self.rng, actions)
        })?;
        self.recorder.record(step)
    }
}

//! What the agents that learn from sequence replay or from a data set share.

mod batch;
mod heads;

use burn::module::Module;
use halflight_envs::{
    EnvSpec, Result,
    dataset::Dataset,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use super::ais::{AisConfig, AisHeads};
use crate::{
    agent::{
        Setup,
        settings::{MAX_BATCH, MAX_STEPS, Unused},
        within,
    },
    experience::{Replay, ReplayConfig},
    nn::{Encoder, Init, Inputs, MemoryConfig},
};

pub(super) use self::{
    batch::{Batch, Targets},
    heads::{Actor, Critics, Prospect},
};

/// The keys about gathering experience.
pub(super) const ONLINE_KEYS: Unused = Unused {
    keys: &[
        "learning_starts",
        "update_every",
        "epsilon",
        "autoencoder",
        "replay.capacity",
        "replay.prioritized",
        "replay.rewarded",
    ],
    user: "an agent that learns from a data set",
};

/// The keys that belong to the other way of learning than this run's.
pub(super) fn unused_keys(setup: &Setup) -> Unused {
    let offline_keys = Unused { keys: &["conservative"], user: "an agent without a data set" };
    if setup.offline { ONLINE_KEYS } else { offline_keys }
}

/// The history encoder, with the AIS heads if they train it.
#[derive(Module, Debug)]
pub(super) struct Representation {
    pub(super) encoder: Encoder,
    pub(super) ais: Option<AisHeads>,
}

impl Representation {
    pub(super) fn new(
        inputs: &Inputs,
        embedding: &[usize],
        memory: &MemoryConfig,
        ais: Option<&AisConfig>,
        init: &mut Init,
    ) -> Self {
        let encoder = Encoder::new(inputs.vision(init), embedding, memory, init);
        Self { ais: ais.map(|ais| AisHeads::new(ais, encoder.width(), inputs, init)), encoder }
    }
}

/// The keys that say when to update, and on what.
pub(super) struct Sampling<'a> {
    pub(super) batch_size: usize,
    pub(super) learning_starts: u64,
    pub(super) update_every: u64,
    pub(super) targets: Targets,
    pub(super) replay: &'a ReplayConfig,
}

impl Sampling<'_> {
    /// The key that sizes a batch, and the most steps that it learns from.
    pub(super) fn batch(&self, setup: &Setup) -> (&'static str, usize) {
        setup.batch(self.batch_size, self.replay.sequence_length)
    }

    pub(super) fn validate(&self) -> Result<()> {
        within("agent.batch_size", self.batch_size, 1..=MAX_BATCH)?;
        within("agent.learning_starts", self.learning_starts, 0..=MAX_STEPS)?;
        within("agent.update_every", self.update_every, 1..=MAX_STEPS)?;
        self.targets.validate()?;
        self.replay.validate()
    }
}

/// The default of `agent.reward_scale`: large declared rewards are brought down to 10.
pub(super) fn default_reward_scale(spec: &EnvSpec) -> f64 {
    let largest = spec.reward_range.map_or(1.0, |(low, high)| low.abs().max(high.abs()));
    if largest.is_finite() { (10.0 / largest).min(1.0) } else { 1.0 }
}

/// An agent's replay buffer and its place in the run.
#[derive(Serialize, Deserialize)]
pub(super) struct Experience {
    pub(super) replay: Replay,
    pub(super) steps: u64,
    pub(super) updates: u64,
    pub(super) rng: Rng,
}

impl Experience {
    /// The buffer holds observations, or `codes` floats for each, and the memory's `state` floats.
    pub(super) fn new(
        sampling: &Sampling,
        setup: &Setup,
        codes: Option<usize>,
        state: usize,
    ) -> Result<Self> {
        if !setup.offline {
            sampling.replay.claim(
                setup.budget,
                "agent.replay.capacity",
                setup.spec,
                codes,
                state,
            )?;
        }
        let replay = Replay::new(sampling.replay, sampling.targets.n_step, setup.slots, setup.spec);
        Ok(Self { replay, steps: 0, updates: 0, rng: rng::stream(setup.seed, "agent") })
    }

    /// Counts `steps` more, and returns the number of updates that they are due.
    pub(super) fn advance(&mut self, steps: usize, sampling: &Sampling) -> u64 {
        let due =
            |steps: u64| steps.saturating_sub(sampling.learning_starts) / sampling.update_every;
        let before = due(self.steps);
        self.steps += steps as u64;
        if self.replay.is_empty() { 0 } else { due(self.steps) - before }
    }

    /// The batch for the next update, from `data` or else from the buffer, when the share
    /// `progress` of the run is done. An update from `data` counts as a step.
    pub(super) fn draw(
        &mut self,
        sampling: &Sampling,
        data: Option<&Dataset>,
        inputs: &Inputs,
        progress: f64,
    ) -> Batch {
        let Sampling { batch_size, replay, targets, .. } = *sampling;
        self.updates += 1;
        if let Some(data) = data {
            self.steps += 1;
            return Batch::recorded(data, batch_size, replay, inputs, targets, &mut self.rng);
        }
        let drawn = self.replay.draw(batch_size, replay, progress, &mut self.rng);
        Batch::gather(&self.replay, drawn, inputs, targets)
    }
}

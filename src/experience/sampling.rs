//! When the agents that learn from replay or from a data set update, and on what.

use burn::tensor::Tensor;
use halflight_envs::{
    Memory, Observations, Result, Transitions,
    dataset::Dataset,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use super::{
    Batch, Drawn, Recorded, Replay, ReplayConfig, Targets, Windows,
    bonus::{Bonus, BonusWeights},
};
use crate::{
    agent::{
        Archive, Metrics, Setup,
        settings::{MAX_BATCH, MAX_STEPS, Unused, in_range},
    },
    nn::{Extent, Gradients, Inputs, Sharding},
};

/// The keys about gathering experience.
pub(crate) const ONLINE_KEYS: Unused = Unused {
    keys: &[
        "learning_starts",
        "update_every",
        "epsilon",
        "exploration_bonus",
        "episodic_bonus",
        "autoencoder",
        "replay.capacity",
        "replay.prioritized",
        "replay.rewarded",
    ],
    user: "an agent that learns from a data set",
};

/// The keys that belong to the other way of learning than this run's.
pub(crate) fn unused_keys(setup: &Setup) -> Unused {
    let offline_keys = Unused { keys: &["conservative"], user: "an agent without a data set" };
    if setup.offline { ONLINE_KEYS } else { offline_keys }
}

/// The keys that say when to update, and on what.
pub(crate) struct Sampling<'a> {
    pub(crate) batch_size: usize,
    pub(crate) learning_starts: u64,
    pub(crate) update_every: u64,
    pub(crate) targets: Targets,
    pub(crate) replay: &'a ReplayConfig,
}

impl<'a> Sampling<'a> {
    /// The windows of `data`.
    pub(crate) fn recorded(&self, data: &'a Dataset) -> Recorded<'a> {
        Recorded { data, config: self.replay, look_ahead: self.targets.n_step }
    }

    /// The key that sizes a batch, and the most steps that it learns from.
    pub(crate) fn batch(&self, setup: &Setup) -> (&'static str, usize) {
        setup.batch(self.batch_size, self.replay.sequence_length)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        in_range("agent.batch_size", self.batch_size, 1..=MAX_BATCH)?;
        in_range("agent.learning_starts", self.learning_starts, 0..=MAX_STEPS)?;
        in_range("agent.update_every", self.update_every, 1..=MAX_STEPS)?;
        self.targets.validate()?;
        self.replay.validate()
    }
}

/// An agent's replay buffer and its place in the run.
#[derive(Serialize, Deserialize)]
pub(crate) struct Experience {
    pub(crate) replay: Replay,
    pub(crate) steps: u64,
    pub(crate) updates: u64,
    pub(crate) rng: Rng,
    /// Saved apart, as older files lack it.
    #[serde(skip)]
    pub(super) bonus: Option<Bonus>,
}

impl Experience {
    /// The buffer holds observations, or `codes` floats for each, and the memory's `state` floats.
    pub(crate) fn new(
        sampling: &Sampling,
        setup: &Setup,
        codes: Option<usize>,
        state: usize,
    ) -> Result<Self> {
        let ReplayConfig { burn_in, sequence_length, .. } = *sampling.replay;
        let (key, rows) = setup
            .batch(sampling.batch_size, burn_in.max(sequence_length + sampling.targets.n_step));
        setup.budget.pass(key, rows + sampling.batch_size)?;
        if !setup.offline {
            sampling.replay.claim(setup, "agent.replay.capacity", codes, state)?;
        }
        let replay = Replay::of(sampling.replay, sampling.targets.n_step, setup.slots, setup.spec);
        Ok(Self {
            replay,
            steps: 0,
            updates: 0,
            rng: rng::stream(setup.seed, "agent"),
            bonus: None,
        })
    }

    /// The same with exploration bonuses of these `weights`.
    pub(crate) fn with_bonus(
        self,
        weights: BonusWeights,
        setup: &Setup,
        codes: Option<usize>,
    ) -> Self {
        Self { bonus: Bonus::new(weights, setup, codes), ..self }
    }

    /// Stores a step whose observations the buffer holds as `seen`, and counts it for the bonus. It
    /// keeps the privileged state if `inputs` has any.
    pub(crate) fn record(
        &mut self,
        inputs: &Inputs,
        step: &Transitions,
        seen: [&Observations; 2],
        memory: &Memory,
    ) {
        let counts = self.bonus.as_mut().map(|of| of.novelty.count(&step.before.first, seen[1]));
        let is_new: Vec<_> = counts.iter().flatten().map(Option::is_some).collect();
        let hidden =
            |at: usize| inputs.privileged.as_ref().map_or(&[][..], |_| &step.privileged[at]);
        self.replay.push_rows(
            [0, 1].map(|at| (seen[at], hidden(at))),
            &step.steps,
            &is_new,
            memory,
        );
    }

    pub(crate) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        let bonus = self.bonus.take();
        let kept = archive.value("experience", self);
        self.bonus = bonus;
        kept?;
        self.bonus.as_mut().map_or(Ok(()), |of| archive.added_value("novelty", &mut of.novelty))
    }

    /// Counts `steps` more, and returns the number of updates that they are due.
    pub(crate) fn advance(&mut self, steps: usize, sampling: &Sampling) -> u64 {
        let due =
            |steps: u64| steps.saturating_sub(sampling.learning_starts) / sampling.update_every;
        let before = due(self.steps);
        self.steps += steps as u64;
        if self.replay.is_empty() { 0 } else { due(self.steps) - before }
    }

    /// The windows for the next update, from `data` or else from the buffer, when the share
    /// `progress` of the run is done. An update from `data` counts as a step.
    pub(crate) fn choose(
        &mut self,
        sampling: &Sampling,
        data: Option<&Dataset>,
        progress: f64,
    ) -> Vec<Drawn> {
        self.updates += 1;
        if let Some(data) = data {
            self.steps += 1;
            return sampling.recorded(data).draw(sampling.batch_size, &mut self.rng);
        }
        self.replay.draw(sampling.batch_size, sampling.replay, progress, &mut self.rng)
    }

    /// The gradients for the `drawn` windows, and their new priorities if the buffer has any. `find`
    /// gets each shard's batch and the place of its first window, and also returns each step's error.
    pub(crate) fn gradients(
        &self,
        (sampling, data, drawn): (&Sampling, Option<&Dataset>, &[Drawn]),
        (inputs, sharding): (&Inputs, Sharding),
        metrics: &mut Metrics,
        find: impl Fn(&Batch, usize, &mut Metrics) -> (Gradients, Tensor<2>) + Sync,
    ) -> (Gradients, Vec<(u64, f64)>) {
        let recorded = data.map(|data| sampling.recorded(data));
        let source = recorded.as_ref().map_or(self as &dyn Windows, |of| of);
        let spans = drawn.iter().map(|drawn| source.span(drawn.id));
        let extents =
            spans.map(|of| Extent { learned: of.learned, unlearned: of.burn_in + of.ahead });
        let shards = sharding.cut(&extents.collect::<Vec<_>>());
        let (gradients, priorities) = Gradients::of_shards(&shards, metrics, |range, metrics| {
            let batch =
                Batch::gather(source, drawn[range.clone()].into(), inputs, sampling.targets);
            let (gradients, errors) = find(&batch, range.start, metrics);
            (gradients, self.replay.is_prioritized().then(|| batch.priorities(&errors)))
        });
        (gradients, priorities.into_iter().flatten().flatten().collect())
    }

    pub(crate) fn prioritize(&mut self, priorities: Vec<(u64, f64)>) {
        priorities.into_iter().for_each(|(id, priority)| self.replay.prioritize(id, priority));
    }
}

//! What both in-context agents learn from: episodes of a task's expert, each with its examples.

use halflight_envs::{
    EnvBatch, EnvSpec, Error, Result, Space,
    dataset::{Dataset, EpisodeView, Recorder},
    rng,
};
use rand::seq::SliceRandom;

use crate::agent::{
    Archive, Phase, Setup,
    settings::{MAX_BATCH, in_range, positive},
};

/// One episode in this many is kept for validation.
const HELD_BACK: usize = 10;
const VALIDATE_EVERY: u64 = 25;
/// The share of the updates over which the learning rate rises.
const WARM_UP: f64 = 0.05;

/// An observation, the action that was taken on it, and the reward.
pub(super) type Move = [f32; 3];

/// The sizes of a task that shows examples.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) examples: usize,
    pub(super) example_steps: usize,
    pub(super) observations: usize,
    pub(super) actions: usize,
    pub(super) horizon: usize,
}

impl Layout {
    pub(super) fn new(spec: &EnvSpec, agent: &str) -> Result<Self> {
        if let (Space::Dict(fields), &Space::Discrete(actions), Some(horizon), false) =
            (&spec.observations, &spec.actions, spec.time_limit, spec.masked)
            && let (Some(Space::Box(shown)), Some(&Space::Discrete(observations)), 2) =
                (fields.get("examples"), fields.get("observation"), fields.len())
            && let [examples, example_steps, 3] = shown.shape[..]
        {
            return Ok(Self {
                examples,
                example_steps,
                observations,
                actions,
                horizon: horizon as usize,
            });
        }
        Err(Error::unsuitable(format!(
            "`{agent}` needs a task that shows examples, as `energy` and `darkroom` do: a \
             Dict of `examples` [count, steps, 3] and a Discrete `observation`, with Discrete actions, \
             no masks and a time limit"
        )))
    }

    /// The examples in a row of observations, and the observation itself.
    pub(super) fn split(self, row: &[f32]) -> (&[Move], f32) {
        (row[..row.len() - 1].as_chunks().0, row[row.len() - 1])
    }

    /// The examples of a recorded episode, and its own moves.
    pub(super) fn transcript(self, episode: EpisodeView) -> (Vec<Move>, Vec<Move>) {
        let rows = episode.observations();
        let rows = rows.chunks(episode.observation_width());
        let moves = rows
            .clone()
            .zip(episode.actions())
            .zip(episode.rewards())
            .map(|((row, &action), &reward)| [self.split(row).1, action, reward]);
        (rows.take(1).flat_map(|row| self.split(row).0).copied().collect(), moves.collect())
    }
}

/// The keys that both agents have.
#[derive(Clone, Copy)]
pub(super) struct ExpertDataConfig {
    /// The expert's episodes to record, unless the run has a data set.
    pub(super) demonstrations: usize,
    pub(super) batch_size: usize,
    /// The peak of a cosine schedule.
    pub(super) learning_rate: f64,
}

impl ExpertDataConfig {
    pub(super) fn validate(&self) -> Result<()> {
        in_range("agent.demonstrations", self.demonstrations, 1..=10_000_000)?;
        in_range("agent.batch_size", self.batch_size, 1..=MAX_BATCH)?;
        in_range("agent.learning_rate", self.learning_rate, 0.0..=1.0)?;
        positive("agent.learning_rate", self.learning_rate)
    }
}

pub(super) struct ExpertData {
    config: ExpertDataConfig,
    /// `None` in a run with a data set.
    recorder: Option<Recorder>,
    pub(super) updates: u64,
    total_updates: u64,
    seed: u64,
}

impl ExpertData {
    pub(super) fn new(config: ExpertDataConfig, layout: Layout, setup: &Setup) -> Result<Self> {
        let bytes = 4.0
            * config.demonstrations as f64
            * (layout.horizon * setup.spec.observations.width()) as f64;
        setup.budget.buffer("agent.demonstrations", "the expert's episodes", bytes)?;
        let recorder =
            (!setup.offline).then(|| Recorder::new(setup.spec, setup.slots)).transpose()?;
        Ok(Self { config, recorder, updates: 0, total_updates: setup.steps, seed: setup.seed })
    }

    pub(super) fn phase(&self) -> Phase {
        match self.recorder.as_ref().map(|recorder| recorder.dataset().episode_count()) {
            Some(done) if done < self.config.demonstrations => Phase::Prepare {
                name: "demonstrations",
                done: done as u64,
                total: self.config.demonstrations as u64,
            },
            _ => Phase::Offline,
        }
    }

    /// Lets the expert take one step in each slot.
    pub(super) fn record(&mut self, envs: &mut EnvBatch) -> Result<()> {
        let actions: Option<Vec<_>> =
            (0..envs.slots()).map(|slot| Some(envs.env(slot)?.expert_action()? as f32)).collect();
        let step = envs.step(&actions.ok_or_else(|| {
            Error::input("this task has no expert; name a data set of one's episodes with `--data`")
        })?)?;
        self.recorder.as_mut().map_or(Ok(()), |recorder| recorder.record(step))
    }

    /// The episodes: its own, or else those of the run.
    pub(super) fn data<'a>(&'a self, given: &'a Dataset) -> &'a Dataset {
        self.recorder.as_ref().map_or(given, Recorder::dataset)
    }

    /// The episodes of the next update, which goes through them in a new order each time round.
    pub(super) fn batch(&self, episodes: usize) -> Vec<usize> {
        let count = episodes - episodes / HELD_BACK;
        let order = |epoch: usize| {
            let mut order: Vec<_> =
                (0..episodes).filter(|episode| episode % HELD_BACK != HELD_BACK - 1).collect();
            order
                .shuffle(&mut rng::seeded(rng::nth(rng::split(self.seed, "epochs"), epoch as u64)));
            order
        };
        let done = self.updates as usize * self.config.batch_size;
        (done / count..).flat_map(order).skip(done % count).take(self.config.batch_size).collect()
    }

    /// The episodes to validate on at this update, which is none at most of them.
    pub(super) fn validation(&self, episodes: usize) -> Vec<usize> {
        let count =
            if self.updates.is_multiple_of(VALIDATE_EVERY) { self.config.batch_size } else { 0 };
        (HELD_BACK - 1..episodes).step_by(HELD_BACK).take(count).collect()
    }

    /// The learning rate of the next update, which is then counted.
    pub(super) fn next_rate(&mut self) -> f64 {
        self.updates += 1;
        let progress = (self.updates as f64 - 0.5) / self.total_updates as f64;
        let fall = ((progress - WARM_UP) / (1.0 - WARM_UP)).clamp(0.0, 1.0);
        self.config.learning_rate
            * (progress / WARM_UP).min(1.0)
            * (1.0 + (std::f64::consts::PI * fall).cos())
            / 2.0
    }

    pub(super) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("recorder", &mut self.recorder)?;
        archive.value("updates", &mut self.updates)
    }
}

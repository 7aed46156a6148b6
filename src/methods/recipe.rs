//! What the agents that learn from replay make of a probe of random play, for their defaults.

use halflight_envs::{Result, Space};

use crate::{
    agent::{Schedule, Settings, Setup},
    nn::EncoderConfig,
};

/// Episodes up to this length are learned from whole.
const LONGEST_SEQUENCE: usize = 64;
/// Episodes up to this length gain nothing from a lower discount.
const SHORT_EPISODE: usize = 24;

/// The default, as without a probe, changes nothing.
#[derive(Clone, Copy, Default)]
pub(super) struct Recipe {
    /// Whether the task is a process to run, which pays all along.
    pub(super) is_ongoing: bool,
    /// Whether random play found little or no reward.
    is_sparse: bool,
    /// The length of an episode, if a sequence can hold one.
    episode: Option<usize>,
    /// The steps to an ending that the task itself brings about, and may pay for; 0 if there is none.
    to_ending: usize,
    /// The default of `agent.memory.size`, where an agent has its own.
    memory: Option<usize>,
}

impl Recipe {
    pub(super) const ONGOING_RATE: Schedule = Schedule::Linear([2e-3, 0.0]);

    pub(super) fn new(setup: &Setup) -> Self {
        let Some(probe) = setup.probe() else { return Self::default() };
        let is_grid = |leaf: &&Space| matches!(leaf, Space::Box(array) if array.shape.len() == 3);
        let is_plain = !setup.spec.observations.leaves().iter().any(is_grid)
            && !setup.sees_images()
            && !setup.has_real_actions()
            && setup.spec.discount.is_none();
        let lasts = setup.spec.time_limit.is_none_or(|limit| limit as usize <= probe.longest);
        Self {
            is_ongoing: is_plain
                && !setup.sees_symbols()
                && lasts
                && probe.longest > SHORT_EPISODE
                && probe.reward_density > 0.1,
            is_sparse: probe.is_sparse(),
            episode: (is_plain && probe.longest <= LONGEST_SEQUENCE).then_some(probe.longest),
            to_ending: if probe.shortest.is_some() { probe.longest } else { 0 },
            memory: None,
        }
    }

    /// For the Q-learners. A tabular model with few symbols and actions has few hidden states, and a
    /// larger memory only fits the noise of its rewards. But a small one seldom learns to hold a cue
    /// until an ending.
    pub(super) fn with_tabular_memory(self, setup: &Setup) -> Self {
        let memory = match (&setup.spec.observations, &setup.spec.actions) {
            (Space::Discrete(symbols), Space::Discrete(actions))
                if setup.spec.discount.is_some()
                    && setup.probe().is_some()
                    && self.to_ending == 0 =>
            {
                Some(symbols.saturating_add(*actions).min(64).next_multiple_of(8))
            }
            _ => None,
        };
        Self { memory, ..self }
    }

    /// Far rewards add more noise than knowledge, unless an ending is among them. Otherwise
    /// this looks about `horizon` steps ahead.
    pub(super) fn ongoing_discount(self, horizon: usize) -> f64 {
        1.0 - 1.0 / self.to_ending.clamp(horizon, 100) as f64
    }

    pub(super) fn exploration_bonus(self) -> Schedule {
        if self.is_sparse { Schedule::Linear([0.1, 0.0]) } else { Schedule::Constant(0.0) }
    }

    /// Lengthens sequences to whole episodes where it can, with about as many steps in a batch.
    pub(super) fn fit(self, sequence_length: &mut usize, batch_size: &mut usize) {
        if let Some(episode) = self.episode.filter(|episode| episode > sequence_length) {
            *batch_size = (*batch_size * *sequence_length / episode).max(8);
            *sequence_length = episode;
        }
    }

    /// The user's keys laid over `encoder`, which is made smaller where that learns sooner.
    pub(super) fn encoder(
        self,
        mut encoder: EncoderConfig,
        settings: &mut Settings,
        setup: &Setup,
    ) -> Result<EncoderConfig> {
        let is_small = self.is_ongoing && setup.spec.observations.width() <= 16;
        if is_small && encoder.memory.remembers() {
            encoder.embedding = vec![32];
        }
        settings.part(encoder, |encoder| {
            if let Some(size) =
                self.memory.or(is_small.then_some(32)).filter(|_| encoder.memory.remembers())
            {
                encoder.memory.size.get_or_insert(size);
            }
            encoder.validate(setup)
        })
    }
}

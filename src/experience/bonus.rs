//! The exploration bonuses of the agents that learn from replay.
//!
//! Both pay only for an episode's first sight of an observation. Otherwise an agent would earn most
//! by standing still before a rare one.

use std::ops::Range;

use halflight_envs::Space;

use super::{Experience, Novelty, Replay, Row, Span, Windows};
use crate::agent::{Schedule, Setup};

#[derive(Clone, Copy)]
pub(crate) struct BonusWeights {
    /// Of `1 / √N`, where `N` episodes have seen the observation.
    pub(crate) counted: Schedule,
    /// Of 1. It does not fade, so it keeps an agent moving where each episode has a new layout.
    pub(crate) episodic: Schedule,
}

/// It is worked out when a batch is drawn, as a stored one would go on paying for what is long known.
pub(crate) struct Bonus {
    pub(super) novelty: Novelty,
    weights: BonusWeights,
    total_steps: u64,
}

impl Bonus {
    /// For a buffer that holds observations, or `codes` floats for each. `None` if it has no weight.
    pub(super) fn new(weights: BonusWeights, setup: &Setup, codes: Option<usize>) -> Option<Self> {
        (!weights.counted.is_zero() || !weights.episodic.is_zero()).then(|| {
            let mut novelty = Novelty::new(&setup.spec.observations, setup.slots);
            // Equal observations have equal codes, so those that are counted exactly still can be.
            if let Some(codes) = codes.filter(|_| !novelty.is_exact()) {
                novelty = Novelty::new(&Space::unbounded(codes), setup.slots);
            }
            Self { novelty, weights, total_steps: setup.steps }
        })
    }
}

/// The buffer's windows, with the bonus as it stands.
impl Windows for Experience {
    fn span(&self, id: u64) -> Span<'_> {
        self.replay.span(id)
    }

    fn read(&self, id: u64, positions: Range<usize>, visit: &mut dyn FnMut(Row)) -> bool {
        self.replay.read(id, positions, visit)
    }

    fn as_bytes(&self) -> Option<&Replay> {
        let counts = self.bonus.as_ref().is_some_and(|of| !of.weights.counted.is_zero());
        self.replay.as_bytes().filter(|_| !counts)
    }

    fn bonus(&self, row: &Row) -> Option<f32> {
        let Bonus { novelty, weights, total_steps } = self.bonus.as_ref().filter(|_| row.is_new)?;
        let now = |weight: Schedule| weight.at(self.steps as f64 / *total_steps as f64) as f32;
        let rarity = if weights.counted.is_zero() { 0.0 } else { novelty.bonus(row.observation) };
        Some(now(weights.episodic) + now(weights.counted) * rarity)
    }
}

//! The exploration bonus of the agents that learn from replay.

use std::ops::Range;

use halflight_envs::Space;

use super::{Experience, Novelty, Row, Span, Windows};
use crate::agent::{Schedule, Setup};

/// It is worked out when a batch is drawn, as a stored one would go on paying for what is long known.
pub(crate) struct Bonus {
    pub(super) novelty: Novelty,
    weight: Schedule,
    total_steps: u64,
}

impl Bonus {
    /// For a buffer that holds observations, or `codes` floats for each. `None` if it has no `weight`.
    pub(super) fn new(weight: Schedule, setup: &Setup, codes: Option<usize>) -> Option<Self> {
        (!weight.is_zero()).then(|| {
            let mut novelty = Novelty::new(&setup.spec.observations, setup.slots);
            // Equal observations have equal codes, so those that are counted exactly still can be.
            if let Some(codes) = codes.filter(|_| !novelty.is_exact()) {
                novelty = Novelty::new(&Space::unbounded(codes), setup.slots);
            }
            Self { novelty, weight, total_steps: setup.steps }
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

    fn bonus(&self, observation: &[f32]) -> Option<f32> {
        let Bonus { novelty, weight, total_steps } = self.bonus.as_ref()?;
        Some(weight.at(self.steps as f64 / *total_steps as f64) as f32 * novelty.bonus(observation))
    }
}

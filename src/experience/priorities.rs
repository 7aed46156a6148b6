//! Proportional prioritised sampling (Schaul et al., "Prioritized Experience Replay").

use halflight_envs::{Result, rng::Rng};
use halflight_solvers::SumTree;
use serde::{Deserialize, Serialize};

use crate::agent::settings::{Schedule, in_range};

/// Keeps a sequence with no error left from never being drawn again.
const LEAST_PRIORITY: f64 = 1e-6;

/// The `agent.replay.prioritized` table.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PriorityConfig {
    /// A sequence is drawn in proportion to its priority to this power.
    pub(super) exponent: f64,
    /// How fully importance weights undo that bias.
    pub(super) importance: Schedule,
}

impl Default for PriorityConfig {
    fn default() -> Self {
        Self { exponent: 0.6, importance: Schedule::Linear([0.4, 1.0]) }
    }
}

impl PriorityConfig {
    pub(super) fn validate(&self) -> Result<()> {
        in_range("agent.replay.prioritized.exponent", self.exponent, 0.0..=1.0)?;
        self.importance.within("agent.replay.prioritized.importance", 0.0..=1.0)
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Priorities {
    tree: SumTree,
    exponent: f64,
    highest: f64,
}

impl Priorities {
    pub(super) fn new(places: usize, exponent: f64) -> Self {
        Self { tree: SumTree::new(places), exponent, highest: 1.0 }
    }

    fn places(&self) -> u64 {
        self.tree.places() as u64
    }

    fn set(&mut self, id: u64, mass: f64) {
        self.tree.set((id % self.places()) as usize, mass);
    }

    /// A new entry gets the highest priority so far, so that it is soon drawn.
    pub(super) fn insert(&mut self, id: u64) {
        self.set(id, self.highest);
    }

    pub(super) fn remove(&mut self, id: u64) {
        self.set(id, 0.0);
    }

    pub(super) fn update(&mut self, id: u64, priority: f64) {
        let mass = priority.max(LEAST_PRIORITY).powf(self.exponent);
        self.highest = self.highest.max(mass);
        self.set(id, mass);
    }

    /// An entry and its mass. The live entries are consecutive ids from `oldest`.
    pub(super) fn draw(&self, oldest: u64, rng: &mut Rng) -> (u64, f64) {
        let ((place, mass), places) = (self.tree.draw(rng), self.places());
        (oldest + (places + place as u64 - oldest % places) % places, mass)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frequencies_follow_priority_to_the_exponent() {
        let mut priorities = Priorities::new(7, PriorityConfig::default().exponent);
        let (oldest, wanted) = (12, [0.1, 1.0, 2.0, 9.0, 30.0f64]);
        (8..oldest).for_each(|id| priorities.insert(id));
        (8..oldest).for_each(|id| priorities.remove(id));
        (oldest..).zip(wanted).for_each(|(id, priority)| priorities.update(id, priority));
        let (mut counts, mut rng) = ([0.0; 5], halflight_envs::rng::seeded(0));
        for _ in 0..200_000 {
            counts[(priorities.draw(oldest, &mut rng).0 - oldest) as usize] += 1.0;
        }
        let total: f64 = wanted.iter().map(|priority| priority.powf(0.6)).sum();
        for (count, priority) in counts.iter().zip(wanted) {
            let expected = 200_000.0 * priority.powf(0.6) / total;
            assert!((count - expected).abs() < 4.0 * expected.sqrt(), "{count} against {expected}");
        }
    }
}

//! Reward centering, after Naik et al., "Reward Centering", for episodes of a known usual length.
//!
//! Where every step pays about the same, values are mostly that reward times the steps left, and a
//! critic's errors in this large part drown what an action changes. Subtracting it is shaping by the
//! potential `Φ(t) = mean (1 - γ^(T - t)) / (1 - γ)`, so the best policy stays the same whenever an
//! episode really ends.

use halflight_envs::Step;
use serde::{Deserialize, Serialize};

/// The steps of all slots over which the mean reward is taken.
const WINDOW: f64 = 20_000.0;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct RewardCentering {
    mean: f64,
    count: f64,
    /// The steps of each slot's episode so far.
    times: Vec<u32>,
}

impl RewardCentering {
    /// `steps` with shaped rewards, for episodes that usually terminate after `length` steps.
    pub(crate) fn shape(&mut self, steps: &[Step], length: u32, discount: f64) -> Vec<Step> {
        self.times.resize(steps.len(), 0);
        let mean = self.mean;
        let shaped = |(step, time): (&Step, &mut u32)| {
            let left = f64::from(length.saturating_sub(*time));
            // `Φ(t) - γ Φ(t + 1)`, where a terminal state has no potential.
            let expected = match step.terminated {
                true if discount < 1.0 => (1.0 - discount.powf(left)) / (1.0 - discount),
                true => left,
                false => left.min(1.0),
            };
            *time = if step.ended() { 0 } else { time.saturating_add(1) };
            Step { reward: step.reward - mean * expected, ..*step }
        };
        let shaped = steps.iter().zip(&mut self.times).map(shaped).collect();
        for step in steps {
            self.count = WINDOW.min(self.count + 1.0);
            self.mean += (step.reward - self.mean) / self.count;
        }
        shaped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_episodes_return_falls_by_the_same_amount_whenever_it_ends() {
        for length in [1, 3, 5, 9] {
            let mut centering = RewardCentering { mean: 2.0, count: WINDOW, times: Vec::new() };
            let reward = |time: i32| {
                let step = Step { reward: 2.0, terminated: time + 1 == length, truncated: false };
                0.5f64.powi(time) * (2.0 - centering.shape(&[step], 5, 0.5)[0].reward)
            };
            assert_eq!((0..length).map(reward).sum::<f64>(), 2.0 * 31.0 / 16.0, "{length}");
        }
    }
}

//! Returns and advantages, as pure functions of rewards and values.

use halflight_envs::Step;
use serde::{Deserialize, Serialize};

/// `Σ γ^k r_k` over `rewards`, and the factor on the value that follows them, which is zero if the
/// episode `terminated` there.
pub fn n_step_return(rewards: &[f32], discount: f32, terminated: bool) -> (f32, f32) {
    let sum = rewards.iter().rev().fold(0.0, |later, reward| reward + discount * later);
    (sum, if terminated { 0.0 } else { discount.powi(rewards.len() as i32) })
}

/// Generalised advantage estimates for one slot's consecutive `steps`. `next_values[t]` is the value
/// of what followed step `t` in its own episode. Any ending cuts the trace; only termination zeroes
/// the value.
pub fn advantages(
    steps: &[Step],
    values: &[f32],
    next_values: &[f32],
    discount: f32,
    lambda: f32,
) -> Vec<f32> {
    let (mut advantages, mut trace) = (vec![0.0; steps.len()], 0.0);
    for (t, step) in steps.iter().enumerate().rev() {
        let next_value = if step.terminated { 0.0 } else { next_values[t] };
        let later = if step.ended() { 0.0 } else { trace };
        trace = step.reward as f32 + discount * (next_value + lambda * later) - values[t];
        advantages[t] = trace;
    }
    advantages
}

/// Tracks the spread of the discounted sum of each slot's rewards so far, to scale rewards by.
#[derive(Serialize, Deserialize)]
pub struct ReturnScaler {
    returns: Vec<f64>,
    count: f64,
    mean_square: f64,
}

impl ReturnScaler {
    /// For `slots` environments.
    pub fn new(slots: usize) -> Self {
        Self { returns: vec![0.0; slots], count: 0.0, mean_square: 0.0 }
    }

    /// Takes in one step of every slot.
    pub fn observe(&mut self, steps: &[Step], discount: f64) {
        for (total, step) in self.returns.iter_mut().zip(steps) {
            *total = discount * *total + step.reward;
            self.count += 1.0;
            self.mean_square += (*total * *total - self.mean_square) / self.count;
            if step.ended() {
                *total = 0.0;
            }
        }
    }

    /// The factor that gives those sums a root mean square of 1.
    pub fn scale(&self) -> f64 {
        if self.mean_square > 0.0 { self.mean_square.sqrt().recip() } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_n_step_return_bootstraps_unless_the_episode_terminated() {
        assert_eq!(n_step_return(&[1.0, 2.0, 4.0], 0.5, false), (3.0, 0.125));
        assert_eq!(n_step_return(&[1.0, 2.0], 0.5, true), (2.0, 0.0));
    }

    #[test]
    fn any_ending_cuts_the_trace_and_only_termination_zeroes_the_value() {
        let step = |reward, terminated, truncated| Step { reward, terminated, truncated };
        let steps = [
            step(1.0, false, false),
            step(2.0, false, true),
            step(4.0, true, false),
            step(8.0, false, false),
        ];
        let found = advantages(&steps, &[1.0; 4], &[1.0, 10.0, 10.0, 10.0], 0.5, 0.5);
        // The errors are 0.5, 6, 3 and 12, and only the first step has a successor in its episode.
        assert_eq!(found, [0.5 + 0.25 * 6.0, 6.0, 3.0, 12.0]);
    }
}

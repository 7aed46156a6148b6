//! Virtual training: some trials keep their real states, and are paid by the reward decoder for a
//! task that was never seen. SDVT imagines a mixture of subtasks, and LDM (Lee and Chung, "Improving
//! Generalization in Meta-RL with Imaginary Tasks from Latent Dynamics Mixture") one of latents.

use std::borrow::Cow;

use halflight_envs::{Observations, Transitions, rng::Rng};
use rand::RngExt;
use rand_distr::Gamma;
use serde::{Deserialize, Serialize};

use super::{
    belief::{Belief, Transition, TrialBuffer},
    policy::Augmented,
};
use crate::nn::select_rows;

/// The weight of one step of one trial in the running mean of the subtasks' weights.
const MEAN_RATE: f64 = 1e-4;
/// Keeps every subtask possible.
const LEAST_CONCENTRATION: f64 = 1e-4;
/// The stored trials whose latents LDM mixes.
const MIXED_TRIALS: usize = 2;

#[derive(Serialize, Deserialize)]
pub(super) struct Imagination {
    /// For each slot in a virtual trial, the weights of its subtasks, or without those its latent.
    pub(super) tasks: Vec<Option<Vec<f32>>>,
    /// The reward of each such slot's last step.
    rewards: Vec<f32>,
    mean_weights: Vec<f64>,
}

impl Imagination {
    pub(super) fn new(slots: usize, subtasks: usize) -> Self {
        let mean_weights = vec![1.0 / subtasks as f64; subtasks];
        Self { tasks: vec![None; slots], rewards: vec![0.0; slots], mean_weights }
    }

    /// Makes the trial that starts in `slot` virtual, with probability `share`.
    pub(super) fn start(
        &mut self,
        slot: usize,
        share: f64,
        (belief, stored): (&Belief, &TrialBuffer),
        rng: &mut Rng,
    ) {
        let possible = !self.mean_weights.is_empty() || stored.len() > 0;
        self.rewards[slot] = 0.0;
        self.tasks[slot] = (possible && rng.random_bool(share)).then(|| {
            if !self.mean_weights.is_empty() {
                return dirichlet(&self.mean_weights, rng);
            }
            let mut mixed = vec![0.0; belief.config.latent];
            let weights = dirichlet(&[1.0; MIXED_TRIALS], rng);
            for (trial, weight) in stored.draw(MIXED_TRIALS, rng).into_iter().zip(weights) {
                let latent = belief.latents(belief.recall(trial, [trial.len()]), None, rng);
                mixed.iter_mut().zip(latent).for_each(|(sum, value)| *sum += weight * value);
            }
            mixed
        });
    }

    fn virtual_slots(&self) -> Vec<usize> {
        (0..self.tasks.len()).filter(|&slot| self.tasks[slot].is_some()).collect()
    }

    /// `seen` with imagined rewards in place of the real ones of virtual trials.
    pub(super) fn overlay<'a>(&self, seen: &'a Observations) -> Cow<'a, Observations> {
        let mut seen = Cow::Borrowed(seen);
        for slot in self.virtual_slots() {
            seen.to_mut().previous_rewards[slot] = self.rewards[slot];
        }
        seen
    }

    /// Imagines the rewards of `step`, which was taken on `augmented`, within `(least, most)`.
    pub(super) fn advance(
        &mut self,
        step: &Transitions,
        (belief, augmented): (&Belief, &Augmented),
        (least, most): (f64, f64),
        rng: &mut Rng,
    ) {
        let beliefs = augmented.beliefs.chunks(belief.width()).zip(&self.tasks);
        for (inferred, _) in beliefs.filter(|(_, task)| task.is_none()) {
            for (mean, &weight) in
                self.mean_weights.iter_mut().zip(&inferred[2 * belief.config.latent..])
            {
                *mean += MEAN_RATE * (f64::from(weight) - *mean);
            }
        }
        let slots = self.virtual_slots();
        let Some(outputs) = augmented.outputs.clone().filter(|_| !slots.is_empty()) else { return };
        let tasks = self.tasks.iter().flatten().flatten().copied().collect();
        let latents = match self.mean_weights.is_empty() {
            true => tasks,
            false => belief.latents(select_rows(outputs, &slots), Some(tasks), rng),
        };
        let steps: Vec<_> = slots.iter().map(|&slot| Transition::of(step, slot)).collect();
        for (slot, reward) in slots.into_iter().zip(belief.imagine(latents, &steps, rng)) {
            self.rewards[slot] = reward.max(least as f32).min(most as f32);
        }
    }
}

/// A draw from the Dirichlet distribution. Small concentrations give gammas that underflow, so each
/// is drawn in log space, as `Gamma(a + 1) U^(1/a)`.
pub(super) fn dirichlet(concentrations: &[f64], rng: &mut Rng) -> Vec<f32> {
    let log_gamma = |&concentration: &f64| {
        let concentration = concentration.max(LEAST_CONCENTRATION);
        let gamma = Gamma::new(concentration + 1.0, 1.0).expect("the shape is positive");
        rng.sample(gamma).ln() + (1.0 - rng.random::<f64>()).ln() / concentration
    };
    let logs: Vec<_> = concentrations.iter().map(log_gamma).collect();
    let most = logs.iter().copied().fold(f64::MIN, f64::max);
    let sum: f64 = logs.iter().map(|log| (log - most).exp()).sum();
    logs.iter().map(|log| ((log - most).exp() / sum) as f32).collect()
}

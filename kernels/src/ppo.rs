//! PPO's loss and its gradients, in one pass.

use crate::Isa;

/// The weights of the loss.
#[derive(Clone, Copy, Debug)]
pub struct Objective {
    /// How far the probability ratio may move from 1 and still earn more.
    pub clip: f32,
    /// Multiplies the squared error of the values.
    pub value_weight: f32,
    /// Multiplies the entropy bonus.
    pub entropy_weight: f32,
}

/// The means over the steps that make up the loss, and two that only describe the update.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// Minus the clipped surrogate.
    pub policy: f32,
    /// The squared error of the values.
    pub value: f32,
    /// The policy's entropy.
    pub entropy: f32,
    /// The share of ratios beyond the clip.
    pub clip_fraction: f32,
    /// `r - 1 - ln r`, which estimates the divergence from the policy that acted.
    pub kl: f32,
}

impl Objective {
    /// The loss that `terms` make.
    pub fn total(self, terms: Terms) -> f32 {
        terms.policy + self.value_weight * terms.value - self.entropy_weight * terms.entropy
    }

    /// The terms, and the gradients of their total for each of the network's outputs. There is one of
    /// everything for each step, but a single entropy may stand for all.
    pub fn evaluate(
        self,
        [log_probabilities, values, entropies]: [&[f32]; 3],
        [old_log_probabilities, advantages, returns]: [&[f32]; 3],
    ) -> (Terms, [Vec<f32>; 3]) {
        let steps = log_probabilities.len();
        let (new, old) = (log_probabilities, &old_log_probabilities[..steps]);
        let (advantages, share) = (&advantages[..steps], 1.0 / steps as f32);
        let [mut slopes, mut gains, mut clipped, mut kl] = [(); 4].map(|()| vec![0.0; steps]);
        Isa::current().vectorize(
            #[inline(always)]
            |math| {
                for at in 0..steps {
                    let log_ratio = new[at] - old[at];
                    let ratio = math.exp(log_ratio);
                    let free = ratio * advantages[at];
                    let held = ratio.max(1.0 - self.clip).min(1.0 + self.clip) * advantages[at];
                    (gains[at], slopes[at]) =
                        if held < free { (held, 0.0) } else { (free, -share * free) };
                    clipped[at] = f32::from((ratio - 1.0).abs() > self.clip);
                    kl[at] = ratio - 1.0 - log_ratio;
                }
            },
        );
        let errors = || values.iter().zip(&returns[..steps]).map(|(value, target)| value - target);
        let terms = Terms {
            policy: -mean(&gains),
            value: mean(&errors().map(|error| error * error).collect::<Vec<_>>()),
            entropy: mean(entropies),
            clip_fraction: mean(&clipped),
            kl: mean(&kl),
        };
        let of_values = errors().map(|error| 2.0 * self.value_weight * share * error).collect();
        let of_entropies = vec![-self.entropy_weight / entropies.len() as f32; entropies.len()];
        (terms, [slopes, of_values, of_entropies])
    }
}

fn mean(values: &[f32]) -> f32 {
    (values.iter().map(|&value| f64::from(value)).sum::<f64>() / values.len() as f64) as f32
}

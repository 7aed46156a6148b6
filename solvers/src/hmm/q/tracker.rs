//! The filter of one stream, with its derivative in θ (Equations 8 to 10 and 15).

use serde::{Deserialize, Serialize};

use super::{
    Experience,
    parameters::{Layout, Parameters},
};
use crate::{
    dense::{Matrix, add_scaled, softmax},
    hmm::pass::HALF_LN_TAU,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Tracker {
    /// u: the law of the state before the next step is seen.
    pub prediction: Vec<f64>,
    /// w = du/dθ, `[states][parameters]`. Without it the transitions would get no gradient.
    sensitivity: Matrix,
}

/// What one step says.
pub(super) struct Evidence {
    /// The log density of its observation and reward, given the past and its action.
    pub log_density: f64,
    /// The gradient of that in θ.
    pub score: Vec<f64>,
    /// p: the law of its state.
    pub posterior: Vec<f64>,
    /// p / u, which is the paper's b / c.
    pub ratio: Vec<f64>,
}

/// Adds `weight * d law[index] / d logits / law[index]` to `slopes`.
fn add_log_slope(slopes: &mut [f64], weight: f64, law: &[f64], index: usize) {
    add_scaled(slopes, -weight, law);
    slopes[index] += weight;
}

impl Tracker {
    /// The start of an episode.
    pub fn new(parameters: &Parameters) -> Self {
        let layout = parameters.layout;
        let start = &parameters.values[layout.start()];
        let mut sensitivity = vec![vec![0.0; layout.len()]; layout.states];
        for (state, row) in sensitivity.iter_mut().enumerate() {
            add_log_slope(&mut row[layout.start()], start[state], start, state);
        }
        Self { prediction: start.to_vec(), sensitivity }
    }

    /// Whether a restored tracker has the sizes of `layout`.
    pub fn fits(&self, layout: Layout) -> bool {
        [self.prediction.len(), self.sensitivity.len()] == [layout.states; 2]
            && self.sensitivity.iter().all(|row| row.len() == layout.len())
    }

    pub fn update(&mut self, parameters: &Parameters, step: &Experience) -> Evidence {
        let (layout, &Experience { observation, action, reward, .. }) = (parameters.layout, step);
        let (means, sigma) =
            (&parameters.values[layout.rewards(action)], parameters.values[layout.sigma()]);
        let residual = |state: usize| (reward - means[state]) / sigma;
        let log_joint = |(state, u): (usize, &f64)| {
            (u * parameters.observation(state)[observation]).ln() - 0.5 * residual(state).powi(2)
        };
        let mut posterior: Vec<f64> = self.prediction.iter().enumerate().map(log_joint).collect();
        let log_density = softmax(&mut posterior) - sigma.ln() - HALF_LN_TAU;
        let ratio: Vec<f64> = posterior.iter().zip(&self.prediction).map(|(p, u)| p / u).collect();

        // x = d(b * u) / c, whose sum over states is the score.
        let mut score = vec![0.0; layout.len()];
        for (state, (x, &p)) in self.sensitivity.iter_mut().zip(&posterior).enumerate() {
            x.iter_mut().for_each(|slope| *slope *= ratio[state]);
            add_log_slope(
                &mut x[layout.observation(state)],
                p,
                parameters.observation(state),
                observation,
            );
            x[layout.rewards(action).start + state] += p * residual(state) / sigma;
            x[layout.sigma()] += p * (residual(state).powi(2) - 1.0) / sigma;
            add_scaled(&mut score, 1.0, x);
        }

        // u' = Pᵀ p and w' = Pᵀ (x - p score) + (dP)ᵀ p.
        let mut next = vec![vec![0.0; layout.len()]; layout.states];
        self.prediction.fill(0.0);
        for (from, (x, &p)) in self.sensitivity.iter_mut().zip(&posterior).enumerate() {
            let law = parameters.transition(action, from);
            add_scaled(&mut self.prediction, p, law);
            add_scaled(x, -p, &score);
            for (to, row) in next.iter_mut().enumerate() {
                add_scaled(row, law[to], x);
                add_log_slope(&mut row[layout.transition(action, from)], p * law[to], law, to);
            }
        }
        self.sensitivity = next;
        Evidence { log_density, score, posterior, ratio }
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::rng::seeded;
    use rand::RngExt;

    use super::{super::parameters::Layout, *};
    use crate::dense::normal;

    fn example(matrices: usize, steps: usize) -> (Layout, Vec<f64>, Vec<Experience>) {
        let (layout, rng) =
            (Layout { states: 4, observations: 2, actions: 2, matrices }, &mut seeded(5));
        let mut theta: Vec<f64> = (0..layout.len()).map(|_| normal(rng)).collect();
        theta[layout.sigma()] = 1.3;
        let step =
            |_| Experience::new(rng.random_range(0..2), rng.random_range(0..2), 2.0 * normal(rng));
        (layout, theta, (0..steps).map(step).collect())
    }

    /// The summed log density and score, with θ frozen.
    fn totals(layout: Layout, theta: Vec<f64>, steps: &[Experience]) -> (f64, Vec<f64>) {
        let parameters = Parameters::new(layout, theta);
        let (mut tracker, mut total, mut score) =
            (Tracker::new(&parameters), 0.0, vec![0.0; layout.len()]);
        for step in steps {
            let evidence = tracker.update(&parameters, step);
            total += evidence.log_density;
            add_scaled(&mut score, 1.0, &evidence.score);
            for column in 0..layout.len() {
                assert!(
                    tracker.sensitivity.iter().map(|row| row[column]).sum::<f64>().abs() < 1e-12
                );
            }
        }
        (total, score)
    }

    #[test]
    fn the_score_is_the_gradient_of_the_log_likelihood_in_both_modes() {
        for matrices in [1, 2] {
            let (layout, theta, steps) = example(matrices, 200);
            for (index, slope) in totals(layout, theta.clone(), &steps).1.into_iter().enumerate() {
                let [up, down] = [1e-4, -1e-4].map(|shift| {
                    let mut theta = theta.clone();
                    theta[index] += shift;
                    totals(layout, theta, &steps).0
                });
                assert!(((up - down) / 2e-4 / slope - 1.0).abs() < 1e-5, "parameter {index}");
            }
        }
    }

    #[test]
    fn the_likelihood_of_seven_steps_is_the_sum_over_all_paths() {
        let (layout, theta, steps) = example(2, 7);
        let parameters = Parameters::new(layout, theta.clone());
        let of_path = |path: usize| {
            let (mut law, mut density) = (&parameters.values[layout.start()], 1.0);
            for (index, step) in steps.iter().enumerate() {
                let state = path >> (2 * index) & 3;
                let z = (step.reward - theta[layout.rewards(step.action)][state]) / 1.3;
                density *= law[state] * parameters.observation(state)[step.observation];
                density *= (-0.5 * z * z).exp() / (1.3 * std::f64::consts::TAU.sqrt());
                law = parameters.transition(step.action, state);
            }
            density
        };
        let total: f64 = (0..4_usize.pow(7)).map(of_path).sum();
        assert!((totals(layout, theta, &steps).0 - total.ln()).abs() < 1e-10);
    }
}

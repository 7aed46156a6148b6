//! A policy's distribution over coded actions: a categorical for each choice and a Gaussian for
//! each real, all independent.

use burn::tensor::Tensor;
use halflight_envs::{ActionChoice, Memory, rng::Rng};
use rand::RngExt;
use rand_distr::StandardNormal;

use super::{
    ActionLayout, Mask,
    actions::{best_allowed, pick},
    download, host_matrix, normal_noise, ops, pick_columns, upload, values,
};

/// `ln √(2π)`.
pub(super) const LOG_ROOT_TAU: f32 = 0.918_938_5;

/// Actions that were drawn, on the host.
pub struct Draw {
    /// A coded action for each row. Reals are not clipped.
    pub actions: Vec<f32>,
    /// The log-probability of each.
    pub log_probabilities: Vec<f32>,
}

/// A policy's distribution at each row: a categorical for each choice, and a Gaussian for each real.
pub struct Distribution<'a> {
    pub(super) layout: &'a ActionLayout,
    /// `[rows, options]`, normalised within each choice. `None` if the action has no choice.
    pub log_probabilities: Option<Tensor<2>>,
    /// The mean, `[rows, reals]`, and the log of the deviation, with one row or as many.
    gaussian: Option<(Tensor<2>, Tensor<2>)>,
}

impl<'a> Distribution<'a> {
    /// `outputs` holds the logits of the choices and then the means of the reals. If there are reals,
    /// `log_std` has the logs of their deviations, in one row or as many.
    pub fn new(
        layout: &'a ActionLayout,
        outputs: Tensor<2>,
        log_std: Option<Tensor<2>>,
        mask: &Mask,
    ) -> Self {
        let (options, reals) = (layout.options(), layout.reals());
        let columns = |start, count| match count == outputs.dims()[1] {
            true => outputs.clone(),
            false => outputs.clone().narrow(1, start, count),
        };
        let categorical = || ops::log_softmax(mask.apply(columns(0, options)), &layout.groups);
        let gaussian = log_std.map(|log_std| (columns(options, reals), log_std));
        Self { layout, log_probabilities: (options > 0).then(categorical), gaussian }
    }

    /// An action for each row: the likeliest, or a sample.
    pub fn draw(&self, choice: ActionChoice, rng: &mut Rng) -> Draw {
        self.draw_reading(choice, rng, None)
    }

    /// The same for an agent that is about to store its acting `memory`, which comes in the same read.
    pub(crate) fn draw_reading(
        &self,
        choice: ActionChoice,
        rng: &mut Rng,
        memory: Option<&Memory>,
    ) -> Draw {
        let (options, reals) = (self.layout.options(), self.layout.reals());
        let (mut scores, mut gaussian) = (self.log_probabilities.clone(), self.gaussian.clone());
        download(
            scores
                .iter_mut()
                .chain(gaussian.iter_mut().flat_map(|(mean, log_std)| [mean, log_std])),
            memory,
        );
        let scores = scores.as_ref().map(values).unwrap_or_default();
        let (means, log_stds) =
            gaussian.map(|of| (values(&of.0), values(&of.1))).unwrap_or_default();
        let mut actions = vec![0.0; scores.len() + means.len()];
        let mut log_probabilities = vec![0.0; actions.len() / (options + reals)];
        let rows = actions.chunks_mut(options + reals).zip(&mut log_probabilities);
        for (row, (action, log_probability)) in rows.enumerate() {
            let mut offset = 0;
            for count in &self.layout.groups {
                let scores = &scores[row * options + offset..][..*count];
                let option = if choice == ActionChoice::Sample {
                    pick(scores, rng)
                } else {
                    best_allowed(scores, &[])
                };
                action[offset + option] = 1.0;
                *log_probability += scores[option];
                offset += count;
            }
            for (real, at) in action[options..].iter_mut().zip(row * reals..) {
                let noise =
                    if choice == ActionChoice::Sample { rng.sample(StandardNormal) } else { 0.0 };
                let log_std = log_stds[at % log_stds.len()];
                *real = means[at] + noise * log_std.exp();
                *log_probability -= 0.5 * noise * noise + log_std + LOG_ROOT_TAU;
            }
        }
        Draw { actions, log_probabilities }
    }

    /// The log-probability of each row's coded action, as a column.
    pub fn log_probability(&self, actions: Tensor<2>) -> Tensor<2> {
        let (options, reals) = (self.layout.options(), self.layout.reals());
        let part = |start, count| match options == 0 || reals == 0 {
            true => actions.clone(),
            false => actions.clone().narrow(1, start, count),
        };
        let choices = self.log_probabilities.clone().map(|all| pick_columns(all, part(0, options)));
        sum(choices, self.gaussian.as_ref().and_then(|_| self.log_density(part(options, reals))))
    }

    /// The log-density of each row of `reals`, as a column, if the action has any.
    pub fn log_density(&self, reals: Tensor<2>) -> Option<Tensor<2>> {
        let (mean, log_std) = self.gaussian.clone()?;
        let noise = (reals - mean) * log_std.clone().neg().exp();
        Some((noise.square() * -0.5 - log_std - LOG_ROOT_TAU).sum_dim(1))
    }

    /// The entropy of each row, as a column; a single row if that is the same for all.
    pub fn entropy(&self) -> Tensor<2> {
        let choices = self.log_probabilities.clone().map(ops::entropy);
        let reals =
            self.gaussian.clone().map(|(_, log_std)| (log_std + (0.5 + LOG_ROOT_TAU)).sum_dim(1));
        sum(choices, reals)
    }

    /// The mean of `-log π` over all rows and options, where a masked one counts as 0. Unlike the
    /// entropy's, its gradient stays large where an option has become very unlikely (Agarwal et al.,
    /// "On the Theory of Policy Gradient Methods").
    pub(crate) fn log_barrier(&self) -> Option<Tensor<1>> {
        let all = self.log_probabilities.clone()?;
        let allowed = all.clone().without_autodiff().greater_elem(-1e4).float();
        Some((all * allowed).mean().neg())
    }

    /// For reals alone: a draw squashed by tanh that gradients pass through, and its log-probability.
    pub fn squashed(&self, rng: &mut Rng) -> Option<(Tensor<2>, Tensor<2>)> {
        let (mean, log_std) = self.gaussian.clone()?;
        let ([rows, reals], device) = (mean.dims(), mean.device());
        let noise = normal_noise(rows * reals, rng);
        let density = noise.iter().map(|noise| -0.5 * noise * noise - LOG_ROOT_TAU).collect();
        let mut drawn = [noise, density].map(|of| host_matrix(of, reals));
        upload(&mut drawn, &[], &device);
        let [noise, density] = drawn;
        let action = (mean + log_std.clone().exp() * noise).tanh();
        let stretch = (action.clone().square().neg() + (1.0 + 1e-6)).log();
        Some((action, (density - log_std - stretch).sum_dim(1)))
    }
}

fn sum(a: Option<Tensor<2>>, b: Option<Tensor<2>>) -> Tensor<2> {
    a.into_iter().chain(b).reduce(|a, b| a + b).expect("an action has a choice or a real")
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;
    use halflight_envs::{Space, rng};

    use super::*;
    use crate::nn::{matrix, ops::tests::assert_close};

    #[test]
    fn draws_agree_with_their_log_probabilities_and_entropy() {
        let space =
            Space::Tuple(vec![Space::unbounded(2), Space::Discrete(3), Space::MultiBinary(1)]);
        let (layout, device, rows) = (ActionLayout::new(&space).unwrap(), Device::flex(), 20_000);
        let outputs = matrix([0.3, -1.0, 1.5, 0.0, 0.7, 2.0, -4.0].repeat(rows), 7, &device);
        let distribution = Distribution::new(
            &layout,
            outputs,
            Some(matrix(vec![-1.0, 0.5], 2, &device)),
            &Mask::default(),
        );
        let Draw { actions, log_probabilities: drawn } =
            distribution.draw(ActionChoice::Sample, &mut rng::seeded(0));
        assert_close(
            &values(&distribution.log_probability(matrix(actions, 7, &device))),
            &drawn,
            "log-probabilities",
        );
        let surprise = -drawn.iter().sum::<f32>() / rows as f32;
        assert!((surprise - values(&distribution.entropy())[0]).abs() < 0.03, "{surprise}");

        let mut action = [0.0; 4];
        layout.decode(
            &distribution.draw(ActionChoice::Greedy, &mut rng::seeded(0)).actions[..7],
            &mut action,
        );
        assert_eq!(action, [2.0, -4.0, 2.0, 1.0]);
    }

    #[test]
    fn the_squashed_density_integrates_to_one() {
        let (layout, device) =
            (ActionLayout::new(&Space::vector(&[-1.0], &[1.0])).unwrap(), Device::flex());
        let (mean, log_std) =
            (matrix(vec![0.2; 50_000], 1, &device), matrix(vec![0.0], 1, &device));
        let (_, log_density) = Distribution::new(&layout, mean, Some(log_std), &Mask::default())
            .squashed(&mut rng::seeded(0))
            .unwrap();
        // The mean of 1 / p over draws from p is the length of (-1, 1).
        let length = values(&log_density.neg().exp().mean())[0];
        assert!((length - 2.0).abs() < 0.02, "{length}");
    }
}

//! Ridge regression with an intercept, from sums of products.

use nalgebra::{Cholesky, DMatrix};

use crate::{
    dense::{Matrix, add_scaled, dot},
    linalg::{cholesky_with_floor, from_rows, to_rows},
};

/// The penalties to choose from, each as a multiple of an input's variance.
const PENALTIES: [f64; 5] = [1e-7, 1e-5, 1e-3, 0.03, 1.0];
/// Less variance than this is rounding.
const LEAST_VARIANCE: f64 = 1e-10;

/// Sums over steps. Input 0 is the constant 1.
pub(super) struct Moments {
    /// `[inputs][inputs]`, the lower triangle only.
    inputs: Matrix,
    /// `[targets][inputs]`.
    cross: Matrix,
    /// The squared length of the targets.
    squares: f64,
}

impl Moments {
    /// The sums of some pairs of inputs and targets.
    pub(super) fn of<'a>(steps: impl Iterator<Item = (&'a [f32], &'a [f32])>) -> Self {
        let mut steps = steps.peekable();
        let (width, targets) = steps.peek().map_or((1, 0), |step| (1 + step.0.len(), step.1.len()));
        let mut sums = Self {
            inputs: (1..=width).map(|length| vec![0.0; length]).collect(),
            cross: vec![vec![0.0; width]; targets],
            squares: 0.0,
        };
        for (inputs, targets) in steps {
            let inputs: Vec<f64> = [1.0].iter().chain(inputs).map(|&x| x.into()).collect();
            let targets: Vec<f64> = targets.iter().map(|&y| y.into()).collect();
            let rows =
                sums.inputs.iter_mut().zip(&inputs).chain(sums.cross.iter_mut().zip(&targets));
            for (row, &weight) in rows.filter(|(_, weight)| **weight != 0.0) {
                add_scaled(row, weight, &inputs);
            }
            sums.squares += dot(&targets, &targets);
        }
        sums
    }

    fn steps(&self) -> f64 {
        self.inputs[0][0]
    }

    /// The weights, `[targets][inputs]`, of least penalised error.
    fn solve(&self, penalty: f64) -> Matrix {
        let (mut gram, steps) = (self.inputs.clone(), self.steps());
        let mut floors = vec![0.0; gram.len()];
        for (input, row) in gram.iter_mut().enumerate().skip(1) {
            let spread = (row[input] - row[0] * row[0] / steps).max(0.0);
            floors[input] = penalty * spread + LEAST_VARIANCE * (steps + row[input]);
            row[input] += floors[input];
        }
        let lower = cholesky_with_floor(from_rows(&gram), &floors);
        let mut weights = DMatrix::from_fn(gram.len(), self.cross.len(), |i, j| self.cross[j][i]);
        Cholesky::pack_dirty(lower).solve_mut(&mut weights);
        to_rows(&weights.transpose())
    }

    /// `|y|² - 2 wᵀ Xᵀ y + wᵀ Xᵀ X w`, over all targets.
    fn squared_error(&self, weights: &Matrix) -> f64 {
        let explained = |(w, cross): (&Vec<f64>, &Vec<f64>)| {
            let term = |(i, row): (usize, &Vec<f64>)| w[i] * (2.0 * dot(row, w) - row[i] * w[i]);
            2.0 * dot(w, cross) - self.inputs.iter().enumerate().map(term).sum::<f64>()
        };
        (self.squares - weights.iter().zip(&self.cross).map(explained).sum::<f64>()).max(0.0)
    }

    /// The share of the targets' variance that `weights` explain, if they have any.
    pub(super) fn r_squared(&self, weights: &Matrix) -> Option<f64> {
        let of_mean: f64 = self.cross.iter().map(|cross| cross[0] * cross[0] / self.steps()).sum();
        let spread = self.squares - of_mean;
        (spread > LEAST_VARIANCE * self.steps()).then(|| 1.0 - self.squared_error(weights) / spread)
    }
}

/// Weights fitted to both sets of steps, with the penalty under which `steps` best predict `others`.
pub(super) fn fit(mut steps: Moments, others: &Moments) -> Matrix {
    let errors = PENALTIES.map(|penalty| (others.squared_error(&steps.solve(penalty)), penalty));
    let best = errors.into_iter().reduce(|best, next| if next.0 < best.0 { next } else { best });
    let sums = steps.inputs.iter_mut().chain(&mut steps.cross);
    sums.zip(others.inputs.iter().chain(&others.cross))
        .for_each(|(sum, other)| add_scaled(sum, 1.0, other));
    steps.solve(best.map_or(1.0, |(_, penalty)| penalty))
}

#[cfg(test)]
mod tests {
    use halflight_envs::rng;

    use super::*;
    use crate::dense::normal;

    /// Inputs that are a signal, its copy, a constant and noise, and a target of `3 + signal + noise`.
    fn noisy_line(seed: u64, steps: usize, distractors: usize, noise: f32) -> Moments {
        let rng = &mut rng::seeded(seed);
        let mut draw = || normal(rng) as f32;
        let mut step = |_| {
            let signal = draw();
            let mut inputs = vec![signal, signal, 7.0];
            inputs.extend((0..distractors).map(|_| draw()));
            (inputs, [3.0 + signal + noise * draw()])
        };
        let steps: Vec<_> = (0..steps).map(&mut step).collect();
        Moments::of(steps.iter().map(|(inputs, target)| (&inputs[..], &target[..])))
    }

    #[test]
    fn r_squared_is_the_signals_share_of_the_variance() {
        for (noise, share, slack) in [(0.0, 1.0, 1e-6), (1.0, 0.5, 0.02), (3.0, 0.1, 0.02)] {
            let part = |seed| noisy_line(seed, 20_000, 5, noise);
            let found = part(2).r_squared(&fit(part(0), &part(1))).unwrap();
            assert!((found - share).abs() < slack, "{found} with noise {noise}");
        }
    }

    #[test]
    fn more_inputs_than_steps_explain_nothing_that_is_held_out() {
        let part = |seed, steps| noisy_line(seed, steps, 200, 100.0);
        let found = part(2, 2000).r_squared(&fit(part(0, 60), &part(1, 30))).unwrap();
        assert!(found < 0.0, "{found}");
    }
}

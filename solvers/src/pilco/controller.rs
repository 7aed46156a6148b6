//! The policy's form: radial basis functions of the state, squashed into the range of the actions.

use halflight_envs::rng::Rng;

use super::{
    bumps::{Bumps, Output, gram},
    config::Problem,
    dynamics::periodic_mask,
    gaussian::{Belief, Moments},
};
use crate::{
    dense::normal,
    tape::{Mat, Var},
};

/// The weights are those of a regression on the targets with this noise.
const TARGET_NOISE: f64 = 0.01;

pub(super) struct Controller<'a> {
    problem: &'a Problem,
    bumps: Bumps,
}

/// The parameters: the centres, the log length scales and the targets.
pub(super) fn first_parameters(problem: &Problem, functions: usize, rng: &mut Rng) -> Vec<f64> {
    let start = Belief::of_start(&problem.start).with_waves(&problem.angles).output.mean;
    let (features, actions) = (start.rows(), problem.actions.len());
    let centres =
        Mat::from_fn(functions, features, |_, feature| start.value()[feature] + normal(rng));
    let lengths =
        Mat::from_fn(
            features,
            actions,
            |feature, _| if feature < problem.states { 0.0 } else { 0.7f64.ln() },
        );
    let targets = Mat::from_fn(functions, actions, |_, _| 0.1 * normal(rng));
    [centres.as_slice(), lengths.as_slice(), targets.as_slice()].concat()
}

impl<'a> Controller<'a> {
    pub fn new(problem: &'a Problem, parameters: &Var) -> Self {
        let (features, actions) =
            (problem.states + 2 * problem.angles.len(), problem.actions.len());
        let functions = (parameters.rows() - features * actions) / (features + actions);
        let [centres, log_lengths, targets] =
            parameters.unpack([(functions, features), (features, actions), (functions, actions)]);
        let all_roots =
            log_lengths.scaled(-1.0).exp().times(&periodic_mask(features, &problem.angles).into());
        let output = |action| {
            let roots = all_roots.column_at(action);
            let kernel = gram(&centres, &centres, &roots)
                + Var::identity(functions).scaled(TARGET_NOISE.powi(2));
            Output {
                precision: roots.squared().to_diagonal(),
                weights: kernel.inverse() * targets.column_at(action),
                doubt: None,
            }
        };
        let outputs = (0..actions).map(output).collect();
        Self { problem, bumps: Bumps { centres, outputs } }
    }

    /// The moments of the action, for a Gaussian `reading` of the state.
    pub fn moments(&self, reading: &Belief) -> Moments {
        let features = reading.with_waves(&self.problem.angles);
        let raw = self.bumps.moments(&features.output);
        // (9 sin a + sin 3a) / 8 stays within ±1, and has exact moments.
        let (ranges, count) = (&self.problem.actions, self.problem.actions.len());
        let pick = |wave: usize, action, factors: [f64; 2]| {
            f64::from(wave % count == action) * factors[wave / count]
        };
        let multiples =
            Mat::from_fn(2 * count, count, |wave, action| pick(wave, action, [1.0, 3.0]));
        let mixing = Var::from(Mat::from_fn(count, 2 * count, |a, wave| {
            ranges[a].1 * pick(wave, a, [1.125, 0.125])
        }));
        let waves = raw.output.sines(&multiples.into(), &0.0.into());
        Moments {
            output: waves
                .output
                .mapped(&mixing, &Mat::from_fn(count, 1, |action, _| ranges[action].0).into()),
            slope: features.slope * raw.slope * waves.slope * mixing.t(),
        }
    }
}

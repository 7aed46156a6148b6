//! The learned system: a sparse Gaussian process with a linear mean for each state variable.
//!
//! Its features are the state, the action, and the sines and cosines of the angles.

use serde::{Deserialize, Serialize};

use super::{
    bumps::{Bumps, Output, gram},
    config::Problem,
    gaussian::{Belief, Moments},
};
use crate::tape::{Mat, Var};

/// No target's noise is below this share of the signal, which keeps the kernel matrix invertible.
const LEAST_NOISE_RATIO: f64 = 1.0 / 2000.0;

/// What training changes. Each has a column for each state variable.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Parameters<T> {
    /// `[feature, _]`.
    pub log_lengths: T,
    pub log_signal: T,
    /// The noise on the targets, as a share of the signal.
    pub log_noise_ratio: T,
    /// `[inducing point, _]`, without the linear mean.
    pub targets: T,
    /// `[feature, _]`, on the features less their origin.
    pub linear: T,
    pub bias: T,
    pub log_process: T,
    pub log_sensor: T,
}

impl<T> Parameters<T> {
    pub fn parts(&self) -> [&T; 8] {
        let Self {
            log_lengths,
            log_signal,
            log_noise_ratio,
            targets,
            linear,
            bias,
            log_process,
            log_sensor,
        } = self;
        [log_lengths, log_signal, log_noise_ratio, targets, linear, bias, log_process, log_sensor]
    }

    pub fn of_parts(parts: [T; 8]) -> Self {
        let [
            log_lengths,
            log_signal,
            log_noise_ratio,
            targets,
            linear,
            bias,
            log_process,
            log_sensor,
        ] = parts;
        Self {
            log_lengths,
            log_signal,
            log_noise_ratio,
            targets,
            linear,
            bias,
            log_process,
            log_sensor,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Dynamics {
    /// `[inducing point, feature]`.
    pub centres: Mat,
    /// The mean features of the data, as a row.
    pub origin: Mat,
    pub parameters: Parameters<Mat>,
}

/// [`Dynamics`] in the form that predicts.
pub(super) struct Model {
    pub bumps: Bumps,
    /// `[state variable, feature]`.
    pub linear: Var,
    pub bias: Var,
    pub process: Var,
    pub sensor: Var,
    pub angles: Vec<usize>,
    /// Σ yᵀ K⁻¹ y / 2: how unlikely the targets are under the prior.
    pub roughness: Var,
}

/// 1 for each of `count` features, but 0 for a raw angle.
pub(super) fn periodic_mask(count: usize, angles: &[usize]) -> Mat {
    Mat::from_fn(count, 1, |feature, _| f64::from(!angles.contains(&feature)))
}

/// One variable's kernel.
pub(super) struct Kernel {
    /// The inverse length scales.
    pub roots: Var,
    /// s².
    pub signal: Var,
    /// The kernel matrix of the inducing points with its noise, over s².
    pub inducing: Var,
}

impl Dynamics {
    pub fn kernel(
        &self,
        parameters: &Parameters<Var>,
        angles: &[usize],
        variable: usize,
    ) -> Kernel {
        let (centres, of) =
            (Var::from(self.centres.clone()), |part: &Var| part.column_at(variable));
        let roots = of(&parameters.log_lengths).scaled(-1.0).exp();
        let roots = roots.times(&periodic_mask(roots.rows(), angles).into());
        let noise = of(&parameters.log_noise_ratio).scaled(2.0).exp()
            + Var::from(LEAST_NOISE_RATIO.powi(2));
        let inducing =
            gram(&centres, &centres, &roots) + Var::identity(centres.rows()).times(&noise);
        Kernel { roots, signal: of(&parameters.log_signal).scaled(2.0).exp(), inducing }
    }

    pub fn constants(&self) -> Parameters<Var> {
        Parameters::of_parts(self.parameters.parts().map(|part| part.clone().into()))
    }

    /// The model that `parameters` give in the place of its own.
    pub fn model(&self, parameters: &Parameters<Var>, angles: &[usize]) -> Model {
        let mut roughness = Var::from(0.0);
        let output = |variable| {
            let Kernel { roots, signal, inducing } = self.kernel(parameters, angles, variable);
            let (inverse, targets) =
                (inducing.inverse().symmetrised(), parameters.targets.column_at(variable));
            let weights = &inverse * &targets;
            roughness = &roughness + (targets.t() * &weights * signal.inverse()).scaled(0.5);
            Output {
                precision: roots.squared().to_diagonal(),
                weights,
                doubt: Some((signal.clone(), inverse.times(&signal))),
            }
        };
        let outputs = (0..self.parameters.bias.len()).map(output).collect();
        let variances = |logs: &Var| logs.t().scaled(2.0).exp().to_diagonal();
        Model {
            bumps: Bumps { centres: self.centres.clone().into(), outputs },
            linear: parameters.linear.t(),
            bias: (&parameters.bias - Var::from(self.origin.clone()) * &parameters.linear).t(),
            process: variances(&parameters.log_process),
            sensor: variances(&parameters.log_sensor),
            angles: angles.into(),
            roughness,
        }
    }

    /// Whether it has the shapes of `problem`, and finite numbers.
    pub fn fits(&self, problem: &Problem) -> bool {
        let (states, points) = (problem.states, self.centres.nrows());
        let features = states + problem.actions.len() + 2 * problem.angles.len();
        let parts = self
            .parameters
            .parts()
            .into_iter()
            .zip([features, 1, 1, points, features, 1, 1, 1].map(|rows| (rows, states)));
        let mut all = parts
            .chain([(&self.centres, (points.max(1), features)), (&self.origin, (1, features))]);
        all.all(|(part, shape)| part.shape() == shape && part.iter().all(|value| value.is_finite()))
    }
}

impl Model {
    /// The law of the next state, from that of a state and an action (Equations 21 to 23 and 26 to 32).
    pub fn predict(&self, joint: &Belief) -> Belief {
        let features = joint.with_waves(&self.angles).output;
        let Moments { output: curved, slope } = self.bumps.moments(&features);
        let linear = &self.linear;
        let with_linear = |input: &Var, own: &Var| {
            (linear * input * (linear.t() + slope.scaled(2.0)) + own).symmetrised()
        };
        Belief {
            mean: linear * &features.mean + &self.bias + &curved.mean,
            total: with_linear(&features.total, &curved.total) + &self.process,
            spread: features
                .spread
                .as_ref()
                .zip(curved.spread)
                .map(|(input, own)| with_linear(input, &own)),
        }
    }
}

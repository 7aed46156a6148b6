//! Fitting the dynamics: a sparse regression on the noisy observations, then Direct training
//! through the filter (Section 3.3).

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    bumps::gram,
    config::Problem,
    dynamics::{Dynamics, Kernel, Model, Parameters, periodic_mask},
    gaussian::Belief,
};
use crate::{
    dense::{add_scaled, argmax},
    tape::{Mat, Var, differentiate},
};

/// Each parameter has a Gaussian prior around its start, of this many of its units.
const PRIOR_WIDTH: f64 = 6.0;

/// T + 1 observations, and the T actions between them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Episode {
    pub observations: Vec<Vec<f64>>,
    pub actions: Vec<Vec<f64>>,
    /// The states as the last model's filter saw them, if there was one.
    pub estimates: Vec<Vec<f64>>,
}

impl Episode {
    /// Runs the filter, and shows `visit` each posterior and the surprise of its observation.
    fn filter(&self, model: &Model, problem: &Problem, mut visit: impl FnMut(&Belief, Var)) {
        let mut belief = Belief::of_start(&problem.start);
        for (time, observation) in self.observations.iter().enumerate() {
            let (posterior, surprise) = belief.observed(&Var::column(observation), &model.sensor);
            visit(&posterior, surprise);
            let Some(action) = self.actions.get(time) else { break };
            belief = model.predict(&posterior.with_known_action(Var::column(action)));
        }
    }

    /// Noise in a regression's inputs flattens its slopes, and a filter's means do not.
    pub fn estimate(&mut self, model: &Model, problem: &Problem) {
        let mut means = Vec::new();
        self.filter(model, problem, |belief, _| means.push(belief.mean.value().as_slice().into()));
        self.estimates = means;
    }
}

/// The steps of all episodes as rows of features, and of the observations that followed.
fn steps(episodes: &[Episode], angles: &[usize]) -> (Mat, Mat) {
    let (mut inputs, mut outputs, mut count) = (Vec::new(), Vec::new(), 0);
    for Episode { observations, actions, estimates } in episodes {
        let states = if estimates.is_empty() { observations } else { estimates };
        for ((state, action), next) in states.iter().zip(actions).zip(&observations[1..]) {
            let waves = [f64::sin, f64::cos]
                .into_iter()
                .flat_map(|wave| angles.iter().map(move |&i| wave(state[i])));
            inputs.extend(state.iter().chain(action).copied().chain(waves));
            outputs.extend(next);
            count += 1;
        }
    }
    let matrix = |values: Vec<f64>| Mat::from_row_slice(count, values.len() / count, &values);
    (matrix(inputs), matrix(outputs))
}

/// The standard deviation of each column, as a row. A constant column counts as 1.
fn deviations(rows: &Mat) -> Mat {
    let deviation = |_, column| {
        Some(rows.column(column).variance().sqrt()).filter(|&of| of > 1e-9).unwrap_or(1.0)
    };
    Mat::from_fn(1, rows.ncols(), deviation)
}

/// Up to `count` rows, each the farthest from those before it.
fn spread_out(rows: &Mat, weights: &Mat, count: usize) -> Mat {
    let (mut chosen, mut distances) = (Vec::new(), vec![f64::INFINITY; rows.nrows()]);
    while chosen.len() < count.min(rows.nrows()) {
        let farthest = argmax(&distances);
        for (row, distance) in distances.iter_mut().enumerate() {
            *distance =
                distance.min((rows.row(row) - rows.row(farthest)).component_mul(weights).norm());
        }
        chosen.push(farthest);
    }
    rows.select_rows(&chosen)
}

/// A fit, as a search over how many `units` each parameter lies from its `start`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fit {
    start: Dynamics,
    units: Parameters<Mat>,
}

impl Fit {
    /// A start for the regression, in which nothing moves. Its one noise is kept as the sensor's.
    pub fn for_regression(episodes: &[Episode], problem: &Problem, inducing_points: usize) -> Self {
        let ((inputs, outputs), states) = (steps(episodes, &problem.angles), problem.states);
        let (features, mask) = (inputs.ncols(), periodic_mask(inputs.ncols(), &problem.angles));
        let (ranges, changes) =
            (deviations(&inputs), deviations(&(outputs - inputs.columns(0, states))));
        let weights = mask.transpose().component_div(&ranges);
        let centres = spread_out(&inputs, &weights, inducing_points);
        let origin = Mat::from_fn(1, features, |_, feature| inputs.column(feature).mean());
        let row = |value| Mat::repeat(1, states, value);
        let parameters = Parameters {
            log_lengths: Mat::from_fn(features, states, |feature, _| (3.0 * ranges[feature]).ln()),
            log_signal: changes.map(f64::ln),
            log_noise_ratio: row(0.01f64.ln()),
            targets: Mat::zeros(centres.nrows(), states),
            linear: Mat::identity(features, states),
            bias: origin.columns(0, states).into(),
            log_process: row(0.0),
            log_sensor: changes.map(|change| (change / 3.0).ln()),
        };
        let units = Parameters {
            log_lengths: Mat::repeat(features, states, 0.3),
            log_signal: row(0.3),
            log_noise_ratio: row(0.0),
            targets: parameters.targets.clone(),
            linear: weights.transpose() * &changes * 0.3,
            bias: changes * 0.3,
            log_process: row(0.0),
            log_sensor: row(0.5),
        };
        Self { start: Dynamics { centres, origin, parameters }, units }
    }

    /// The start of Direct training, from the regression's result at `offsets`.
    pub fn for_direct(&self, offsets: &[f64], episodes: &[Episode], problem: &Problem) -> Self {
        let (mut start, data) = (self.dynamics(offsets), steps(episodes, &problem.angles));
        let variables = 0..problem.states;
        let weights: Vec<_> =
            variables.map(|of| self.regress(&start.constants(), &data, problem, of).1).collect();
        let noise = start.parameters.log_sensor.clone();
        let sharing = 0.5 * (start.centres.nrows() as f64 / data.0.nrows() as f64).ln();
        start.parameters.log_noise_ratio =
            (&noise - &start.parameters.log_signal).add_scalar(sharing - 3.0);
        for (variable, weights) in weights.iter().enumerate() {
            let targets =
                start.kernel(&start.constants(), &problem.angles, variable).inducing * weights;
            start.parameters.targets.set_column(variable, &targets.value().column(0));
        }
        // On raw inputs, the regression's error holds two readings' noise.
        let readings = if episodes[0].estimates.is_empty() { 2f64 } else { 1.2 };
        start.parameters.log_sensor = noise.add_scalar(-0.5 * readings.ln());
        start.parameters.log_process = noise.add_scalar(-(100f64.ln()));
        let units = Parameters {
            log_noise_ratio: noise.map(|_| 0.3),
            targets: Mat::repeat(start.centres.nrows(), 1, 1.0) * noise.map(f64::exp) * 0.3,
            log_process: noise.map(|_| 0.3),
            log_sensor: noise.map(|_| 0.2),
            ..self.units.clone()
        };
        Self { start, units }
    }

    /// The offsets of the start.
    pub fn zeros(&self) -> Vec<f64> {
        vec![0.0; self.units.parts().iter().map(|part| part.len()).sum()]
    }

    fn parameters(&self, offsets: &Var) -> Parameters<Var> {
        let (units, start) = (self.units.parts(), self.start.parameters.parts());
        let offsets = offsets.unpack(units.map(Mat::shape));
        Parameters::of_parts(std::array::from_fn(|part| {
            offsets[part].times(&units[part].clone().into()) + Var::from(start[part].clone())
        }))
    }

    pub fn dynamics(&self, offsets: &[f64]) -> Dynamics {
        let parts = self.parameters(&Var::column(offsets)).parts().map(|part| part.value().clone());
        Dynamics { parameters: Parameters::of_parts(parts), ..self.start.clone() }
    }

    /// FITC's negative log marginal likelihood of one variable, and the weights of its posterior mean.
    fn regress(
        &self,
        parameters: &Parameters<Var>,
        (inputs, outputs): &(Mat, Mat),
        problem: &Problem,
        variable: usize,
    ) -> (Var, Var) {
        let Kernel { roots, signal, inducing } =
            self.start.kernel(parameters, &problem.angles, variable);
        let (inputs, of) = (Var::from(inputs.clone()), |part: &Var| part.column_at(variable));
        let mean = (&inputs - Var::from(self.start.origin.clone())) * of(&parameters.linear)
            + of(&parameters.bias);
        let residual = of(&outputs.clone().into()) - mean;
        // Every covariance below is in units of s².
        let cross = gram(&inputs, &self.start.centres.clone().into(), &roots);
        let noise = of(&parameters.log_sensor).scaled(2.0).exp() * signal.inverse();
        let log_spare =
            (noise + Var::from(1.0) - (&cross * inducing.inverse()).times(&cross).row_sums()).ln();
        let trust = log_spare.scaled(-1.0).exp();
        let trusted = cross.times(&trust).t();
        let (posterior, projected) = (&trusted * cross + &inducing, trusted * &residual);
        let weights = posterior.inverse() * &projected;
        let misfit =
            (residual.squared().times(&trust).sum() - projected.t() * &weights) * signal.inverse();
        let volume = (log_spare + signal.ln()).sum() + posterior.log_det() - inducing.log_det();
        ((misfit + volume).scaled(0.5), weights)
    }

    pub fn regression_loss(
        &self,
        offsets: &[f64],
        episodes: &[Episode],
        problem: &Problem,
    ) -> (f64, Vec<f64>) {
        let data = steps(episodes, &problem.angles);
        self.total(offsets, problem.states, |parameters, variable| {
            self.regress(parameters, &data, problem, variable).0
        })
    }

    /// Σ -ln N(z; m, V + Σᵋ) along the filter's pass over each episode, with the targets' prior.
    pub fn direct_loss(
        &self,
        offsets: &[f64],
        episodes: &[Episode],
        problem: &Problem,
    ) -> (f64, Vec<f64>) {
        self.total(offsets, episodes.len(), |parameters, index| {
            let model = self.start.model(parameters, &problem.angles);
            let mut loss = model.roughness.scaled(f64::from(index == 0));
            episodes[index].filter(&model, problem, |_, surprise| loss = &loss + surprise);
            loss
        })
    }

    /// The prior and `count` terms, which are computed in parallel and summed in order.
    fn total(
        &self,
        offsets: &[f64],
        count: usize,
        term: impl Fn(&Parameters<Var>, usize) -> Var + Sync,
    ) -> (f64, Vec<f64>) {
        let part =
            |index| differentiate(offsets, |offsets| term(&self.parameters(&offsets), index));
        let prior = differentiate(offsets, |offsets| {
            offsets.squared().sum().scaled(0.5 / PRIOR_WIDTH.powi(2))
        });
        let parts: Vec<_> = (0..count).into_par_iter().map(part).collect();
        parts.into_iter().fold(prior, |(loss, mut gradient), (more, slopes)| {
            add_scaled(&mut gradient, 1.0, &slopes);
            (loss + more, gradient)
        })
    }
}

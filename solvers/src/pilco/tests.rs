//! The moments against quadrature, sampling and the Kalman filter, and gradients against differences.

use halflight_envs::{EnvConfig, rng};
use rand::RngExt;

use super::{
    Cost, Forecast, PilcoConfig, Start,
    bumps::{Bumps, Output},
    config::Problem,
    controller::{Controller, first_parameters},
    dynamics::Model,
    fitting::{Episode, Fit},
    forecast,
    gaussian::{Belief, Moments},
    policy::widen,
};
use crate::{
    dense::normal,
    tape::{Mat, Var, differentiate, inverse, tests::gradient_error},
};

fn random(rows: usize, columns: usize, scale: f64, seed: u64) -> Mat {
    let rng = &mut rng::seeded(seed);
    Mat::from_fn(rows, columns, |_, _| scale * normal(rng))
}

fn covariance(size: usize, scale: f64, seed: u64) -> Mat {
    let root = random(size, size, scale, seed);
    &root * root.transpose()
}

#[track_caller]
fn assert_close(found: &Var, expected: &Mat, tolerance: f64) {
    assert!((found.value() - expected).amax() < tolerance, "{} {expected}", found.value());
}

fn model(features: usize, states: usize, bumps: usize, height: f64) -> Model {
    let output = |seed| Output {
        precision: Var::from(random(features, 1, 0.6, seed)).squared().to_diagonal(),
        weights: random(bumps, 1, height, seed + 10).into(),
        doubt: Some((height.into(), covariance(bumps, 0.02 * height, seed + 20).into())),
    };
    Model {
        bumps: Bumps {
            centres: random(bumps, features, 1.0, 1).into(),
            outputs: (0..states as u64).map(output).collect(),
        },
        linear: random(states, features, 0.5, 2).into(),
        bias: random(states, 1, 0.5, 3).into(),
        process: Var::identity(states).scaled(0.01),
        sensor: Var::identity(states).scaled(0.2),
        angles: Vec::new(),
        roughness: 0.0.into(),
    }
}

/// The mean and variance of the model's next state at the features `x`, by its definition.
fn at(model: &Model, x: &Mat) -> (Mat, Mat) {
    let (mut mean, mut variance) =
        (model.linear.value() * x + model.bias.value(), model.process.value().clone());
    for (index, Output { precision, weights, doubt }) in model.bumps.outputs.iter().enumerate() {
        let bump = |centre: usize, _| {
            let offset = |axis: usize| model.bumps.centres.value()[(centre, axis)] - x[axis];
            (-0.5
                * (0..x.len()).map(|i| offset(i).powi(2) * precision.value()[(i, i)]).sum::<f64>())
            .exp()
        };
        let bumps = Mat::from_fn(weights.rows(), 1, bump);
        mean[index] += weights.value().dot(&bumps);
        if let Some((signal, explained)) = doubt {
            variance[(index, index)] += signal.number() - bumps.dot(&(explained.value() * &bumps));
        }
    }
    (mean, variance)
}

/// Gauss-Hermite points and weights for a Gaussian in the plane, by Golub and Welsch's method.
fn quadrature(mean: &Mat, covariance: &Mat) -> Vec<(Mat, f64)> {
    let jacobi =
        Mat::from_fn(16, 16, |i, j| f64::from(i.abs_diff(j) == 1) * (i.max(j) as f64).sqrt());
    let (rule, root) = (jacobi.symmetric_eigen(), covariance.clone().cholesky().unwrap().l());
    let point = |index: usize| {
        let pair = [index / 16, index % 16];
        let weight = pair.iter().map(|&i| rule.eigenvectors[(0, i)].powi(2)).product();
        (mean + &root * Mat::from_column_slice(2, 1, &pair.map(|i| rule.eigenvalues[i])), weight)
    };
    (0..256).map(point).collect()
}

/// The mean, the covariance of the means, and the mean covariance of a weighted mixture.
fn mixture(parts: impl Iterator<Item = ((Mat, Mat), f64)>) -> (Mat, Mat, Mat) {
    let sums = parts.map(|((mean, variance), weight)| {
        [&mean * weight, &mean * mean.transpose() * weight, variance * weight]
    });
    let [mean, squares, variance] =
        sums.reduce(|[a, b, c], [d, e, f]| [a + d, b + e, c + f]).unwrap();
    (mean.clone(), squares - &mean * mean.transpose(), variance)
}

#[test]
fn both_levels_of_a_prediction_match_quadrature() {
    for angles in [vec![], vec![1]] {
        let model = Model { angles: angles.clone(), ..model(2 + 2 * angles.len(), 2, 5, 1.0) };
        // With an angle the features are not Gaussian, and only the linear part is exact.
        let model = Model {
            bumps: self::model(2 + 2 * angles.len(), 2, 5, f64::from(angles.is_empty())).bumps,
            ..model
        };
        let (mean, spread, variance) =
            (random(2, 1, 0.5, 4), covariance(2, 0.3, 5), covariance(2, 0.3, 6));
        let features = |x: &Mat| {
            Mat::from_column_slice(
                model.linear.value().ncols(),
                1,
                &[x[0], x[1], x[1].sin(), x[1].cos()][..2 + 2 * angles.len()],
            )
        };
        let filtered = |mean: &Mat| {
            let points = quadrature(mean, &variance).into_iter();
            let (mean, between, within) =
                mixture(points.map(|(x, weight)| (at(&model, &features(&x)), weight)));
            (mean, between + within)
        };
        let one = model.predict(&Belief::known(mean.clone().into(), variance.clone().into()));
        assert_close(&one.mean, &filtered(&mean).0, 1e-6);
        assert_close(&one.total, &filtered(&mean).1, 1e-6);
        let expected = mixture(
            quadrature(&mean, &spread).into_iter().map(|(m, weight)| (filtered(&m), weight)),
        );
        let two = model.predict(&Belief {
            mean: mean.into(),
            total: (&spread + &variance).into(),
            spread: Some(spread.into()),
        });
        assert_close(&two.mean, &expected.0, 1e-6);
        assert_close(two.spread.as_ref().unwrap(), &expected.1, 1e-6);
        assert_close(&two.variance(), &expected.2, 1e-6);
    }
}

/// Asserts that the mean of each element of `draw` is within four standard errors of `expected`.
fn assert_sampled(expected: &Mat, mut draw: impl FnMut() -> Mat) {
    const DRAWS: f64 = 1e6;
    let (mut sum, mut squares) = (expected * 0.0, expected * 0.0);
    for _ in 0..DRAWS as usize {
        let error = draw() - expected;
        squares += error.component_mul(&error);
        sum += error;
    }
    let scores = sum.zip_map(&squares, |sum, squares| sum / squares.sqrt().max(1e-9));
    assert!(scores.amax() < 4.0, "{scores}");
}

/// The second moments of `[1, x]`.
fn raw_moments(mean: &Mat, covariance: &Mat) -> Mat {
    let padded = mean.clone().insert_row(0, 1.0);
    &padded * padded.transpose() + covariance.clone().insert_row(0, 0.0).insert_column(0, 0.0)
}

#[test]
fn full_size_moments_match_a_million_samples() {
    let (problem, rng) = (swing_up(), &mut rng::seeded(0));
    let (mean, root) = (random(7, 1, 0.5, 7), random(7, 7, 0.2, 8));
    let input = Belief::known(mean.clone().into(), (&root * root.transpose()).into());
    let mut sample = || &mean + &root * Mat::from_fn(7, 1, |_, _| normal(rng));
    let mut full = model(7, 4, 50, 1.0);
    full.bumps.outputs.iter_mut().for_each(|output| output.doubt = None);
    let next = full.predict(&input);
    assert_sampled(&raw_moments(next.mean.value(), next.total.value()), || {
        let (mean, variance) = at(&full, &sample());
        raw_moments(&mean, &variance)
    });
    let state = input.mapped(&Mat::identity(4, 7).into(), &0.0.into());
    let waves = state.with_waves(&[1]).output;
    assert_sampled(&raw_moments(waves.mean.value(), waves.total.value()), || {
        let x = sample();
        let features = [x[0], x[1], x[2], x[3], x[1].sin(), x[1].cos()];
        raw_moments(&Mat::from_column_slice(6, 1, &features), &Mat::zeros(6, 6))
    });
    // The cost is exact for Gaussian features, so the first six inputs stand for them.
    let features = input.mapped(&Mat::identity(6, 7).into(), &0.0.into());
    assert_sampled(features.cost(&problem.cost, &[]).value(), || {
        let x = sample();
        let miss = (x[0] - 0.2 * x[4]).powi(2) + (0.2 - 0.2 * x[5]).powi(2);
        Mat::repeat(1, 1, 1.0 - (-miss / 0.125).exp())
    });
    // The policy's two stages, each exact for a Gaussian input, with the covariance of input and output.
    let basis = Model {
        linear: Var::zeros(1, 7),
        bias: 0.0.into(),
        process: 0.0.into(),
        ..model(7, 1, 100, 0.3)
    };
    let basis = Model {
        bumps: Bumps {
            outputs: basis
                .bumps
                .outputs
                .into_iter()
                .map(|of| Output { doubt: None, ..of })
                .collect(),
            ..basis.bumps
        },
        ..basis
    };
    let joint = input.extended(&basis.bumps.moments(&input));
    let joint =
        joint.extended(&joint.sines(
            &Mat::from_fn(2, 8, |i, j| f64::from(j == 0) * [1.0, 3.0][i]).into(),
            &0.0.into(),
        ));
    let without_pair = |of: Mat| {
        of.map_with_location(|i, j, value| if i.min(j) == 8 && i != j { 0.0 } else { value })
    };
    assert_sampled(&without_pair(raw_moments(joint.mean.value(), joint.total.value())), || {
        let x = sample();
        let all = [x.as_slice(), &[at(&basis, &x).0[0], x[0].sin(), (3.0 * x[0]).sin()]].concat();
        without_pair(raw_moments(&Mat::from_vec(10, 1, all), &Mat::zeros(10, 10)))
    });
}

#[test]
fn without_a_kernel_the_filter_is_kalmans_and_the_forecast_the_closed_loop() {
    let (model, gain) = (model(3, 2, 4, 0.0), random(1, 2, 0.5, 9));
    let (a, b) = (
        model.linear.value().columns(0, 2).into_owned(),
        model.linear.value().columns(2, 1).into_owned(),
    );
    let (process, sensor) = (model.process.value(), model.sensor.value());
    let policy = |reading: &Belief| Moments {
        output: reading.mapped(&gain.clone().into(), &0.0.into()),
        slope: gain.transpose().into(),
    };
    let (mut mean, mut spread, mut variance) =
        (random(2, 1, 1.0, 10), Mat::zeros(2, 2), covariance(2, 1.0, 11));
    let mut belief = Belief::known(mean.clone().into(), variance.clone().into());
    let (mut filter, mut estimate, closed) = (belief.clone(), mean.clone(), &a + &b * &gain);
    for time in 0..20 {
        let (observation, action) = (random(2, 1, 1.0, time), random(1, 1, 1.0, 50 + time));
        let posterior = inverse(&(inverse(&variance) + inverse(sensor)));
        estimate =
            &a * &posterior * (inverse(&variance) * &estimate + inverse(sensor) * &observation)
                + &b * &action
                + model.bias.value();
        mean = &closed * mean + model.bias.value();
        spread = &closed * (spread + &variance - &posterior) * closed.transpose();
        variance = &a * posterior * a.transpose() + process;
        filter = model.predict(
            &filter.observed(&observation.into(), &model.sensor).0.with_known_action(action.into()),
        );
        belief = forecast::advance(&belief, Forecast::Filtered, &model, policy);
        for (found, expected) in [
            (&filter.mean, &estimate),
            (&filter.total, &variance),
            (&belief.mean, &mean),
            (&belief.variance(), &variance),
        ] {
            assert_close(found, expected, 1e-9);
        }
        assert_close(belief.spread.as_ref().unwrap(), &spread, 1e-9);
    }
}

fn swing_up() -> Problem {
    let rows = vec![vec![1.0, 0.0, 0.0, 0.0, -0.2, 0.0], vec![0.0, 0.0, 0.0, 0.0, 0.0, 0.2]];
    let config = PilcoConfig {
        angles: vec![1],
        cost: Some(Cost { rows, target: vec![0.0, 0.2], width: 0.25 }),
        start: Some(Start { mean: vec![0.0, std::f64::consts::PI, 0.0, 0.0], std: vec![0.2; 4] }),
        ..PilcoConfig::default()
    };
    Problem::new(&config, &EnvConfig::new("swing-up").spec().unwrap()).unwrap()
}

#[test]
fn the_gradients_of_all_three_losses_match_central_differences() {
    let (problem, rng) = (swing_up(), &mut rng::seeded(0));
    let mut envs = EnvConfig::new("swing-up").build(1, 0).unwrap();
    let mut episode =
        Episode { observations: vec![widen(&envs.observations().values)], ..Episode::default() };
    for _ in 0..60 {
        let after = &envs.step(&[rng.random_range(-10.0..10.0)]).unwrap().after;
        episode.observations.push(widen(&after.values));
        episode.actions.push(widen(&after.previous_actions));
    }
    let (episodes, start) =
        ([episode], |fit: &Fit| -> Vec<f64> { random(fit.zeros().len(), 1, 0.1, 0).data.into() });
    let first = Fit::for_regression(&episodes, &problem, 8);
    let every = |count: usize| (0..count).step_by(3);
    let error = gradient_error(
        |at| first.regression_loss(at, &episodes, &problem),
        &start(&first),
        every(first.zeros().len()),
    );
    assert!(error < 1e-5, "regression: {error}");
    let direct = first.for_direct(&first.zeros(), &episodes, &problem);
    let error = gradient_error(
        |at| direct.direct_loss(at, &episodes, &problem),
        &start(&direct),
        every(direct.zeros().len()),
    );
    assert!(error < 1e-5, "direct: {error}");
    let (dynamics, parameters) =
        (direct.dynamics(&direct.zeros()), first_parameters(&problem, 5, rng));
    let model = dynamics.model(&dynamics.constants(), &problem.angles);
    for kind in [Forecast::Filtered, Forecast::Unfiltered, Forecast::Map] {
        let loss = |at: &[f64]| {
            differentiate(at, |parameters| {
                let controller = Controller::new(&problem, &parameters);
                forecast::loss(&problem, kind, &model, |reading| controller.moments(reading))
            })
        };
        let error = gradient_error(loss, &parameters, every(parameters.len()));
        assert!(error < 1e-5, "{kind:?}: {error}");
    }
}

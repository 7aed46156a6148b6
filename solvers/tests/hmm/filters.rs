use halflight_envs::rng::{Rng, seeded, stream};
use halflight_solvers::filters::{
    Kalman, LinearGaussian, ParticleFilter, Resampling, StateSpaceModel,
};
use rand::RngExt;

use crate::{assert_close, assert_refused, matrix};

fn normal(rng: &mut Rng) -> f64 {
    rng.sample(rand_distr::StandardNormal)
}

/// The notes' Problem 4.3.
struct Autoregression;

impl StateSpaceModel for Autoregression {
    type State = f64;
    type Observation = f64;

    fn start(&self, rng: &mut Rng) -> f64 {
        normal(rng) / 0.19_f64.sqrt()
    }

    fn transition(&self, state: &f64, rng: &mut Rng) -> f64 {
        0.9 * state + normal(rng)
    }

    fn log_density(&self, state: &f64, observation: &f64) -> f64 {
        -0.5 * ((observation - state).powi(2) + std::f64::consts::TAU.ln())
    }
}

fn autoregression() -> LinearGaussian {
    LinearGaussian {
        start_mean: vec![0.0],
        start_covariance: matrix(&[[1.0 / 0.19]]),
        transition: matrix(&[[0.9]]),
        transition_noise: matrix(&[[1.0]]),
        observation: matrix(&[[1.0]]),
        observation_noise: matrix(&[[1.0]]),
    }
}

/// Over 20 runs of 200 steps: the RMS distance from the Kalman mean, and the mean error of the
/// log-likelihood.
fn errors(particles: usize, resampling: Resampling) -> (f64, f64) {
    let (mut squares, mut likelihood_error) = (0.0, 0.0);
    for seed in 0..20 {
        let (world, rng) = (&mut stream(seed, "world"), &mut stream(seed, "filter"));
        let mut exact = Kalman::new(autoregression()).unwrap();
        let mut filter = ParticleFilter::new(Autoregression, particles, resampling, rng).unwrap();
        let mut state = Autoregression.start(world);
        for _ in 0..200 {
            let seen = state + normal(world);
            likelihood_error += filter.update(&seen, rng).unwrap() - exact.update(&[seen]).unwrap();
            squares += (filter.expectation(|&x| x) - exact.mean()[0]).powi(2);
            state = Autoregression.transition(&state, world);
        }
        assert_close(&exact.covariance()[0], &[0.597407], 1e-6);
    }
    ((squares / 4000.0).sqrt(), likelihood_error / 20.0)
}

#[test]
fn resampling_tracks_the_kalman_filter_and_plain_importance_sampling_does_not() {
    let (few, _) = errors(1000, Resampling::Multinomial);
    let (many, likelihood_error) = errors(10_000, Resampling::Multinomial);
    let (never, systematic) =
        (errors(1000, Resampling::Never).0, errors(1000, Resampling::Systematic).0);
    println!("SIS-R {few:.4}, with 10,000 {many:.4}; SIS {never:.4}; systematic {systematic:.4}");
    assert!(few < 0.06 && systematic < 0.06);
    assert!((2.3..4.0).contains(&(few / many)));
    assert!(never > 5.0 * few);
    assert_close(&[likelihood_error], &[0.0], 0.2);
}

#[test]
fn the_kalman_filter_matches_a_regression_worked_by_hand() {
    // Position and velocity without noise, each N(0, 1); two sensors read the position.
    let mut filter = Kalman::new(LinearGaussian {
        start_mean: vec![0.0; 2],
        start_covariance: matrix(&[[1.0, 0.0], [0.0, 1.0]]),
        transition: matrix(&[[1.0, 1.0], [0.0, 1.0]]),
        transition_noise: matrix(&[[0.0; 2]; 2]),
        observation: matrix(&[[1.0, 0.0], [1.0, 0.0]]),
        observation_noise: matrix(&[[1.0, 0.0], [0.0, 1.0]]),
    })
    .unwrap();
    for values in [[f64::NAN, 1.0], [2.0, 4.0], [f64::NAN; 2]] {
        filter.update(&values).unwrap();
    }
    // The first state has precision [4 2; 2 3] and information (7, 6), so its mean is (9, 10) / 8.
    assert_close(filter.mean(), &[29.0 / 8.0, 10.0 / 8.0], 1e-12);
    assert_close(&filter.covariance().concat(), &[11.0 / 8.0, 0.75, 0.75, 0.5], 1e-12);
    let quadratic = 21.0 - (7.0 * 9.0 + 6.0 * 10.0) / 8.0;
    let expected = -0.5 * (quadratic + 8.0_f64.ln() + 3.0 * std::f64::consts::TAU.ln());
    assert_close(&[filter.log_likelihood()], &[expected], 1e-12);
}

#[test]
fn bad_models_and_impossible_observations_are_refused() {
    let negative = LinearGaussian { transition_noise: matrix(&[[-1.0]]), ..autoregression() };
    assert_refused(Kalman::new(negative), &["transition_noise", "semidefinite"]);
    assert_refused(Kalman::new(autoregression()).unwrap().update(&[1.0, 2.0]), &["step 0"]);

    let rng = &mut seeded(0);
    let mut filter = ParticleFilter::new(Autoregression, 10, Resampling::Never, rng).unwrap();
    assert_close(&[filter.effective_size()], &[10.0], 1e-12);
    filter.update(&1e4, rng).unwrap();
    assert_close(&[filter.effective_size()], &[1.0], 1e-12);
    assert_refused(filter.update(&f64::INFINITY, rng), &["step 1", "impossible"]);
}

//! The Kalman filter.

use halflight_envs::{Error, Result};
use nalgebra::{DMatrix, DVector};

use crate::{
    dense::{Matrix, check_finite, check_length, check_rows, check_symmetric, require},
    linalg::{cholesky, from_rows, to_rows},
};

/// `x' = A x + N(0, Q)` and `y = C x + N(0, R)`.
#[derive(Clone, Debug, PartialEq)]
pub struct LinearGaussian {
    /// The mean of the first state.
    pub start_mean: Vec<f64>,
    /// Its covariance.
    pub start_covariance: Matrix,
    /// `A`.
    pub transition: Matrix,
    /// `Q`.
    pub transition_noise: Matrix,
    /// `C`, with a row for each observed value.
    pub observation: Matrix,
    /// `R`.
    pub observation_noise: Matrix,
}

/// Tracks the Gaussian law of the state of a [`LinearGaussian`] model.
#[derive(Clone, Debug)]
pub struct Kalman {
    model: LinearGaussian,
    mean: Vec<f64>,
    covariance: Matrix,
    steps: usize,
    log_likelihood: f64,
}

fn check_covariance(name: &str, matrix: &Matrix, size: usize) -> Result<()> {
    check_symmetric(matrix, size).map_err(|error| error.at(name))?;
    // A little more on the diagonal makes a semidefinite matrix definite.
    let mut raised = from_rows(matrix);
    raised.set_diagonal(&raised.map_diagonal(|own| own * (1.0 + 1e-9) + f64::MIN_POSITIVE));
    require(cholesky(raised).is_some(), name, "positive semidefinite")
}

/// `A M Aᵀ + N` for a symmetric `M`.
fn transformed(a: &DMatrix<f64>, m: &DMatrix<f64>, n: &DMatrix<f64>) -> DMatrix<f64> {
    let mut result = a * m * a.transpose() + n;
    // Rounding leaves an asymmetry, which an unstable `A` would amplify.
    result.fill_upper_triangle_with_lower_triangle();
    result
}

impl Kalman {
    /// A filter that has seen nothing.
    pub fn new(model: LinearGaussian) -> Result<Self> {
        let (size, observed) = (model.start_mean.len(), model.observation.len());
        require(size > 0, "start_mean", "a list of at least one number")?;
        check_finite(&model.start_mean, size).map_err(|error| error.at("start_mean"))?;
        check_rows("transition", &model.transition, size, |row| check_finite(row, size))?;
        check_rows("observation", &model.observation, observed, |row| check_finite(row, size))?;
        check_covariance("start_covariance", &model.start_covariance, size)?;
        check_covariance("transition_noise", &model.transition_noise, size)?;
        check_covariance("observation_noise", &model.observation_noise, observed)?;
        let (mean, covariance) = (model.start_mean.clone(), model.start_covariance.clone());
        Ok(Self { model, mean, covariance, steps: 0, log_likelihood: 0.0 })
    }

    /// Takes in one step's values, with NaN for a missing one, and returns their log density given
    /// the past. After an error the filter is unchanged.
    pub fn update(&mut self, values: &[f64]) -> Result<f64> {
        let at_step = |error: Error| error.at(format!("step {}", self.steps));
        let model = &self.model;
        check_length(values.len(), model.observation.len()).map_err(at_step)?;
        let (mut mean, mut covariance) =
            (DVector::from_column_slice(&self.mean), from_rows(&self.covariance));
        if self.steps > 0 {
            let transition = from_rows(&model.transition);
            mean = &transition * mean;
            covariance = transformed(&transition, &covariance, &from_rows(&model.transition_noise));
        }
        let seen: Vec<usize> = (0..values.len()).filter(|&i| !values[i].is_nan()).collect();
        let mut log_density = 0.0;
        if !seen.is_empty() {
            let rows = from_rows(&model.observation).select_rows(&seen);
            let noise =
                from_rows(&model.observation_noise).select_rows(&seen).select_columns(&seen);
            let factor = cholesky(transformed(&rows, &covariance, &noise)).ok_or_else(|| {
                at_step(Error::input("the observation's covariance is singular or not finite"))
            })?;
            // With S = L Lᵀ and W = L⁻¹ C P: the mean gains Wᵀ L⁻¹ (y - C x), and P loses Wᵀ W.
            let mut whitened =
                DVector::from_column_slice(values).select_rows(&seen) - &rows * &mean;
            let mut gain = rows * &covariance;
            factor.l_dirty().solve_lower_triangular_mut(&mut whitened);
            factor.l_dirty().solve_lower_triangular_mut(&mut gain);
            mean += gain.tr_mul(&whitened);
            covariance -= gain.tr_mul(&gain);
            let scale = factor.ln_determinant() + seen.len() as f64 * std::f64::consts::TAU.ln();
            log_density = -0.5 * (whitened.norm_squared() + scale);
        }
        if !log_density.is_finite() {
            return Err(at_step(Error::input("the observation is infinitely far from the state")));
        }
        (self.mean, self.covariance) = (mean.as_slice().into(), to_rows(&covariance));
        self.steps += 1;
        self.log_likelihood += log_density;
        Ok(log_density)
    }

    /// The mean of the state at the last step.
    pub fn mean(&self) -> &[f64] {
        &self.mean
    }

    /// Its covariance.
    pub fn covariance(&self) -> &Matrix {
        &self.covariance
    }

    /// The log-likelihood of all steps so far.
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }
}

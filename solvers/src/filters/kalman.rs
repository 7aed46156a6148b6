//! The Kalman filter.

use halflight_envs::{Error, Result};

use crate::dense::{
    Matrix, add_scaled, check_finite, check_length, check_rows, check_symmetric, cholesky, dot,
    require, times_transposed, transpose,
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
    let mut raised = matrix.clone();
    (0..size).for_each(|i| raised[i][i] = matrix[i][i] * (1.0 + 1e-9) + f64::MIN_POSITIVE);
    require(cholesky(&raised).is_some(), name, "positive semidefinite")
}

/// `A M Aᵀ + N` for a symmetric `M`.
fn transformed(a: &Matrix, m: &Matrix, n: &Matrix) -> Matrix {
    let mut result = times_transposed(&times_transposed(a, m), a);
    result.iter_mut().zip(n).for_each(|(row, noise)| add_scaled(row, 1.0, noise));
    // Rounding leaves an asymmetry, which an unstable `A` would amplify.
    for (i, j) in (0..result.len()).flat_map(|i| (0..i).map(move |j| (i, j))) {
        result[j][i] = result[i][j];
    }
    result
}

/// `L⁻¹ v`.
fn solve(lower: &Matrix, vector: &[f64]) -> Vec<f64> {
    let mut solution = Vec::with_capacity(vector.len());
    for (i, (row, value)) in lower.iter().zip(vector).enumerate() {
        solution.push((value - dot(row, &solution)) / row[i]);
    }
    solution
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
        let (mut mean, mut covariance) = (self.mean.clone(), self.covariance.clone());
        if self.steps > 0 {
            mean = model.transition.iter().map(|row| dot(row, &mean)).collect();
            covariance = transformed(&model.transition, &covariance, &model.transition_noise);
        }
        let seen: Vec<usize> = (0..values.len()).filter(|&i| !values[i].is_nan()).collect();
        let mut log_density = 0.0;
        if !seen.is_empty() {
            let rows: Matrix = seen.iter().map(|&i| model.observation[i].clone()).collect();
            let noise_row =
                |&i: &usize| seen.iter().map(|&j| model.observation_noise[i][j]).collect();
            let noise = seen.iter().map(noise_row).collect();
            let lower = cholesky(&transformed(&rows, &covariance, &noise)).ok_or_else(|| {
                at_step(Error::input("the observation's covariance is singular or not finite"))
            })?;
            let residuals: Vec<f64> =
                seen.iter().zip(&rows).map(|(&i, row)| values[i] - dot(row, &mean)).collect();
            // With S = L Lᵀ and W = P Cᵀ L⁻ᵀ: the mean gains W L⁻¹ (y - C x), and P loses W Wᵀ.
            let whitened = solve(&lower, &residuals);
            let gain: Matrix =
                times_transposed(&covariance, &rows).iter().map(|row| solve(&lower, row)).collect();
            for (column, &z) in transpose(&gain).iter().zip(&whitened) {
                add_scaled(&mut mean, z, column);
            }
            for (row, explained) in covariance.iter_mut().zip(times_transposed(&gain, &gain)) {
                add_scaled(row, -1.0, &explained);
            }
            let scale = |i: usize| (lower[i][i] * std::f64::consts::TAU.sqrt()).ln();
            log_density =
                -0.5 * dot(&whitened, &whitened) - (0..seen.len()).map(scale).sum::<f64>();
        }
        if !log_density.is_finite() {
            return Err(at_step(Error::input("the observation is infinitely far from the state")));
        }
        (self.mean, self.covariance) = (mean, covariance);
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

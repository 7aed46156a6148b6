//! Diagonal Gaussians over latent variables.

use burn::tensor::Tensor;
use halflight_envs::rng::Rng;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::{distribution::LOG_ROOT_TAU, matrix};

/// Log-variances are clamped to this, either way.
const LOG_VARIANCE: f32 = 8.0;

/// `count` standard normal draws.
pub(crate) fn normal_noise(count: usize, rng: &mut Rng) -> Vec<f32> {
    (0..count).map(|_| rng.sample(StandardNormal)).collect()
}

/// A Gaussian with a diagonal covariance for each row.
pub struct Gaussian {
    pub(crate) mean: Tensor<2>,
    pub(crate) log_variance: Tensor<2>,
}

impl Gaussian {
    /// A row of `outputs` holds the means and then the log-variances.
    pub fn new(outputs: Tensor<2>) -> Self {
        let width = outputs.dims()[1] / 2;
        Self {
            mean: outputs.clone().narrow(1, 0, width),
            log_variance: outputs.narrow(1, width, width).clamp(-LOG_VARIANCE, LOG_VARIANCE),
        }
    }

    /// `N(0, I)` in the shape of `self`.
    pub fn standard_like(&self) -> Self {
        let zeros = || self.mean.clone().without_autodiff().zeros_like();
        Self { mean: zeros(), log_variance: zeros() }
    }

    /// A draw that gradients pass through.
    pub fn sample(&self, rng: &mut Rng) -> Tensor<2> {
        self.draw(&normal_noise(self.mean.shape().num_elements(), rng))
    }

    /// The mean and the variance.
    pub fn moments(&self) -> [Tensor<2>; 2] {
        [self.mean.clone(), self.log_variance.clone().exp()]
    }

    /// `mean + deviation · noise`, which gradients pass through.
    pub(crate) fn draw(&self, noise: &[f32]) -> Tensor<2> {
        let noise = matrix(noise.to_vec(), self.mean.dims()[1], &self.mean.device());
        self.mean.clone() + (self.log_variance.clone() * 0.5).exp() * noise
    }

    /// `-log p(x)`, as a column.
    pub fn surprise(&self, x: Tensor<2>) -> Tensor<2> {
        let scaled = (self.mean.clone() - x).square() * self.log_variance.clone().neg().exp();
        ((scaled + self.log_variance.clone()) * 0.5 + LOG_ROOT_TAU).sum_dim(1)
    }
}

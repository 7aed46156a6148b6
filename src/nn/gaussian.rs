//! Diagonal Gaussians over latent variables.

use halflight_envs::rng::Rng;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::{Matrix, distribution::LOG_ROOT_TAU, matrix};

/// Log-variances are clamped to this, either way.
const LOG_VARIANCE: f32 = 8.0;

/// `count` standard normal draws.
pub(crate) fn normal_noise(count: usize, rng: &mut Rng) -> Vec<f32> {
    (0..count).map(|_| rng.sample(StandardNormal)).collect()
}

/// One distribution for each row.
pub(crate) struct Gaussian {
    mean: Matrix,
    log_variance: Matrix,
}

impl Gaussian {
    /// A row of `outputs` holds the means and then the log-variances.
    pub(crate) fn new(outputs: Matrix) -> Self {
        let width = outputs.dims()[1] / 2;
        Self {
            mean: outputs.clone().narrow(1, 0, width),
            log_variance: outputs.narrow(1, width, width).clamp(-LOG_VARIANCE, LOG_VARIANCE),
        }
    }

    /// The mean and the variance.
    pub(crate) fn moments(&self) -> [Matrix; 2] {
        [self.mean.clone(), self.log_variance.clone().exp()]
    }

    /// `mean + deviation · noise`, which gradients pass through.
    pub(crate) fn draw(&self, noise: &[f32]) -> Matrix {
        let noise = matrix(noise.to_vec(), self.mean.dims()[1], &self.mean.device());
        self.mean.clone() + (self.log_variance.clone() * 0.5).exp() * noise
    }

    /// `-log p(x)`, as a column.
    pub(crate) fn surprise(&self, x: Matrix) -> Matrix {
        let scaled = (self.mean.clone() - x).square() * self.log_variance.clone().neg().exp();
        ((scaled + self.log_variance.clone()) * 0.5 + LOG_ROOT_TAU).sum_dim(1)
    }

    /// `KL(self ‖ other)`, as a column.
    pub(crate) fn divergence_from(&self, other: &Self) -> Matrix {
        let log_ratio = self.log_variance.clone() - other.log_variance.clone();
        let gap = (self.mean.clone() - other.mean.clone()).square();
        let scaled = gap * other.log_variance.clone().neg().exp();
        ((log_ratio.clone().exp() - log_ratio + scaled - 1.0) * 0.5).sum_dim(1)
    }
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;
    use halflight_envs::rng;

    use super::*;
    use crate::nn::scalar;

    #[test]
    fn the_divergence_is_the_mean_log_ratio_of_draws() {
        let rows = 100_000;
        let of = |row: [f32; 4]| Gaussian::new(matrix(row.repeat(rows), 4, &Device::flex()));
        let (q, p) = (of([0.5, -1.0, -1.0, 0.3]), of([0.0, 0.4, 0.6, -0.2]));
        let x = q.draw(&normal_noise(2 * rows, &mut rng::seeded(0)));
        let sampled = scalar(&(p.surprise(x.clone()) - q.surprise(x)).mean());
        let exact = scalar(&q.divergence_from(&p).mean());
        assert!((sampled - exact).abs() < 0.03 && exact > 1.0, "{sampled} and {exact}");
    }
}

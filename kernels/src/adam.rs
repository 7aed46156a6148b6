//! The Adam step (Kingma and Ba).

use crate::{Isa, math::dot};

/// The decay of the first moment.
pub const BETA_1: f32 = 0.9;
/// The decay of the second moment.
pub const BETA_2: f32 = 0.999;

/// The scalars of one step, which all parameters share.
#[derive(Clone, Copy, Debug)]
pub struct AdamStep {
    /// Multiplies the gradient first; below 1 when the global norm is clipped.
    pub gradient_scale: f32,
    /// The weight of the L2 penalty's gradient.
    pub weight_decay: f32,
    /// The learning rate over the first moment's bias correction.
    pub step_size: f32,
    /// One over the second moment's bias correction.
    pub variance_scale: f32,
    /// Added to the root of the second moment.
    pub epsilon: f32,
}

impl AdamStep {
    /// Updates one parameter array and its two moments in place.
    pub fn apply(self, values: &mut [f32], gradient: &[f32], mean: &mut [f32], square: &mut [f32]) {
        // The moments of an unused weight decay into denormals, which some CPUs handle very slowly.
        let flush = |value: f32| if value.abs() < 1e-30 { 0.0 } else { value };
        Isa::current().vectorize(
            #[inline(always)]
            |_| {
                let moments = mean.iter_mut().zip(square);
                for ((value, gradient), (mean, square)) in
                    values.iter_mut().zip(gradient).zip(moments)
                {
                    let gradient = self.gradient_scale * gradient + self.weight_decay * *value;
                    *mean = flush(BETA_1 * *mean + (1.0 - BETA_1) * gradient);
                    *square = flush(BETA_2 * *square + (1.0 - BETA_2) * gradient * gradient);
                    let spread = (*square * self.variance_scale).sqrt() + self.epsilon;
                    *value -= self.step_size * *mean / spread;
                }
            },
        );
    }
}

/// The sum of the squares of `values`.
pub fn squared_norm(values: &[f32]) -> f64 {
    Isa::current().vectorize(
        #[inline(always)]
        |_| {
            let mut sum = 0.0;
            for chunk in values.chunks(256) {
                sum += f64::from(dot(chunk, chunk));
            }
            sum
        },
    )
}

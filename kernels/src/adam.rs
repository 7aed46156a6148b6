//! The Adam step (Kingma and Ba).

use crate::{
    Isa,
    parallel::{CHUNK, map_chunks},
};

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
    /// Updates parameter arrays in place. Each comes with its two moments, and then its gradient.
    pub fn apply_all(self, arrays: Vec<([&mut [f32]; 3], &[f32])>) {
        let floats = arrays.iter().map(|(_, gradient)| gradient.len()).sum();
        let chunks = arrays.into_iter().flat_map(|(state, gradient)| {
            let [values, mean, square] = state.map(|of| of.chunks_mut(CHUNK));
            values.zip(gradient.chunks(CHUNK)).zip(mean.zip(square))
        });
        map_chunks(floats, chunks, |((values, gradient), (mean, square))| {
            self.apply(values, gradient, mean, square);
        });
    }

    /// The same for one array, on this thread.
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

/// The sum of the squares of all values of `arrays`.
pub fn squared_norm(arrays: &[&[f32]]) -> f64 {
    // Enough sums side by side that none waits on itself.
    const LANES: usize = 64;
    let floats = arrays.iter().map(|array| array.len()).sum::<usize>();
    let chunks = arrays.iter().flat_map(|array| array.chunks(CHUNK));
    // It is several times cheaper than a step, so it needs more floats to be worth sharing.
    let sums = map_chunks(floats / 4, chunks, |chunk| {
        Isa::current().vectorize(
            #[inline(always)]
            |_| {
                let ((whole, rest), mut sums) = (chunk.as_chunks::<LANES>(), [0.0f32; LANES]);
                for values in whole {
                    for lane in 0..LANES {
                        sums[lane] += values[lane] * values[lane];
                    }
                }
                for (sum, value) in sums.iter_mut().zip(rest) {
                    *sum += value * value;
                }
                sums.iter().map(|&sum| f64::from(sum)).sum::<f64>()
            },
        )
    });
    sums.iter().sum()
}

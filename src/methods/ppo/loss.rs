//! PPO's loss. It takes the policy's distribution and the critic's values, so a method that gives
//! either an extra input, or adds a term, can reuse it.

use burn::tensor::Tensor;

use super::{config::Config, rollout::Minibatch};
use crate::{
    agent::Metrics,
    nn::{Distribution, Matrix, column, ops, scalar, values},
};

/// The clipped surrogate (Eq. 7), the value error and the entropy bonus (Eq. 9), to be minimised.
pub(super) fn loss(
    policy: &Distribution,
    estimates: Matrix,
    batch: &Minibatch,
    (config, progress): (&Config, f64),
    metrics: &mut Metrics,
) -> Tensor<1> {
    let (device, steps) = (estimates.device(), batch.log_probabilities.len());
    let (clip, advantages) =
        (config.clip.at(progress) as f32, standardised(&batch.estimates.advantages));
    let old = column(batch.log_probabilities.iter().copied(), &device);
    let ratio = (policy.log_probability(&batch.drawn) - old).exp();

    // Where the clipped term is the smaller one it is a constant, so only the rest has a gradient.
    let ratios = values(&ratio);
    let clipped = |ratio: f32, advantage: f32| ratio.clamp(1.0 - clip, 1.0 + clip) * advantage;
    let pairs = || ratios.iter().copied().zip(advantages.iter().copied());
    let slopes = pairs().map(|(r, a)| if clipped(r, a) < r * a { 0.0 } else { -a / steps as f32 });
    let surrogate = (ratio * column(slopes, &device)).sum();

    let returns = column(batch.estimates.returns.iter().copied(), &device);
    let value_loss = ops::squared_error(estimates, returns, &vec![1.0 / steps as f32; steps]);
    let entropy = policy.entropy().mean();

    let mean = |term: &dyn Fn(f32, f32) -> f32| {
        f64::from(pairs().map(|(r, a)| term(r, a)).sum::<f32>()) / steps as f64
    };
    metrics.record("loss/policy", mean(&|r, a| -clipped(r, a).min(r * a)));
    metrics.record("loss/value", scalar(&value_loss));
    metrics.record("train/entropy", scalar(&entropy));
    metrics.record("train/clip_fraction", mean(&|r, _| ((r - 1.0).abs() > clip).into()));
    metrics.record("train/kl", mean(&|r, _| r - 1.0 - r.max(f32::MIN_POSITIVE).ln()));
    surrogate + value_loss * config.value_weight - entropy * config.entropy_weight.at(progress)
}

/// Zero mean and unit deviation. A single value has neither, and stays as it is.
fn standardised(values: &[f32]) -> Vec<f32> {
    if values.len() == 1 {
        return values.to_vec();
    }
    let mean = values.iter().sum::<f32>() / values.len() as f32;
    let variance =
        values.iter().map(|value| (value - mean).powi(2)).sum::<f32>() / values.len() as f32;
    values.iter().map(|value| (value - mean) / (variance.sqrt() + 1e-8)).collect()
}

//! Losses of a policy.

use burn::tensor::Tensor;

use super::weighted_sum;
use crate::nn::Distribution;

/// PPO's `-min(r A, clip(r, 1 - ε, 1 + ε) A)` for probability ratios `r`: Eq. 7 of Schulman et al.,
/// "Proximal Policy Optimization Algorithms".
pub fn clipped_surrogate(
    ratio: Tensor<2>,
    advantages: Tensor<2>,
    clip: f64,
    weights: Tensor<2>,
) -> Tensor<1> {
    let clipped = ratio.clone().clamp(1.0 - clip, 1.0 + clip) * advantages.clone();
    weighted_sum((ratio * advantages).min_pair(clipped), weights).neg()
}

/// `-log π(a)` of coded `actions`. With advantages in the `weights` it is the policy gradient's loss.
pub fn negative_log_likelihood(
    policy: &Distribution,
    actions: Tensor<2>,
    weights: Tensor<2>,
) -> Tensor<1> {
    weighted_sum(policy.log_probability(actions), weights).neg()
}

/// A column with zero mean and unit deviation. A single value has neither, and stays as it is.
pub fn standardised(column: Tensor<2>) -> Tensor<2> {
    let rows = column.dims()[0];
    if rows == 1 {
        return column;
    }
    let row: Tensor<2> = column.reshape([1, rows]);
    let centred = row.clone() - row.mean_dim(1);
    (centred.clone() / (centred.square().mean_dim(1).sqrt() + 1e-8)).reshape([rows, 1])
}

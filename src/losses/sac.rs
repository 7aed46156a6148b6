//! The terms of Haarnoja et al., "Soft Actor-Critic Algorithms and Applications".

use burn::tensor::Tensor;

use super::{squared_error, weighted_sum};
use crate::nn::{Expectation, Mask};

/// `E[min Q] + temperature · entropy`, as a column (Eq. 3). The actor maximises it (Eq. 7). The
/// `temperature` has one element, and no gradient.
pub fn soft_value(expected: &Expectation, temperature: &Tensor<2>) -> Tensor<2> {
    expected.value.clone() + expected.entropy.clone() * temperature.clone()
}

/// The mean of two critics' squared errors (Eq. 5).
pub fn twin_error(estimates: [Tensor<2>; 2], targets: Tensor<2>, weights: Tensor<2>) -> Tensor<1> {
    let [first, second] = estimates.map(|q| squared_error(q, targets.clone(), weights.clone()));
    (first + second) * 0.5
}

/// Lowers the temperature while the `entropy` is above its `target`, and raises it below (Eq. 18).
pub fn temperature_loss(
    log_temperature: Tensor<2>,
    entropy: Tensor<1>,
    target: Tensor<1>,
) -> Tensor<1> {
    log_temperature.sum() * (entropy.without_autodiff() - target)
}

/// `-τ Σ π* log π` for `π* ∝ exp(scores / τ)` over discrete actions.
///
/// With action values as `scores` it has the same minimum as the actor's loss. Unlike that, it still
/// has a gradient where the actor is sure and wrong, which a fixed data set would never unsettle.
pub fn improved_policy_loss(
    log_probabilities: Tensor<2>,
    (scores, mask): (Tensor<2>, &Mask),
    temperature: &Tensor<2>,
    weights: Tensor<2>,
) -> Tensor<1> {
    let best = mask.log_softmax(scores.without_autodiff() / temperature.clone()).exp();
    weighted_sum((best * log_probabilities).sum_dim(1) * temperature.clone(), weights).neg()
}

//! Losses, as pure functions of tensors.
//!
//! Each argument has one row for each step. `weights` is a column with each step's share of the
//! loss, as a [`Batch`](crate::experience::Batch) and a [`Minibatch`](crate::experience::Minibatch)
//! have it. A loss is a tensor of one element, to be minimised.
//!
//! ```
//! use halflight::{burn::tensor::Device, losses, nn::{column, values}};
//!
//! let [ratio, advantages, weights] =
//!     [[1.5, 0.9], [2.0, -1.0], [0.5, 0.5]].map(|of| column(of, &Device::flex()));
//! let loss = losses::clipped_surrogate(ratio, advantages, 0.2, weights);
//! assert!((values(&loss)[0] + (1.2 * 2.0 - 0.9) / 2.0).abs() < 1e-6);
//! ```

mod ais;
mod cql;
mod policy_gradient;
mod sac;
mod td;
#[cfg(test)]
mod tests;
mod variational;

use burn::tensor::Tensor;

use crate::nn::{filled, ops};

pub(crate) use self::ais::Representation;
pub use self::{
    ais::{AisConfig, AisHeads},
    cql::{cql_discrete, cql_sampled},
    policy_gradient::{clipped_surrogate, negative_log_likelihood, standardised},
    sac::{improved_policy_loss, soft_value, temperature_loss, twin_error},
    td::{double_q_value, greedy_value, shortfall},
    variational::{bernoulli_cross_entropy, categorical_kl, gaussian_kl, negative_elbo},
};

/// `Σ weight · entry` over the rows of a column.
pub fn weighted_sum(of: Tensor<2>, weights: Tensor<2>) -> Tensor<1> {
    (of * weights).sum()
}

/// `Σ weight |prediction - target|²`. Only the prediction gets a gradient, so with a bootstrapped
/// target this is the TD loss.
pub fn squared_error(prediction: Tensor<2>, target: Tensor<2>, weights: Tensor<2>) -> Tensor<1> {
    ops::squared_error(prediction, target, weights)
}

/// The same as a plain mean over all elements.
pub fn mean_squared_error(prediction: Tensor<2>, target: Tensor<2>) -> Tensor<1> {
    let [rows, width] = prediction.dims();
    let weights = filled([rows, 1], 1.0 / (rows * width) as f32, &prediction.device());
    squared_error(prediction, target, weights)
}

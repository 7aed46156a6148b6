//! The penalty of Kumar et al., "Conservative Q-Learning for Offline Reinforcement Learning":
//! `log Σ_a exp Q(z, a) - Q(z, a_data)`.

use burn::tensor::Tensor;

use super::weighted_sum;
use crate::nn::{Mask, ops, pick_columns};

/// The penalty for the values `q` of all discrete actions, and the data's coded `actions`.
pub fn cql_discrete(
    q: Tensor<2>,
    actions: Tensor<2>,
    mask: &Mask,
    weights: Tensor<2>,
) -> Tensor<1> {
    weighted_sum(pick_columns(mask.log_softmax(q), actions), weights).neg()
}

/// The penalty with its sum estimated by importance sampling. `drawn` and `log_densities` have a
/// column for each drawn action, and `taken` is the value of the data's.
pub fn cql_sampled(
    drawn: Tensor<2>,
    log_densities: Tensor<2>,
    taken: Tensor<2>,
    weights: Tensor<2>,
) -> Tensor<1> {
    let draws = drawn.dims()[1];
    let terms = drawn - (log_densities + (draws as f32).ln());
    let log_sum = terms.clone() - ops::log_softmax(terms, &[draws]);
    weighted_sum(log_sum.narrow(1, 0, 1) - taken, weights)
}

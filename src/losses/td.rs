//! The values that temporal-difference targets bootstrap from. Each is a column without a gradient.
//!
//! An action of several choices is worth the sum of its options' values, as in Sunehag et al.,
//! "Value-Decomposition Networks For Cooperative Multi-Agent Learning".

use burn::tensor::Tensor;

use crate::nn::{Mask, pick_columns};

/// `max Q(z, a)` over the allowed actions.
pub fn greedy_value(q: Tensor<2>, mask: &Mask) -> Tensor<2> {
    double_q_value(q.clone(), q, mask)
}

/// The `target` network's value of the allowed action that the `online` one prefers (van Hasselt et
/// al., "Deep Reinforcement Learning with Double Q-learning").
pub fn double_q_value(online: Tensor<2>, target: Tensor<2>, mask: &Mask) -> Tensor<2> {
    target.without_autodiff().gather(1, mask.best(online.without_autodiff())).sum_dim(1)
}

/// `max Q(z, ·) - Q(z, a)` for coded `actions`. Advantage learning takes a share of it from each
/// target (Bellemare et al., "Increasing the Action Gap").
pub fn shortfall(q: Tensor<2>, actions: Tensor<2>, mask: &Mask) -> Tensor<2> {
    greedy_value(q.clone(), mask) - pick_columns(q.without_autodiff(), actions)
}

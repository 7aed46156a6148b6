//! Divergences, and the evidence lower bound.

use burn::tensor::Tensor;

use crate::nn::{Gaussian, ops, values};

/// `KL(q ‖ p)`, as a column.
pub fn gaussian_kl(q: &Gaussian, p: &Gaussian) -> Tensor<2> {
    let log_ratio = q.log_variance.clone() - p.log_variance.clone();
    let gap = (q.mean.clone() - p.mean.clone()).square();
    let scaled = gap * p.log_variance.clone().neg().exp();
    ((log_ratio.clone().exp() - log_ratio + scaled - 1.0) * 0.5).sum_dim(1)
}

/// `KL(q ‖ p)` from rows of log-probabilities, as a column.
pub fn categorical_kl(log_q: Tensor<2>, log_p: Tensor<2>) -> Tensor<2> {
    (log_q.clone().exp() * (log_q - log_p)).sum_dim(1)
}

/// The cross-entropy of `counts` Bernoulli draws, `hits` of them ones, under each of the `logits`.
/// All three have one shape, which the result has too.
pub fn bernoulli_cross_entropy(logits: Tensor<2>, hits: Tensor<2>, counts: Tensor<2>) -> Tensor<2> {
    ops::logistic_loss(logits, values(&hits), values(&counts))
}

/// `reconstruction + β KL`. With `β` = 1 and a negative log-likelihood it is minus the evidence lower
/// bound of Kingma and Welling, "Auto-Encoding Variational Bayes".
pub fn negative_elbo(reconstruction: Tensor<1>, kl: Tensor<1>, kl_weight: f64) -> Tensor<1> {
    reconstruction + kl * kl_weight
}

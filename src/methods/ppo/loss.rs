//! PPO's loss.

use burn::tensor::Tensor;

use crate::{agent::Metrics, experience::Minibatch, losses, nn::Distribution};

/// The weights of the loss at one point of the run.
#[derive(Clone, Copy)]
pub(crate) struct Objective {
    pub(super) clip: f64,
    pub(super) value_weight: f64,
    pub(super) entropy_weight: f64,
    pub(super) barrier_weight: f64,
}

impl Objective {
    /// Eq. 9: the clipped surrogate, the value error and the entropy bonus.
    pub(crate) fn loss(
        self,
        policy: &Distribution,
        values: Tensor<2>,
        batch: &Minibatch,
        metrics: &mut Metrics,
    ) -> Tensor<1> {
        let log_ratio =
            policy.log_probability(batch.actions.clone()) - batch.log_probabilities.clone();
        let (ratio, advantages) =
            (log_ratio.clone().exp(), losses::standardised(batch.advantages.clone()));
        let surrogate =
            losses::clipped_surrogate(ratio.clone(), advantages, self.clip, batch.weights.clone());
        let value_loss =
            losses::squared_error(values, batch.returns.clone(), batch.weights.clone());
        let entropy = policy.entropy().mean();

        let change = ratio.without_autodiff() - 1.0;
        metrics.record_tensor("loss/policy", &surrogate);
        metrics.record_tensor("loss/value", &value_loss);
        metrics.record_tensor("train/entropy", &entropy);
        metrics.record_tensor(
            "train/clip_fraction",
            &change.clone().abs().greater_elem(self.clip).float().mean(),
        );
        metrics.record_tensor("train/kl", &(change - log_ratio.without_autodiff()).mean());
        let loss = surrogate + value_loss * self.value_weight - entropy * self.entropy_weight;
        let barrier = (self.barrier_weight > 0.0).then(|| policy.log_barrier()).flatten();
        barrier.into_iter().fold(loss, |loss, barrier| loss + barrier * self.barrier_weight)
    }
}

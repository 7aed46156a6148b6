//! PPO's loss.

use burn::tensor::Tensor;
use halflight_kernels::ppo;

use crate::{
    agent::Metrics,
    experience::Minibatch,
    nn::{Distribution, ops},
};

/// The weights of the loss at one point of the run.
#[derive(Clone, Copy)]
pub(crate) struct Objective {
    pub(super) clip: f64,
    pub(super) value_weight: f64,
    pub(super) entropy_weight: f64,
    pub(super) barrier_weight: f64,
}

impl Objective {
    /// Eq. 9: the clipped surrogate, the value error and the entropy bonus. The advantages of `batch`
    /// are standardised already.
    pub(crate) fn loss(
        self,
        policy: &Distribution,
        values: Tensor<2>,
        batch: &Minibatch,
        metrics: &mut Metrics,
    ) -> Tensor<1> {
        let [clip, value_weight, entropy_weight] =
            [self.clip, self.value_weight, self.entropy_weight].map(|of| of as f32);
        let (loss, terms) = ops::ppo_loss(
            [policy.log_probability(batch.actions.clone()), values, policy.entropy()],
            [&batch.log_probabilities, &batch.advantages, &batch.returns].map(Tensor::clone),
            ppo::Objective { clip, value_weight, entropy_weight },
        );
        let names =
            ["loss/policy", "loss/value", "train/entropy", "train/clip_fraction", "train/kl"];
        metrics.record_each(&names, &terms);
        let barrier = (self.barrier_weight > 0.0).then(|| policy.log_barrier()).flatten();
        barrier.into_iter().fold(loss, |loss, barrier| loss + barrier * self.barrier_weight)
    }
}

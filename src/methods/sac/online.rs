//! SAC's losses.

use burn::tensor::Tensor;
use halflight_envs::rng::Rng;

use super::{Heads, Losses, Objective, Summaries, Update};
use crate::{agent::Metrics, losses};

pub(super) struct Soft;

impl Objective for Soft {
    fn losses(
        &self,
        update: &Update,
        heads: &Heads,
        (now, targets): (Summaries, Tensor<2>),
        rng: &mut Rng,
        _: &mut Metrics,
    ) -> Losses {
        let (batch, temperature) = (update.batch, &update.temperature);

        // Eq. 5.
        let estimates = heads.critics.of_actions(now.critic.clone(), batch.actions.clone());
        let critic = losses::twin_error(estimates.clone(), targets.clone(), batch.weights.clone());

        // Eq. 7.
        let (expected, _) = update.expect_now(heads.actor, &now, rng);
        let actor = -losses::weighted_sum(
            losses::soft_value(&expected, temperature),
            batch.weights.clone(),
        );

        let [estimates, _] = estimates;
        Losses { critic, actor, others: Vec::new(), entropy: expected.entropy, estimates, targets }
    }
}

//! SAC on a data set, with the penalty of Kumar et al., "Conservative Q-Learning for Offline
//! Reinforcement Learning".

use burn::tensor::Tensor;
use halflight_envs::{Result, rng::Rng};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{Config, Heads, Losses, Objective, Summaries, Update};
use crate::{
    agent::{Metrics, Settings, Setup, settings::in_range},
    losses,
    nn::{Critics, Distribution, EncoderConfig, column, matrix},
};

/// The real actions that stand in for all others in the penalty.
const DRAWS: usize = 10;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Cql {
    /// The weight of CQL's penalty on actions that a data set lacks.
    conservative: f64,
}

impl Objective for Cql {
    fn losses(
        &self,
        update: &Update,
        heads: &Heads,
        (now, targets): (Summaries, Tensor<2>),
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Losses {
        let (batch, temperature) = (update.batch, &update.temperature);

        let estimates = heads.critics.of_actions(now.critic.clone(), batch.actions.clone());
        let critic = losses::twin_error(estimates.clone(), targets.clone(), batch.weights.clone());

        let (expected, policy) = update.expect_now(heads.actor, &now, rng);
        let weights = batch.weights.clone();
        let actor = match policy.log_probabilities.clone().zip(expected.action_values.clone()) {
            Some((logs, q)) => {
                losses::improved_policy_loss(logs, (q, &batch.mask), temperature, weights)
            }
            None => -losses::weighted_sum(losses::soft_value(&expected, temperature), weights),
        };

        let penalty =
            self.penalty(update, (heads.critics, now.critic), (&estimates, &policy), rng, metrics);
        let [estimates, _] = estimates;
        Losses {
            critic,
            actor,
            others: Vec::from_iter(penalty),
            entropy: expected.entropy,
            estimates,
            targets,
        }
    }
}

impl Cql {
    pub(super) fn resolve(settings: &mut Settings) -> Result<Self> {
        settings
            .part(Self::default(), |of| in_range("agent.conservative", of.conservative, 0.0..=1e4))
    }

    /// Refuses a batch whose drawn actions are more than the device's buffers hold.
    pub(super) fn require_room(
        self,
        config: &Config,
        encoder: &EncoderConfig,
        setup: &Setup,
    ) -> Result<()> {
        let (key, rows) = config.sampling().batch(setup);
        let draws = if self.conservative > 0.0 && setup.has_real_actions() { DRAWS } else { 1 };
        let summary = encoder.memory.size.or(encoder.embedding.last().copied());
        let inputs =
            summary.unwrap_or(setup.spec.observations.width()) + setup.spec.actions.width();
        setup.heads_fit((key, draws * rows), inputs, &config.hidden)
    }

    /// Eq. 4, weighted, as the mean of the twins. Over real actions its sum is sampled, half from
    /// `policy` and half uniformly.
    pub(super) fn penalty(
        self,
        Update { batch, inputs, .. }: &Update,
        (critics, z): (&Critics, Tensor<2>),
        (estimates, policy): (&[Tensor<2>; 2], &Distribution),
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Option<Tensor<1>> {
        if self.conservative == 0.0 {
            return None;
        }
        let (rows, reals, weights) =
            (z.dims()[0], inputs.actions.reals(), || batch.weights.clone());
        let [first, second] = if reals == 0 {
            critics
                .both(z)
                .map(|q| losses::cql_discrete(q, batch.actions.clone(), &batch.mask, weights()))
        } else {
            let draw = |draw| match (draw % 2 == 0).then(|| policy.squashed(rng)).flatten() {
                Some((action, density)) => (action.without_autodiff(), density.without_autodiff()),
                None => {
                    let uniform = (0..rows * reals).map(|_| rng.random_range(-1.0..1.0)).collect();
                    let density = vec![reals as f32 * 0.5f32.ln(); rows];
                    (matrix(uniform, reals, &inputs.device), column(density, &inputs.device))
                }
            };
            let (actions, log_densities): (Vec<_>, Vec<_>) = (0..DRAWS).map(draw).unzip();
            let drawn = critics.of_actions(Tensor::cat(vec![z; DRAWS], 0), Tensor::cat(actions, 0));
            [0, 1].map(|twin| {
                let drawn = drawn[twin].clone().reshape([DRAWS, rows]).transpose();
                losses::cql_sampled(
                    drawn,
                    Tensor::cat(log_densities.clone(), 1),
                    estimates[twin].clone(),
                    weights(),
                )
            })
        };
        let gap = (first + second) * 0.5;
        metrics.record_tensor("loss/conservative", &gap);
        Some(gap * self.conservative)
    }
}

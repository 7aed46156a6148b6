//! The approximate information state (AIS) losses of Seyedsalehi et al.: a good memory predicts the
//! reward and the next observation.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Metrics,
        settings::{positive, widths},
        within,
    },
    nn::{Init, Inputs, Matrix, Mlp, column, matrix, ops, scalar},
};

/// The `agent.ais` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct AisConfig {
    /// λ: the reward's share of the loss. The next observation has the rest.
    reward_share: f64,
    /// Multiplies the whole loss.
    weight: f64,
    /// The hidden layers of each head.
    hidden: Vec<usize>,
}

impl Default for AisConfig {
    fn default() -> Self {
        Self { reward_share: 0.5, weight: 1.0, hidden: vec![32] }
    }
}

impl AisConfig {
    pub(super) fn validate(&self) -> Result<()> {
        within("agent.ais.reward_share", self.reward_share, 0.0..=1.0)?;
        positive("agent.ais.weight", self.weight)?;
        widths("agent.ais.hidden", &self.hidden)
    }
}

/// What was done at some steps and what came of it, with one row for each step.
#[derive(Default)]
pub(crate) struct Outcomes {
    /// Coded actions.
    pub(super) actions: Vec<f32>,
    pub(super) rewards: Vec<f32>,
    /// The features of the next observations.
    pub(super) next: Vec<f32>,
    pub(super) terminated: Vec<bool>,
}

/// The heads `r(z, a)` and `M(z, a)`.
#[derive(Module, Debug)]
pub(super) struct AisHeads {
    reward: Mlp,
    observation: Mlp,
    /// Whether `M` is a distribution over the observation symbols and "the episode ended".
    symbols: bool,
    reward_factor: f64,
    observation_factor: f64,
}

impl AisHeads {
    pub(super) fn new(
        config: &AisConfig,
        summary: usize,
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let (width, symbols) = (summary + inputs.actions.width(), inputs.features.is_symbol());
        let predicted = inputs.features.width() + usize::from(symbols);
        // Summed over an image's pixels, the error would drown the reward's.
        let terms = if inputs.features.images().is_empty() { 1.0 } else { predicted as f64 };
        Self {
            reward: init.head(width, &config.hidden, 1, 1.0),
            observation: init.head(width, &config.hidden, predicted, 1.0),
            symbols,
            reward_factor: config.weight * config.reward_share,
            observation_factor: config.weight * (1.0 - config.reward_share) / terms,
        }
    }

    /// The expected reward and next observation after coded `actions`.
    pub(super) fn predict(&self, z: Matrix, actions: &[f32]) -> (Matrix, Matrix) {
        let actions = matrix(actions.to_vec(), actions.len() / z.dims()[0], &z.device());
        let pair = ops::join([z, actions]);
        let (reward, next) = (self.reward.forward(pair.clone()), self.observation.forward(pair));
        let width = next.dims()[1];
        (reward, if self.symbols { ops::log_softmax(next, &[width]).exp() } else { next })
    }

    /// `Σ weight (λ (R - r)² + (1 - λ) |M - Y'|²)`. The paper's `(M - 2Y')ᵀM` differs by a constant.
    pub(super) fn loss(
        &self,
        z: Matrix,
        seen: &Outcomes,
        weights: &[f32],
        metrics: &mut Metrics,
    ) -> Tensor<1> {
        let (device, width) = (z.device(), seen.next.len() / weights.len());
        let (reward, next) = self.predict(z, &seen.actions);
        let (mut targets, mut known) = (Vec::with_capacity(seen.next.len()), weights.to_vec());
        for (step, (features, &terminated)) in
            seen.next.chunks(width).zip(&seen.terminated).enumerate()
        {
            if self.symbols {
                targets
                    .extend(features.iter().map(|&one_hot| if terminated { 0.0 } else { one_hot }));
                targets.push(terminated.into());
            } else {
                targets.extend_from_slice(features);
                known[step] *= f32::from(!terminated);
            }
        }
        let rewards = column(seen.rewards.iter().copied(), &device);
        let reward_loss = ops::squared_error(reward, rewards, weights);
        let targets = matrix(targets, next.dims()[1], &device);
        let observation_loss = ops::squared_error(next, targets, &known);
        metrics.record("loss/reward", scalar(&reward_loss));
        metrics.record("loss/observation", scalar(&observation_loss));
        reward_loss * self.reward_factor + observation_loss * self.observation_factor
    }
}

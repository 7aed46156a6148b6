//! The approximate information state (AIS) losses of Seyedsalehi et al.: a good memory predicts the
//! reward and the next observation.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use super::squared_error;
use crate::{
    agent::{
        Metrics,
        settings::{in_range, positive, widths},
    },
    experience::{Batch, Outcomes},
    nn::{Encoder, EncoderConfig, Init, Inputs, Mlp, Sharding, ops},
};

/// The `agent.ais` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AisConfig {
    /// λ: the reward's share of the loss. The next observation has the rest.
    reward_share: f64,
    /// Multiplies the whole loss.
    weight: f64,
    /// The hidden layers of each head.
    hidden: Vec<usize>,
    /// Whether each error is divided by the mean square of what it predicts, so that neither the
    /// unit of reward nor the number of features matters.
    relative: bool,
}

impl Default for AisConfig {
    fn default() -> Self {
        Self { reward_share: 0.5, weight: 1.0, hidden: vec![32], relative: false }
    }
}

impl AisConfig {
    pub(crate) fn relative() -> Self {
        Self { relative: true, ..Self::default() }
    }

    /// The pieces that a replayed batch of `sequences` may be cut into, with or without these losses.
    pub(crate) fn pieces(ais: Option<&Self>, sequences: usize) -> usize {
        if ais.is_some_and(|ais| ais.relative) { 1 } else { sequences }
    }

    /// Refuses values that are out of range.
    pub fn validate(&self) -> Result<()> {
        in_range("agent.ais.reward_share", self.reward_share, 0.0..=1.0)?;
        positive("agent.ais.weight", self.weight)?;
        widths("agent.ais.hidden", &self.hidden)
    }
}

/// The heads `r(z, a)` and `M(z, a)`, which predict the reward and the next observation.
#[derive(Module, Debug)]
pub struct AisHeads {
    reward: Mlp,
    observation: Mlp,
    /// Whether `M` is a distribution over the observation symbols and "the episode ended".
    symbols: bool,
    relative: bool,
    reward_factor: f64,
    observation_factor: f64,
}

impl AisHeads {
    /// For a summary of `summary` floats.
    pub fn new(config: &AisConfig, summary: usize, inputs: &Inputs, init: &mut Init) -> Self {
        let (width, symbols) = (summary + inputs.actions.width(), inputs.features.is_symbol());
        let predicted = inputs.features.width() + usize::from(symbols);
        // Summed over an image's pixels, the error would drown the reward's.
        let terms = if inputs.features.images().is_empty() || config.relative {
            1.0
        } else {
            predicted as f64
        };
        Self {
            reward: init.head(width, &config.hidden, 1, 1.0),
            observation: init.head(width, &config.hidden, predicted, 1.0),
            symbols,
            relative: config.relative,
            reward_factor: config.weight * config.reward_share,
            observation_factor: config.weight * (1.0 - config.reward_share) / terms,
        }
    }

    /// The expected reward and next observation after coded `actions`.
    pub fn predict(&self, z: Tensor<2>, actions: Tensor<2>) -> (Tensor<2>, Tensor<2>) {
        let pair = ops::join([z, actions]);
        let (reward, next) = (self.reward.forward(pair.clone()), self.observation.forward(pair));
        let width = next.dims()[1];
        (reward, if self.symbols { ops::log_softmax(next, &[width]).exp() } else { next })
    }

    /// `Σ weight (λ (R - r)² + (1 - λ) |M - Y'|²)`. The paper's `(M - 2Y')ᵀM` differs by a constant.
    /// It records the two errors as `loss/reward` and `loss/observation`.
    pub fn loss(
        &self,
        z: Tensor<2>,
        seen: &Outcomes,
        weights: Tensor<2>,
        metrics: &mut Metrics,
    ) -> Tensor<1> {
        let (reward, next) = self.predict(z, seen.actions.clone());
        let goes_on = 1.0 - seen.terminated.clone();
        // What follows an episode's end is a symbol of its own, or else unknown.
        let (targets, known) = match self.symbols {
            true => {
                (ops::join([seen.next.clone() * goes_on, seen.terminated.clone()]), weights.clone())
            }
            false => (seen.next.clone(), weights.clone() * goes_on),
        };
        let mut rewards = seen.rewards.clone();
        if self.relative {
            rewards = match seen.reward_size {
                Some(size) => rewards / (size + 1e-12),
                None => rewards.clone() / (rewards.square().mean().sqrt() + 1e-12).unsqueeze(),
            };
        }
        let known = if self.relative { known / targets.dims()[1] as f32 } else { known };
        let reward_loss = squared_error(reward, rewards, weights);
        let observation_loss = squared_error(next, targets, known);
        metrics.record_tensor("loss/reward", &reward_loss);
        metrics.record_tensor("loss/observation", &observation_loss);
        reward_loss * self.reward_factor + observation_loss * self.observation_factor
    }
}

/// The history encoder, with the AIS heads if they train it.
#[derive(Module, Debug)]
pub(crate) struct Representation {
    pub(crate) encoder: Encoder,
    pub(crate) ais: Option<AisHeads>,
}

impl Representation {
    pub(crate) fn new(
        config: &EncoderConfig,
        ais: Option<&AisConfig>,
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let encoder = Encoder::new(config, inputs, init);
        Self { ais: ais.map(|ais| AisHeads::new(ais, encoder.width(), inputs, init)), encoder }
    }

    /// How replayed batches are cut for the `network` that it is a part of.
    pub(crate) fn sharding(&self, network: &impl Module, inputs: &Inputs) -> Sharding {
        let sharding = Sharding::new(network, &self.encoder, &inputs.device);
        // A relative error needs the rewards of the whole batch, and a shard gathers only its own.
        if self.ais.as_ref().is_some_and(|ais| ais.relative) { sharding.whole() } else { sharding }
    }

    /// `loss`, and the AIS loss at the summaries `z` of `batch` if there are heads for it.
    pub(crate) fn with_ais(
        &self,
        loss: Tensor<1>,
        z: Tensor<2>,
        batch: &Batch,
        metrics: &mut Metrics,
    ) -> Tensor<1> {
        match self.ais.as_ref().zip(batch.outcomes.as_ref()) {
            Some((ais, outcomes)) => loss + ais.loss(z, outcomes, batch.weights.clone(), metrics),
            None => loss,
        }
    }
}

//! The networks, and the policy that reads one of them.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, rng::Rng};

use super::{
    config::{Config, Initialization},
    states::StateEncoder,
    vae::Vae,
};
use crate::nn::{ActionLayout, Distribution, Init, Mask, Mlp};

#[derive(Module, Debug)]
pub(super) struct Network {
    pub(super) vae: Option<Vae>,
    /// From a state and an action to the next state, without its variances.
    pub(super) transition: Mlp,
    /// `G(x, ·)`, the expected free energy of each action. Lower is better.
    pub(super) efe: Mlp,
    /// The logits of `q(a | x)`.
    pub(super) actor: Mlp,
}

impl Network {
    pub(super) fn new(
        config: &Config,
        encoder: &StateEncoder,
        actions: usize,
        init: &mut Init,
    ) -> Self {
        let vae = config.vae.0.as_ref().map(|vae| Vae::new(vae, encoder, init));
        let latent = vae.as_ref().map_or(0, |vae| vae.latent);
        let state = encoder.direct_width() + 2 * latent;
        let mut head = |inputs, outputs, gain| match config.initialization {
            Initialization::Xavier => init.head(inputs, &config.hidden, outputs, gain),
            Initialization::FanIn => init.fan_in_head(inputs, &config.hidden, outputs),
        };
        Self {
            vae,
            transition: head(state + actions, state - latent, 1.0),
            efe: head(state, actions, 0.1),
            // Small outputs make the first policy nearly uniform.
            actor: head(state, actions, 0.01),
        }
    }
}

pub(super) struct InferencePolicy {
    pub(super) encoder: StateEncoder,
    pub(super) layout: ActionLayout,
    pub(super) network: Network,
}

impl InferencePolicy {
    /// The state of each slot once it has `seen` one more observation, and its stack.
    pub(super) fn infer(&self, seen: &Observations, memory: &Memory) -> (Tensor<2>, Vec<Vec<f32>>) {
        let stacks = self.encoder.recall(memory, seen);
        (self.encoder.state(&stacks, self.network.vae.as_ref()).0, stacks)
    }

    fn mask(&self, allowed: &[bool]) -> Mask {
        Mask::new(allowed, self.layout.options(), &self.encoder.device)
    }

    /// `log softmax` of `logits` over the allowed actions.
    pub(super) fn log_probabilities(&self, logits: Tensor<2>, masks: &[bool]) -> Tensor<2> {
        let distribution = Distribution::new(&self.layout, logits, None, &self.mask(masks));
        distribution.log_probabilities.expect("the actions are discrete")
    }
}

impl Policy for InferencePolicy {
    fn memory_width(&self) -> usize {
        self.encoder.memory_width()
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let (state, stacks) = self.infer(&self.encoder.framed(seen), memory);
        self.encoder.remember(&stacks, memory);
        let policy = Distribution::new(
            &self.layout,
            self.network.actor.forward(state),
            None,
            &self.mask(&seen.masks),
        );
        self.layout.decode(&policy.draw(choice, rng).actions, actions);
        Ok(())
    }
}

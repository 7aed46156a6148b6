//! The actor-critic network, and the policy that reads its actor.

use burn::module::{Module, Param};
use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, rng::Rng};

use super::config::Config;
use crate::{
    methods::{
        ais::AisHeads,
        foresight::{ForesightConfig, Latent, Role},
    },
    nn::{ActionLayout, Distribution, Encoder, Init, Inputs, Matrix, Mlp},
    onnx::{Ports, Traced},
};

#[derive(Module, Debug)]
pub(super) struct Network {
    pub(super) encoder: Encoder,
    pub(super) latent: Latent,
    actor: Mlp,
    /// The same for every state.
    log_std: Option<Param<Matrix>>,
    /// `None` if the critic reads the actor's memory.
    pub(super) critic_encoder: Option<Encoder>,
    pub(super) critic: Mlp,
    pub(super) ais: Option<AisHeads>,
}

impl Network {
    pub(super) fn new(
        config: &Config,
        future: Option<&ForesightConfig>,
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let mut encoder =
            || Encoder::new(inputs.vision(init), &config.embedding, &config.memory, init);
        let (encoder, critic_encoder) = (encoder(), (!config.shared_memory).then(encoder));
        let (summary, reals) = (encoder.width(), inputs.actions.reals());
        let latent = Latent::new(future, Role::Actor, summary, inputs, init);
        Self {
            // Small outputs make the first policy nearly uniform.
            actor: init.head(
                summary + latent.width(),
                &config.hidden,
                inputs.actions.width(),
                0.01,
            ),
            log_std: (reals > 0).then(|| init.parameter(vec![-0.5; reals], reals)),
            critic: init.head(summary, &config.hidden, 1, 1.0),
            ais: config.ais.0.as_ref().map(|ais| AisHeads::new(ais, summary, inputs, init)),
            encoder,
            latent,
            critic_encoder,
        }
    }

    pub(super) fn distribution<'a>(
        &self,
        z: Matrix,
        layout: &'a ActionLayout,
        masks: &[bool],
    ) -> Distribution<'a> {
        Distribution::new(
            layout,
            self.actor.forward(z),
            self.log_std.as_ref().map(Param::val),
            masks,
        )
    }
}

pub(super) struct PpoPolicy {
    pub(super) inputs: Inputs,
    pub(super) network: Network,
}

impl PpoPolicy {
    /// Steps the memory with `rows` of inputs. Also returns the noise of the latent.
    pub(super) fn step(
        &self,
        rows: Vec<f32>,
        masks: &[bool],
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
    ) -> (Distribution<'_>, Vec<f32>) {
        let z = self.network.encoder.step(self.inputs.matrix(rows), memory);
        let noise = self.network.latent.acting_noise(&z, choice, rng);
        let z = self.network.latent.with_prior(z, &noise);
        (self.network.distribution(z, &self.inputs.actions, masks), noise)
    }

    pub(super) fn trace<'a>(&self, ports: Ports<'a>) -> Traced<'a> {
        let Network { encoder, latent, actor, .. } = &self.network;
        let (z, memory) = encoder.trace(self.inputs.trace(ports), ports.memory);
        self.inputs.actions.trace(actor.trace(latent.trace(z)), ports, memory)
    }
}

impl Policy for PpoPolicy {
    fn memory_width(&self) -> usize {
        self.network.encoder.state_width()
    }

    fn reads_rewards(&self) -> bool {
        self.inputs.previous_reward
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let (coded, _) =
            self.step(self.inputs.rows(seen), &seen.masks, memory, choice, rng).0.draw(choice, rng);
        self.inputs.actions.decode(&coded, actions);
        Ok(())
    }
}

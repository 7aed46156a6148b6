//! SAC's networks, and the policy that reads its actor.

use burn::module::{Module, Param};
use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, rng::Rng};

use super::config::Config;
use crate::{
    methods::{
        foresight::{ForesightConfig, Latent, Role},
        off_policy::{Actor, Critics, Representation},
    },
    nn::{ActionLayout, Distribution, Init, Inputs, Matrix},
    onnx::{Ports, Traced},
};

#[derive(Module, Debug)]
pub(super) struct Network {
    pub(super) judge: Judge,
    pub(super) player: Player,
    pub(super) log_temperature: Param<Matrix>,
}

/// All that the critics' loss trains.
#[derive(Module, Debug)]
pub(super) struct Judge {
    pub(super) representation: Representation,
    pub(super) latent: Latent,
    pub(super) critics: Critics,
}

/// All that the actor's loss trains.
#[derive(Module, Debug)]
pub(super) struct Player {
    pub(super) latent: Latent,
    pub(super) actor: Actor,
}

impl Network {
    pub(super) fn new(
        config: &Config,
        future: Option<&ForesightConfig>,
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let ais = config.ais.0.as_ref();
        let representation =
            Representation::new(inputs, &config.embedding, &config.memory, ais, init);
        let summary = representation.encoder.width();
        let [for_critics, for_actor] = [Role::Critic, Role::Actor]
            .map(|role| Latent::new(future, role, summary, inputs, init));
        let (width, layout) = (summary + for_actor.width(), &inputs.actions);
        let critics = Critics::new(width, &config.hidden, layout, init);
        Self {
            judge: Judge { representation, latent: for_critics, critics },
            player: Player {
                latent: for_actor,
                actor: Actor::new(width, &config.hidden, layout, init),
            },
            log_temperature: init.parameter(vec![config.temperature.ln() as f32], 1),
        }
    }
}

impl Player {
    /// The policy that sees only the present.
    pub(super) fn acting<'a>(
        &self,
        z: Matrix,
        layout: &'a ActionLayout,
        masks: &[bool],
        choice: ActionChoice,
        rng: &mut Rng,
    ) -> Distribution<'a> {
        let noise = self.latent.acting_noise(&z, choice, rng);
        self.actor.distribution(self.latent.with_prior(z, &noise), layout, masks)
    }
}

pub(super) struct SacPolicy {
    pub(super) inputs: Inputs,
    pub(super) network: Network,
}

impl SacPolicy {
    pub(super) fn trace<'a>(&self, ports: Ports<'a>) -> Traced<'a> {
        let (Network { judge, player, .. }, layout) = (&self.network, &self.inputs.actions);
        let (z, memory) =
            judge.representation.encoder.trace(self.inputs.trace(ports), ports.memory);
        let outputs = player.actor.trace(player.latent.trace(z));
        layout.trace(if layout.reals() > 0 { outputs.map("Tanh") } else { outputs }, ports, memory)
    }
}

impl Policy for SacPolicy {
    fn memory_width(&self) -> usize {
        self.network.judge.representation.encoder.state_width()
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
        let (Network { judge, player, .. }, layout) = (&self.network, &self.inputs.actions);
        let z =
            judge.representation.encoder.step(self.inputs.matrix(self.inputs.rows(seen)), memory);
        let (mut coded, _) = player.acting(z, layout, &seen.masks, choice, rng).draw(choice, rng);
        if layout.reals() > 0 {
            coded.iter_mut().for_each(|real| *real = real.tanh());
        }
        layout.decode(&coded, actions);
        Ok(())
    }
}

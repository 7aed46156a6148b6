//! PGIF on SAC or BRAC (Algorithm 4). The critics and the actor each have a latent.

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_envs::{
    ActionChoice::{self, Sample},
    rng::Rng,
};

use super::{
    config::FutureConfig,
    futures::{Futures, Reach},
    latent::{Latent, Role},
};
use crate::{
    agent::Metrics,
    losses::Representation,
    methods::sac::{Config, Heads, Losses, Objective, SoftNetwork, Summaries, Update},
    nn::{Actor, Critics, EncoderConfig, Init, Inputs},
    onnx::Node,
};

#[derive(Module, Debug)]
pub(super) struct Network {
    pub(super) critic: CriticSide,
    pub(super) actor: ActorSide,
    log_temperature: Param<Tensor<2>>,
    #[module(skip)]
    reach: Reach,
}

#[derive(Module, Debug)]
pub(super) struct CriticSide {
    representation: Representation,
    pub(super) latent: Latent,
    critics: Critics,
}

#[derive(Module, Debug)]
pub(super) struct ActorSide {
    pub(super) latent: Latent,
    actor: Actor,
}

impl Network {
    pub(super) fn new(
        (config, encoder, future): (&Config, &EncoderConfig, &FutureConfig),
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let representation = Representation::new(encoder, config.ais.0.as_ref(), inputs, init);
        let summary = representation.encoder.width();
        let [for_critics, for_actor] = [Role::Critic, Role::Actor]
            .map(|role| Latent::new(future, role, summary, inputs, init));
        let (width, layout) = (summary + future.latent, &inputs.actions);
        let critics = Critics::new(width, &config.hidden, layout, init);
        Self {
            critic: CriticSide { representation, latent: for_critics, critics },
            actor: ActorSide {
                latent: for_actor,
                actor: Actor::new(width, &config.hidden, layout, init),
            },
            log_temperature: init.parameter(vec![config.temperature.ln() as f32], 1),
            reach: future.reach(),
        }
    }
}

impl SoftNetwork for Network {
    type CriticSide = CriticSide;
    type ActorSide = ActorSide;

    fn parts(&mut self) -> (&mut CriticSide, &mut ActorSide, &mut Param<Tensor<2>>) {
        (&mut self.critic, &mut self.actor, &mut self.log_temperature)
    }

    fn heads(&self) -> Heads<'_> {
        Heads {
            representation: &self.critic.representation,
            critics: &self.critic.critics,
            actor: &self.actor.actor,
            log_temperature: self.log_temperature.val(),
        }
    }

    fn acting(&self, z: Tensor<2>, choice: ActionChoice, rng: &mut Rng) -> Tensor<2> {
        let noise = self.actor.latent.noise(&z, choice, rng);
        self.actor.latent.with_prior(z, &noise)
    }

    fn trace<'a>(&self, z: Node<'a>) -> Node<'a> {
        self.actor.latent.trace(z)
    }

    fn losses(
        &self,
        (frozen, objective): (&Self, &dyn Objective),
        update: &Update,
        [now, later]: [Summaries; 2],
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Losses {
        // Both latents of a target come from their priors, so no target sees the future.
        let mut prior = |latent: &Latent, z: Tensor<2>| {
            latent.with_prior(z.clone(), &latent.noise(&z, Sample, rng))
        };
        let later = Summaries {
            actor: prior(&frozen.actor.latent, later.actor),
            critic: prior(&frozen.critic.latent, later.critic),
        };
        let critic_targets = objective.targets(update, later, rng);

        let Update { batch, source, inputs, targets, .. } = *update;
        let futures = Futures::of_replay(source, &batch.drawn, inputs, targets, self.reach);
        let mut posterior = |latent: &Latent, z: Tensor<2>| {
            let noise = latent.noise(&z, Sample, rng);
            latent.with_posterior(z, &noise, (&futures, &batch.weights), metrics)
        };
        let (critic, critic_latent_loss) = posterior(&self.critic.latent, now.critic);
        let (actor, actor_latent_loss) = posterior(&self.actor.latent, now.actor);

        let mut losses = objective.losses(
            update,
            &self.heads(),
            (Summaries { critic, actor }, critic_targets),
            rng,
            metrics,
        );
        losses.others.extend([critic_latent_loss, actor_latent_loss]);
        losses
    }
}

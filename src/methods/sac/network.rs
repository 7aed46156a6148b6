//! SAC's network.

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_envs::{ActionChoice, rng::Rng};

use super::{Config, Heads, Losses, Objective, Summaries, Update};
use crate::{
    agent::Metrics,
    losses::Representation,
    nn::{Actor, Critics, EncoderConfig, Init, Inputs, Privileged},
    onnx::Node,
};

/// A network that the SAC family can train. Its heads may read more than the summary `z`.
pub(crate) trait SoftNetwork: Module + Sync + 'static {
    /// All that the critics' optimiser trains.
    type CriticSide: Module;
    /// All that the actor's does.
    type ActorSide: Module;

    /// Those, and the log of the temperature.
    fn parts(&mut self) -> (&mut Self::CriticSide, &mut Self::ActorSide, &mut Param<Tensor<2>>);

    fn heads(&self) -> Heads<'_>;

    /// What adds the privileged state to the critics' summaries.
    fn privileged(&self) -> Option<&Privileged> {
        None
    }

    /// What the actor reads when it acts on `z`.
    fn acting(&self, z: Tensor<2>, _choice: ActionChoice, _rng: &mut Rng) -> Tensor<2> {
        z
    }

    /// The same for a greedy step in ONNX.
    fn trace<'a>(&self, z: Node<'a>) -> Node<'a> {
        z
    }

    /// The losses of this tracked copy of `frozen`, from the summaries at the learned steps and at
    /// their bootstrap steps.
    fn losses(
        &self,
        (_frozen, objective): (&Self, &dyn Objective),
        update: &Update,
        [now, later]: [Summaries; 2],
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Losses {
        let targets = objective.targets(update, later, rng);
        objective.losses(update, &self.heads(), (now, targets), rng, metrics)
    }
}

#[derive(Module, Debug)]
pub(super) struct Network {
    critic: CriticSide,
    actor: ActorSide,
    log_temperature: Param<Tensor<2>>,
}

#[derive(Module, Debug)]
pub(super) struct CriticSide {
    representation: Representation,
    critics: Critics,
    privileged: Option<Privileged>,
}

#[derive(Module, Debug)]
pub(super) struct ActorSide {
    actor: Actor,
}

impl Network {
    pub(super) fn new(
        config: &Config,
        encoder: &EncoderConfig,
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let representation = Representation::new(encoder, config.ais.0.as_ref(), inputs, init);
        let (summary, layout) = (representation.encoder.width(), &inputs.actions);
        Self {
            critic: CriticSide {
                representation,
                critics: Critics::new(summary, &config.hidden, layout, init),
                privileged: Privileged::new(inputs, summary, init),
            },
            actor: ActorSide { actor: Actor::new(summary, &config.hidden, layout, init) },
            log_temperature: init.parameter(vec![config.temperature.ln() as f32], 1),
        }
    }
}

impl SoftNetwork for Network {
    type CriticSide = CriticSide;
    type ActorSide = ActorSide;

    fn parts(&mut self) -> (&mut CriticSide, &mut ActorSide, &mut Param<Tensor<2>>) {
        (&mut self.critic, &mut self.actor, &mut self.log_temperature)
    }

    fn privileged(&self) -> Option<&Privileged> {
        self.critic.privileged.as_ref()
    }

    fn heads(&self) -> Heads<'_> {
        Heads {
            representation: &self.critic.representation,
            critics: &self.critic.critics,
            actor: &self.actor.actor,
            log_temperature: self.log_temperature.val(),
        }
    }
}

//! Recurrent PPO, after Schulman et al., "Proximal Policy Optimization Algorithms".

mod config;
mod learner;
mod loss;
mod recipe;

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, Transitions, rng::Rng};

use crate::{
    agent::{Agent, AgentKind, Archive, Metrics, Report},
    experience::Trajectories,
    losses::AisHeads,
    nn::{Distribution, Encoder, EncoderConfig, Init, Inputs, Mask, Mlp, Privileged, Sharding},
    onnx::{Ports, Traced},
};

pub(super) use self::{
    config::Config,
    learner::{Critic, Learner},
};

pub(super) const PPO: AgentKind = AgentKind::new(
    "ppo",
    "recurrent proximal policy optimisation, for any action space",
    |settings, setup| {
        let (learner, inputs, network) = Learner::new(settings, setup, Network::new)?;
        Ok(Box::new(Ppo { inputs, network, learner }))
    },
)
.with_defaults(32, 1_000_000);

#[derive(Module, Debug)]
struct Network {
    encoder: Encoder,
    actor: Mlp,
    /// The same for every state.
    log_std: Option<Param<Tensor<2>>>,
    /// `None` if the critic reads the actor's memory.
    critic_encoder: Option<Encoder>,
    critic: Mlp,
    ais: Option<AisHeads>,
    privileged: Option<Privileged>,
}

impl Network {
    fn new(config: &Config, encoder: &EncoderConfig, inputs: &Inputs, init: &mut Init) -> Self {
        let mut encoder = || Encoder::new(encoder, inputs, init);
        let (encoder, critic_encoder) = (encoder(), (!config.shared_memory).then(encoder));
        let (summary, reals) = (encoder.width(), inputs.actions.reals());
        Self {
            // Small outputs make the first policy nearly uniform.
            actor: init.head(summary, &config.hidden, inputs.actions.width(), 0.01),
            log_std: (reals > 0).then(|| init.parameter(vec![-0.5; reals], reals)),
            critic: init.head(summary, &config.hidden, 1, 1.0),
            ais: config.ais.0.as_ref().map(|ais| AisHeads::new(ais, summary, inputs, init)),
            privileged: Privileged::new(inputs, summary, init),
            encoder,
            critic_encoder,
        }
    }

    fn policy<'a>(&self, z: Tensor<2>, inputs: &'a Inputs, mask: &Mask) -> Distribution<'a> {
        Distribution::new(
            &inputs.actions,
            self.actor.forward(z),
            self.log_std.as_ref().map(Param::val),
            mask,
        )
    }

    fn critic(&self) -> Critic<'_> {
        Critic {
            shared: &self.encoder,
            own: self.critic_encoder.as_ref(),
            privileged: self.privileged.as_ref(),
            head: &self.critic,
        }
    }
}

struct Ppo {
    inputs: Inputs,
    network: Network,
    learner: Learner,
}

impl Ppo {
    fn update(&mut self, trajectories: Trajectories, metrics: &mut Metrics) -> Result<()> {
        let Self { inputs, network, learner } = self;
        let sharding = Sharding::new(network, &network.encoder, &inputs.device);
        let learned = (network, &*inputs, sharding);
        learner.update(learned, trajectories, metrics, |network, batch, ppo, metrics| {
            let (z, _) =
                network.encoder.unroll(batch.inputs.clone(), &batch.sequences, batch.state.clone());
            let policy = network.policy(z.clone(), inputs, &batch.mask);
            let loss = ppo.loss(&policy, network.critic().values(&z, batch), batch, metrics);
            match network.ais.as_ref().zip(batch.outcomes.as_ref()) {
                Some((ais, outcomes)) => {
                    loss + ais.loss(z, outcomes, batch.weights.clone(), metrics)
                }
                None => loss,
            }
        })
    }
}

impl Policy for Ppo {
    fn memory_width(&self) -> usize {
        self.network.encoder.state_width()
    }

    fn reads_rewards(&self) -> bool {
        self.inputs.reads_rewards()
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let Self { inputs, network, .. } = self;
        let (z, mask) = network.encoder.act(inputs, (inputs.rows(seen), &seen.masks), memory);
        inputs.actions.decode(&network.policy(z, inputs, &mask).draw(choice, rng).actions, actions);
        Ok(())
    }
}

impl Agent for Ppo {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        let (z, memory) = self.network.encoder.trace(self.inputs.trace(ports), ports.memory)?;
        Some(self.inputs.actions.trace(self.network.actor.trace(z), ports, memory))
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        let Self { inputs, network, learner } = self;
        let (rollout, rng) = (&mut learner.progress.lanes, &mut learner.progress.rng);
        inputs.observe(seen);
        let rows = rollout.observe_rows(inputs, seen, memory);
        let (z, mask) = network.encoder.act(inputs, (rows, &seen.masks), memory);
        // The next rollout starts from the memory after this one's last step.
        let stored = rollout.is_at(learner.config.rollout_length).then_some(&*memory);
        let draw = network.policy(z, inputs, &mask).draw_reading(ActionChoice::Sample, rng, stored);
        rollout.record_draw(&draw);
        inputs.actions.decode(&draw.actions, actions);
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, metrics: &mut Metrics) -> Result<()> {
        self.inputs.observe_privileged(step);
        if self.network.ais.is_some() {
            self.learner.progress.lanes.record_outcomes(&self.inputs, step);
        }
        match self.learner.finish_step(step, &self.inputs, self.network.critic()) {
            Some(trajectories) => self.update(trajectories, metrics),
            None => Ok(()),
        }
    }

    fn as_send(&mut self) -> Option<&mut (dyn Agent + Send)> {
        Some(self)
    }

    fn warm_start(&mut self) -> Result<()> {
        Ok(())
    }

    fn report(&self) -> Result<Report> {
        Ok(self.learner.report())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.inputs.keep(archive)?;
        archive.module("network", &mut self.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.learner.keep(archive)
    }
}

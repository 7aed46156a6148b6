//! PGIF on PPO. Only the actor has a latent.

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, Transitions, rng::Rng};

use super::{
    config::FutureConfig,
    futures::{Futures, Reach},
    latent::{Latent, Role},
};
use crate::{
    agent::{Agent, Archive, Metrics, Report, Settings, Setup},
    experience::Trajectories,
    losses::AisHeads,
    methods::ppo::{Config, Critic, Learner},
    nn::{Distribution, Encoder, EncoderConfig, Init, Inputs, Mask, Mlp, Sharding, state_values},
    onnx::{Ports, Traced},
};

#[derive(Module, Debug)]
pub(super) struct Network {
    encoder: Encoder,
    pub(super) latent: Latent,
    actor: Mlp,
    log_std: Option<Param<Tensor<2>>>,
    critic_encoder: Option<Encoder>,
    critic: Mlp,
    ais: Option<AisHeads>,
}

impl Network {
    fn new(
        (config, encoder, future): (&Config, &EncoderConfig, &FutureConfig),
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let mut encoder = || Encoder::new(encoder, inputs, init);
        let (encoder, critic_encoder) = (encoder(), (!config.shared_memory).then(encoder));
        let (summary, reals) = (encoder.width(), inputs.actions.reals());
        Self {
            latent: Latent::new(future, Role::Actor, summary, inputs, init),
            actor: init.head(summary + future.latent, &config.hidden, inputs.actions.width(), 0.01),
            log_std: (reals > 0).then(|| init.parameter(vec![-0.5; reals], reals)),
            critic: init.head(summary, &config.hidden, 1, 1.0),
            ais: config.ais.0.as_ref().map(|ais| AisHeads::new(ais, summary, inputs, init)),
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
            privileged: None,
            head: &self.critic,
        }
    }
}

pub(super) struct PgifPpo {
    inputs: Inputs,
    pub(super) network: Network,
    learner: Learner,
    reach: Reach,
}

impl PgifPpo {
    pub(super) fn new(
        settings: &mut Settings,
        setup: &Setup,
        future: &FutureConfig,
    ) -> Result<Self> {
        let (learner, inputs, network) =
            Learner::new(settings, setup, |config, encoder, inputs, init| {
                Network::new((config, encoder, future), inputs, init)
            })?;
        Ok(Self { inputs, network, learner, reach: future.reach() })
    }

    fn update(&mut self, trajectories: Trajectories, metrics: &mut Metrics) -> Result<()> {
        let Self { inputs, network, learner, reach } = self;
        let discount = learner.config.discount;
        let sharding = Sharding::new(network, &network.encoder, &inputs.device);
        let learned = (network, &*inputs, sharding);
        learner.update(learned, trajectories, metrics, |network, batch, ppo, metrics| {
            let (z, _) =
                network.encoder.unroll(batch.inputs.clone(), &batch.sequences, batch.state.clone());
            // The posterior reuses the noise of acting, so that the ratio is 1 where it equals the prior.
            let (noise, futures) =
                (state_values(&batch.extras), Futures::of_rollout(batch, *reach, discount));
            let (informed, latent_loss) = network.latent.with_posterior(
                z.clone(),
                &noise,
                (&futures, &batch.weights),
                metrics,
            );
            let policy = network.policy(informed, inputs, &batch.mask);
            let loss =
                ppo.loss(&policy, network.critic().values(&z, batch), batch, metrics) + latent_loss;
            match network.ais.as_ref().zip(batch.outcomes.as_ref()) {
                Some((ais, outcomes)) => {
                    loss + ais.loss(z, outcomes, batch.weights.clone(), metrics)
                }
                None => loss,
            }
        })
    }
}

impl Policy for PgifPpo {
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
        let (Self { inputs, network, .. }, mask) = (self, self.inputs.mask(&seen.masks));
        let z = network.encoder.step(inputs.encode(seen), memory);
        let noise = network.latent.noise(&z, choice, rng);
        let z = network.latent.with_prior(z, &noise);
        inputs.actions.decode(&network.policy(z, inputs, &mask).draw(choice, rng).actions, actions);
        Ok(())
    }
}

impl Agent for PgifPpo {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        let (z, memory) = self.network.encoder.trace(self.inputs.trace(ports), ports.memory)?;
        Some(self.inputs.actions.trace(
            self.network.actor.trace(self.network.latent.trace(z)),
            ports,
            memory,
        ))
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        let Self { inputs, network, learner, .. } = self;
        let (rollout, rng) = (&mut learner.progress.lanes, &mut learner.progress.rng);
        inputs.observe(seen);
        let z = network.encoder.step(rollout.observe(inputs, seen, memory), memory);
        let noise = network.latent.noise(&z, ActionChoice::Sample, rng);
        rollout.record_extras(&noise);
        let z = network.latent.with_prior(z, &noise);
        let draw =
            network.policy(z, inputs, &inputs.mask(&seen.masks)).draw(ActionChoice::Sample, rng);
        rollout.record_draw(&draw);
        inputs.actions.decode(&draw.actions, actions);
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, metrics: &mut Metrics) -> Result<()> {
        self.learner.progress.lanes.record_outcomes(&self.inputs, step);
        match self.learner.finish_step(step, &self.inputs, self.network.critic()) {
            Some(trajectories) => self.update(trajectories, metrics),
            None => Ok(()),
        }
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

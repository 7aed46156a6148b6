//! Recurrent soft actor-critic, after Haarnoja et al., "Soft Actor-Critic Algorithms and
//! Applications", and Christodoulou, "Soft Actor-Critic for Discrete Action Settings".
//!
//! There is one memory. The critics' loss trains it, with the AIS losses if they are on, and the
//! actor reads it detached, except on a data set. `brac` is the same agent on a data set, held close
//! to a clone of the policy that made the data.

mod config;
mod loss;
mod policy;
#[cfg(test)]
mod tests;

use halflight_envs::{
    ActionChoice, EnvBatch, Memory, Observations, Policy, Result, Transitions, dataset::Dataset,
};

use self::{
    config::Config,
    policy::{Network, SacPolicy},
};
use super::{
    cloning::Behaviour,
    foresight::ForesightConfig,
    off_policy::{Batch, Critics, Experience, Targets, unused_keys},
};
use crate::{
    agent::{Agent, AgentKind, Archive, Learns, Metrics, Phase, Settings, Setup},
    nn::{Adam, Features, Inputs, follow},
    onnx::{Ports, Traced},
};

pub(super) const SAC: AgentKind = AgentKind::new(
    "sac",
    "recurrent soft actor-critic, for real or discrete actions",
    |settings, setup| Ok(Box::new(Sac::new(Variant::Sac, settings, setup, None)?)),
)
.with_defaults(4, 100_000)
.learning(Learns::Either);

pub(super) const BRAC: AgentKind = AgentKind::new(
    "brac",
    "soft actor-critic from a data set, held close to the policy that made it",
    |settings, setup| Ok(Box::new(Sac::new(Variant::Brac, settings, setup, None)?)),
)
.with_defaults(1, 20_000)
.learning(Learns::Offline);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Variant {
    Sac,
    Brac,
}

pub(super) struct Sac {
    config: Config,
    total_steps: u64,
    offline: bool,
    policy: SacPolicy,
    target: Critics,
    anchor: Option<Anchor>,
    critic_adam: Adam,
    actor_adam: Adam,
    temperature_adam: Adam,
    experience: Experience,
}

/// BRAC's clone of the data's policy, which is trained first and then frozen.
struct Anchor {
    behaviour: Behaviour,
    adam: Adam,
    updates: u64,
}

impl Sac {
    pub(super) fn new(
        variant: Variant,
        settings: &mut Settings,
        setup: &Setup,
        future: Option<&ForesightConfig>,
    ) -> Result<Self> {
        let name = if variant == Variant::Brac { "brac" } else { "sac" };
        Critics::require_suitable(name, &setup.spec.actions)?;
        let defaults = Config::defaults(setup);
        let mut config = settings.resolve_without(unused_keys(setup), defaults, |config| {
            config.resolve(variant, setup)
        })?;
        config.future = future.map(ForesightConfig::reach);
        let features = Features::seeing(
            &setup.spec.observations,
            config.normalize_observations,
            &config.convolutions,
        )?;
        let inputs = Inputs::new(features, &setup.spec.actions, &config.memory, &setup.device)?;
        let (network, behaviour) =
            setup.network(config.activation, config.sampling().batch(setup), |init| {
                let (network, layers) = (
                    Network::new(&config, future, &inputs, init),
                    [&config.embedding[..], &config.hidden],
                );
                (
                    network,
                    config.behaviour.map(|_| Behaviour::new(&inputs, layers, &config.memory, init)),
                )
            })?;
        let anchor = behaviour.map(|behaviour| Anchor {
            adam: Adam::new("clone", &behaviour, 1.0),
            behaviour,
            updates: 0,
        });
        let policy = SacPolicy { inputs, network };
        let network = &policy.network;
        Ok(Self {
            total_steps: setup.steps,
            offline: setup.offline,
            target: network.judge.critics.clone(),
            anchor,
            critic_adam: Adam::new("critic", &network.judge, config.max_gradient_norm),
            actor_adam: Adam::new("actor", &network.player, config.max_gradient_norm),
            temperature_adam: Adam::new("temperature", &network.log_temperature, f64::INFINITY),
            experience: Experience::new(&config.sampling(), setup, None, policy.memory_width())?,
            policy,
            config,
        })
    }

    /// Learns from `data`, or else from the replay buffer.
    fn update(&mut self, data: Option<&Dataset>, metrics: &mut Metrics) -> Result<()> {
        let progress = self.experience.steps as f64 / self.total_steps as f64;
        let batch =
            self.experience.draw(&self.config.sampling(), data, &self.policy.inputs, progress);
        let mut rng = self.experience.rng.clone();
        let (gradients, [estimates, targets]) = self.gradients(&batch, &mut rng, metrics);
        self.experience.rng = rng;
        let (network, rate) = (&mut self.policy.network, self.config.learning_rate.at(progress));
        self.critic_adam.step(&mut network.judge, &gradients, rate)?;
        self.actor_adam.step(&mut network.player, &gradients, rate)?;
        self.temperature_adam.step(&mut network.log_temperature, &gradients, rate)?;
        batch.prioritize(&mut self.experience.replay, &estimates, &targets);
        follow(&mut self.target, &network.judge.critics, self.config.target_rate);
        Ok(())
    }
}

impl Agent for Sac {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        Some(self.policy.trace(ports))
    }

    fn phase(&self) -> Phase {
        match self.anchor.as_ref().zip(self.config.behaviour) {
            Some((anchor, wanted)) if anchor.updates < wanted.updates => {
                Phase::Prepare { name: "cloning", done: anchor.updates, total: wanted.updates }
            }
            _ if self.offline => Phase::Offline,
            _ => Phase::Interact,
        }
    }

    fn prepare(&mut self, _: &mut EnvBatch, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        let Some(anchor) = &mut self.anchor else { return Ok(()) };
        self.policy.inputs.features.fit_once(data);
        let (inputs, sampling) = (&self.policy.inputs, self.config.sampling());
        let (size, rng) = (sampling.batch_size, &mut self.experience.rng);
        let batch = Batch::recorded(data, size, sampling.replay, inputs, Targets::UNUSED, rng);
        let gradients = anchor.behaviour.gradients(&batch, &inputs.actions, metrics);
        anchor.updates += 1;
        anchor
            .adam
            .step(&mut anchor.behaviour, &gradients, self.config.learning_rate.at(0.0))
            .map(drop)
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        self.policy.inputs.features.observe(&seen.values, seen.slots());
        self.policy.act(seen, memory, ActionChoice::Sample, &mut self.experience.rng, actions)
    }

    fn learn(&mut self, step: &Transitions, memory: &Memory, metrics: &mut Metrics) -> Result<()> {
        self.experience.replay.push([&step.before, &step.after], &step.steps, memory);
        let due = self.experience.advance(step.steps.len(), &self.config.sampling());
        (0..due).try_for_each(|_| self.update(None, metrics))
    }

    fn study(&mut self, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        self.policy.inputs.features.fit_once(data);
        self.update(Some(data), metrics)
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.inputs.features.keep(archive)?;
        archive.module("network", &mut self.policy.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        if let Some(anchor) = &mut self.anchor {
            archive.module("behaviour", &mut anchor.behaviour)?;
            archive.value("behaviour.updates", &mut anchor.updates)?;
            anchor.adam.keep(archive)?;
        }
        archive.module("target", &mut self.target)?;
        self.critic_adam.keep(archive)?;
        self.actor_adam.keep(archive)?;
        self.temperature_adam.keep(archive)?;
        archive.value("experience", &mut self.experience)
    }
}

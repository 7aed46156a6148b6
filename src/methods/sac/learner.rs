//! The agent that the SAC family shares: replay, optimisers, the temperature and acting.

use std::sync::Mutex;

use burn::tensor::Tensor;
use halflight_envs::{
    ActionChoice, EnvBatch, Memory, Observations, Policy, Result, Transitions,
    dataset::Dataset,
    rng::{self, Rng},
};
use rand::RngExt;

use super::{Config, Heads, Objective, SoftNetwork, Summaries, Update};
use crate::{
    agent::{Agent, Archive, Metrics, Phase, Report, Settings, Setup},
    experience::{Batch, Experience, Sampling, Targets, Windows, unused_keys},
    losses::{self, AisConfig},
    methods::recipe::Recipe,
    nn::{
        Adam, Critics, EncoderConfig, Gradients, Init, Inputs, Privileged, filled, polyak_update,
    },
    onnx::{Ports, Traced},
};

pub(crate) struct Learner<N> {
    config: Config,
    total_steps: u64,
    offline: bool,
    inputs: Inputs,
    pub(crate) network: N,
    target: Critics,
    objective: Box<dyn Objective>,
    /// For the parts of the network, in order.
    adams: [Adam; 3],
    experience: Experience,
}

impl<N: SoftNetwork> Learner<N> {
    pub(super) fn new(
        settings: &mut Settings,
        setup: &Setup,
        network: impl Fn(&Config, &EncoderConfig, &Inputs, &mut Init) -> N,
        objective: impl FnOnce(&Config, &EncoderConfig, &Inputs) -> Result<Box<dyn Objective>>,
    ) -> Result<Self> {
        let encoder = Recipe::new(setup).encoder(EncoderConfig::new(setup), settings, setup)?;
        let config =
            settings.resolve_without(unused_keys(setup), Config::defaults(setup), |config| {
                config.validate(setup)
            })?;
        let (inputs, sampling) = (Inputs::new(&encoder, setup)?, config.sampling());
        let build = |init: &mut Init| network(&config, &encoder, &inputs, init);
        let pieces = AisConfig::pieces(config.ais.0.as_ref(), sampling.batch_size);
        let mut network =
            setup.sharded_network(encoder.activation, sampling.batch(setup), pieces, build)?;
        let (critic, actor, log_temperature) = network.parts();
        let adams = [
            Adam::new("critic", critic, config.max_gradient_norm),
            Adam::new("actor", actor, config.max_gradient_norm),
            Adam::new("temperature", log_temperature, f64::INFINITY),
        ];
        let Heads { representation, critics, .. } = network.heads();
        Ok(Self {
            total_steps: setup.steps,
            offline: setup.offline,
            target: critics.clone(),
            objective: objective(&config, &encoder, &inputs)?,
            adams,
            experience: Experience::new(
                &sampling,
                setup,
                None,
                representation.encoder.state_width(),
            )?
            .with_bonus(config.bonus_weights(), setup, None),
            network,
            inputs,
            config,
        })
    }

    fn progress(&self) -> f64 {
        self.experience.steps as f64 / self.total_steps as f64
    }

    /// The next batch of the replay buffer.
    #[cfg(test)]
    pub(crate) fn draw(&mut self) -> Batch {
        let (sampling, progress) = (self.config.sampling(), self.progress());
        let drawn = self.experience.choose(&sampling, None, progress);
        Batch::gather(&self.experience, drawn, &self.inputs, sampling.targets)
    }

    /// The gradients of all losses, and each step's first `Q(z, a)` and its target.
    pub(crate) fn gradients(
        &self,
        batch: &Batch,
        data: Option<&Dataset>,
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> (Gradients, [Tensor<2>; 2]) {
        let (sampling, frozen) = (self.config.sampling(), self.network.heads());
        let recorded = data.map(|data| sampling.recorded(data));
        let update = Update {
            batch,
            source: recorded.as_ref().map_or(&self.experience.replay as &dyn Windows, |of| of),
            targets: sampling.targets,
            inputs: &self.inputs,
            temperature: frozen.log_temperature.clone().exp(),
            frozen,
            target: &self.target,
        };
        Gradients::of(&self.network, |network| {
            let Heads { representation, critics, log_temperature, .. } = network.heads();
            let (z, later) =
                batch.unroll(&representation.encoder, &update.frozen.representation.encoder);
            // An expert's actions all have the same value, so the critics would not remember why.
            let actor = if self.offline { z.clone() } else { z.clone().without_autodiff() };
            let inform = |of: &N, z: &Tensor<2>, at: usize| {
                Privileged::inform(of.privileged(), z.clone(), batch.privileged[at].clone())
            };
            let summaries = [
                Summaries { critic: inform(network, &z, 0), actor },
                Summaries { critic: inform(&self.network, &later, 1), actor: later },
            ];
            let mut found = network.losses(
                (&self.network, self.objective.as_ref()),
                &update,
                summaries,
                rng,
                metrics,
            );

            if network.privileged().is_some() {
                // Critics that are told the state give the memory no cause to hold it, so they also
                // fit their targets without it.
                let blind = critics.of_actions(z.clone(), batch.actions.clone());
                let (targets, weights) = (found.targets.clone(), batch.weights.clone());
                found.others.push(losses::twin_error(blind, targets, weights));
            }

            let entropy = found.entropy.without_autodiff().mean();
            metrics.record_tensor("loss/q", &found.critic);
            metrics.record_mean_q(&found.estimates);
            metrics.record_tensor("loss/policy", &found.actor);
            metrics.record_tensor("train/entropy", &entropy);
            metrics.record_tensor("train/temperature", &update.temperature.clone().reshape([1]));
            let temperature =
                losses::temperature_loss(log_temperature, entropy, self.target_entropy(batch));
            let loss = found
                .others
                .into_iter()
                .fold(found.critic + found.actor + temperature, Tensor::add);
            (
                representation.with_ais(loss, z, batch, metrics),
                [found.estimates.without_autodiff(), found.targets],
            )
        })
    }

    /// In nats. Where masks leave fewer actions, less entropy is asked for.
    fn target_entropy(&self, batch: &Batch) -> Tensor<1> {
        let layout = &self.inputs.actions;
        let constant = |unit: f32| filled([1, 1], unit, &self.inputs.device).reshape([1]);
        let unit = match (layout.reals(), batch.mask.log_count()) {
            (0, None) => constant(layout.groups.iter().map(|&count| (count as f32).ln()).sum()),
            (0, Some(log_count)) => log_count.mean(),
            (reals, _) => constant(reals as f32),
        };
        unit * self.config.target_entropy
    }

    fn update(&mut self, data: Option<&Dataset>, metrics: &mut Metrics) -> Result<()> {
        let (sampling, progress) = (self.config.sampling(), self.progress());
        let rate = self.config.learning_rate.at(progress);
        let drawn = self.experience.choose(&sampling, data, progress);
        let sharding = self.network.heads().representation.sharding(&self.network, &self.inputs);
        // The first shard draws its noise from the agent's generator, and each other from its own.
        let (rng, seed) =
            (Mutex::new(self.experience.rng.clone()), self.experience.rng.clone().random());
        let find = |batch: &Batch, first: usize, metrics: &mut Metrics| {
            let mut with = |rng: &mut Rng| self.gradients(batch, data, rng, metrics);
            let (gradients, [estimates, targets]) = match first {
                0 => with(&mut rng.lock().expect("only one shard takes it")),
                _ => with(&mut rng::seeded(rng::nth(seed, first as u64))),
            };
            (gradients, estimates - targets)
        };
        let (windows, inputs) = ((&sampling, data, &drawn[..]), (&self.inputs, sharding));
        let (gradients, priorities) = self.experience.gradients(windows, inputs, metrics, find);
        self.experience.rng = rng.into_inner().expect("its shard has returned");
        let (critic, actor, log_temperature) = self.network.parts();
        let norm = self.adams[0].step(critic, &gradients, rate)?;
        metrics.record_update(rate, &[norm, self.adams[1].step(actor, &gradients, rate)?]);
        self.adams[2].step(log_temperature, &gradients, rate)?;
        self.experience.prioritize(priorities);
        polyak_update(&mut self.target, self.network.heads().critics, self.config.target_rate);
        Ok(())
    }
}

impl<N: SoftNetwork> Policy for Learner<N> {
    fn memory_width(&self) -> usize {
        self.network.heads().representation.encoder.state_width()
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
        let (Heads { representation, actor, .. }, layout) =
            (self.network.heads(), &self.inputs.actions);
        let (z, mask) =
            representation.encoder.act(&self.inputs, (self.inputs.rows(seen), &seen.masks), memory);
        let policy = actor.distribution(self.network.acting(z, choice, rng), layout, &mask);
        let mut coded = policy.draw_reading(choice, rng, Some(memory)).actions;
        if layout.reals() > 0 {
            coded.iter_mut().for_each(|real| *real = real.tanh());
        }
        layout.decode(&coded, actions);
        Ok(())
    }
}

impl<N: SoftNetwork> Agent for Learner<N> {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        let (Heads { representation, actor, .. }, layout) =
            (self.network.heads(), &self.inputs.actions);
        let (z, memory) = representation.encoder.trace(self.inputs.trace(ports), ports.memory)?;
        let outputs = actor.trace(self.network.trace(z));
        Some(layout.trace(
            if layout.reals() > 0 { outputs.map("Tanh") } else { outputs },
            ports,
            memory,
        ))
    }

    fn report(&self) -> Result<Report> {
        Ok(Report { discount: Some(self.config.sampling().targets.discount), ..Report::default() })
    }

    fn phase(&self) -> Phase {
        self.objective.phase().unwrap_or(if self.offline {
            Phase::Offline
        } else {
            Phase::Interact
        })
    }

    fn prepare(&mut self, _: &mut EnvBatch, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        self.inputs.features.fit_once(data);
        let (Sampling { batch_size, replay, .. }, rng) =
            (self.config.sampling(), &mut self.experience.rng);
        let batch = Batch::recorded(data, batch_size, replay, &self.inputs, Targets::UNUSED, rng);
        self.objective.prepare(&batch, &self.inputs, metrics)
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        self.inputs.observe(seen);
        let mut rng = self.experience.rng.clone();
        self.act(seen, memory, ActionChoice::Sample, &mut rng, actions)?;
        self.experience.rng = rng;
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, memory: &Memory, metrics: &mut Metrics) -> Result<()> {
        self.inputs.observe_privileged(step);
        self.experience.record(&self.inputs, step, [&step.before, &step.after], memory);
        let due = self.experience.advance(step.steps.len(), &self.config.sampling());
        (0..due).try_for_each(|_| self.update(None, metrics))
    }

    fn study(&mut self, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        self.inputs.features.fit_once(data);
        self.update(Some(data), metrics)
    }

    fn as_send(&mut self) -> Option<&mut (dyn Agent + Send)> {
        Some(self)
    }

    fn warm_start(&mut self) -> Result<()> {
        self.target = self.network.heads().critics.clone();
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.inputs.keep(archive)?;
        archive.module("network", &mut self.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.objective.keep(archive)?;
        archive.module("target", &mut self.target)?;
        self.adams.iter_mut().try_for_each(|adam| adam.keep(archive))?;
        self.experience.keep(archive)
    }
}

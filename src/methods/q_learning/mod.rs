//! Recurrent Q-learning, after Seyedsalehi et al., "Approximate information state based convergence
//! analysis of recurrent Q-learning".
//!
//! In `rql-ais` the AIS losses alone train the memory, and the Q head reads it detached. In `r2d2`
//! the TD loss trains both. `dqn` is `r2d2` without memory, on single steps.

mod config;
mod policy;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use burn::tensor::Tensor;
use halflight_envs::{
    EnvBatch, Memory, Observations, Policy, Result, Space, Transitions, dataset::Dataset,
};

use self::{
    config::Config,
    policy::{Network, QPolicy},
};
use crate::{
    agent::{Agent, AgentKind, Archive, Learns, Metrics, Phase, Settings, Setup},
    experience::{Batch, Experience, unused_keys},
    losses::{self, AisConfig, Representation},
    methods::recipe::Recipe,
    nn::{
        ActionLayout, Adam, Autoencoder, Features, Gradients, Inputs, Pretraining, QHead,
        pick_columns,
    },
    onnx::{Ports, Traced},
};

pub(super) const RQL_AIS: AgentKind = AgentKind::new(
    "rql-ais",
    "recurrent Q-learning whose memory learns to predict rewards and observations",
    |settings, setup| Ok(Box::new(QLearning::new(Variant::RqlAis, settings, setup)?)),
)
.with_defaults(10, 150_000)
.learning(Learns::Either);

pub(super) const R2D2: AgentKind = AgentKind::new(
    "r2d2",
    "recurrent double Q-learning from replayed sequences",
    |settings, setup| Ok(Box::new(QLearning::new(Variant::R2d2, settings, setup)?)),
)
.with_defaults(10, 150_000)
.learning(Learns::Either);

pub(super) const DQN: AgentKind = AgentKind::new(
    "dqn",
    "double Q-learning without memory, from replayed steps",
    |settings, setup| Ok(Box::new(QLearning::new(Variant::Dqn, settings, setup)?)),
)
.with_defaults(4, 150_000)
.learning(Learns::Either);

#[derive(Clone, Copy, PartialEq)]
enum Variant {
    RqlAis,
    R2d2,
    Dqn,
}

struct QLearning {
    config: Config,
    total_steps: u64,
    offline: bool,
    policy: QPolicy,
    target: Network,
    representation_adam: Adam,
    q_adam: Adam,
    pretraining: Option<Pretraining>,
    experience: Experience,
    /// The autoencoder's codes of the newest observations, so that each is encoded once.
    codes: Vec<f32>,
}

impl QLearning {
    fn new(variant: Variant, settings: &mut Settings, setup: &Setup) -> Result<Self> {
        let name = match variant {
            Variant::RqlAis => RQL_AIS.name,
            Variant::R2d2 => R2D2.name,
            Variant::Dqn => DQN.name,
        };
        let actions = ActionLayout::options_for(name, &setup.spec.actions)?;
        let (defaults, encoder) = Config::defaults(variant, setup);
        let encoder =
            Recipe::new(setup).with_tabular_memory(setup).encoder(encoder, settings, setup)?;
        let config = settings.resolve_without(unused_keys(setup), defaults, |config| {
            config.resolve(variant, &encoder)
        })?;
        let (observations, device) = (&setup.spec.observations, &setup.device);
        let (features, parts) = match &config.autoencoder.0 {
            None => (
                Features::seeing(
                    observations,
                    encoder.normalize_observations,
                    &encoder.convolutions,
                )?,
                None,
            ),
            Some(codes) => (
                Features::new(&Space::unbounded(codes.latent), false)?,
                Some(Autoencoder::new(codes, observations, setup.seed, setup.budget)?),
            ),
        };
        let (autoencoder, pretraining) = parts.unzip();
        let inputs = Inputs::of(features, &setup.spec.actions, &encoder.memory, device)?;
        let batch = config.sampling().batch(setup);
        let pieces = AisConfig::pieces(config.ais.as_ref(), config.sampling().batch_size);
        let network = setup.sharded_network(encoder.activation, batch, pieces, |init| {
            let representation = Representation::new(&encoder, config.ais.as_ref(), &inputs, init);
            let shape = [representation.encoder.width(), actions];
            Network { representation, q: QHead::new(shape, &config.hidden, config.dueling, init) }
        })?;
        let state = network.representation.encoder.state_width();
        let stored = config.autoencoder.0.as_ref().map(|codes| codes.latent);
        let experience = Experience::new(&config.sampling(), setup, stored, state)?.with_bonus(
            config.bonus_weights(),
            setup,
            stored,
        );
        Ok(Self {
            total_steps: setup.steps,
            offline: setup.offline,
            target: network.clone(),
            representation_adam: Adam::new(
                "encoder",
                &network.representation,
                config.max_gradient_norm,
            ),
            q_adam: Adam::new("q", &network.q, config.max_gradient_norm),
            policy: QPolicy { autoencoder, inputs, network, final_epsilon: config.epsilon.end },
            pretraining,
            experience,
            codes: Vec::new(),
            config,
        })
    }

    fn epsilon(&self) -> f64 {
        let learning = self.experience.steps.checked_sub(self.config.learning_starts);
        learning.map_or(1.0, |steps| self.config.epsilon.at(steps))
    }

    /// The newest observations as the network reads them.
    fn coded<'a>(&self, seen: &'a Observations) -> Cow<'a, Observations> {
        match self.policy.autoencoder {
            Some(_) => Cow::Owned(seen.with_values(self.codes.clone())),
            None => Cow::Borrowed(seen),
        }
    }

    /// Learns from `data`, or else from the replay buffer.
    fn update(&mut self, data: Option<&Dataset>, metrics: &mut Metrics) -> Result<()> {
        let progress = self.experience.steps as f64 / self.total_steps as f64;
        let (sampling, QPolicy { inputs, network, .. }) = (self.config.sampling(), &self.policy);
        let drawn = self.experience.choose(&sampling, data, progress);
        let sharding = network.representation.sharding(network, inputs);
        let (gradients, priorities) = self.experience.gradients(
            (&sampling, data, &drawn),
            (inputs, sharding),
            metrics,
            |batch, _, metrics| self.gradients(batch, metrics),
        );
        let (network, rate) = (&mut self.policy.network, self.config.learning_rate.at(progress));
        let norm = self.representation_adam.step(&mut network.representation, &gradients, rate)?;
        metrics.record_update(rate, &[norm, self.q_adam.step(&mut network.q, &gradients, rate)?]);
        self.experience.prioritize(priorities);
        if self.experience.updates.is_multiple_of(self.config.target_every) {
            self.target = network.clone();
        }
        Ok(())
    }

    /// The gradients of both losses, and each step's TD error.
    fn gradients(&self, batch: &Batch, metrics: &mut Metrics) -> (Gradients, Tensor<2>) {
        let (frozen, weights) = (&self.policy.network, || batch.weights.clone());
        Gradients::of(frozen, |Network { representation, q }| {
            let [z, ahead] =
                batch.summaries(&representation.encoder, &frozen.representation.encoder);
            let detached = z.clone().without_autodiff();
            let all =
                q.forward(if representation.ais.is_some() { detached.clone() } else { z.clone() });
            let online = batch.later([all.clone(), frozen.q.forward(ahead.clone())]);
            let targets = self.targets(batch, online, [detached, ahead]);

            let estimates = pick_columns(all.clone(), batch.actions.clone());
            let mut loss = losses::squared_error(estimates.clone(), targets.clone(), weights());
            metrics.record_tensor("loss/q", &loss);
            metrics.record_mean_q(&estimates);
            if self.config.conservative > 0.0 {
                let gap = losses::cql_discrete(all, batch.actions.clone(), &batch.mask, weights());
                metrics.record_tensor("loss/conservative", &gap);
                loss = loss + gap * self.config.conservative;
            }
            (
                representation.with_ais(loss, z, batch, metrics),
                estimates.without_autodiff() - targets,
            )
        })
    }

    /// Double Q-learning (Eq. 32): the `online` values at the bootstrap steps choose the action, and
    /// the target network values it. With AIS losses that reads the online `summaries`.
    fn targets(&self, batch: &Batch, online: Tensor<2>, summaries: [Tensor<2>; 2]) -> Tensor<2> {
        let (Network { representation, q }, gap) = (&self.target, self.config.action_gap);
        let encoder = &representation.encoder;
        let (now, later) = match (representation.ais.is_some(), gap > 0.0) {
            (true, _) => (Some(summaries[0].clone()), batch.later(summaries)),
            (false, true) => {
                let (now, later) = batch.unroll(encoder, encoder);
                (Some(now), later)
            }
            (false, false) => (None, batch.later_summaries(encoder)),
        };
        let targets =
            batch.targets(losses::double_q_value(online, q.forward(later), &batch.later_mask));
        // Advantage learning: the best action keeps its value, and the others fall further behind.
        match now.filter(|_| gap > 0.0) {
            Some(now) => {
                targets
                    - losses::shortfall(q.forward(now), batch.actions.clone(), &batch.mask) * gap
            }
            None => targets,
        }
    }
}

impl Agent for QLearning {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        self.policy.trace(ports)
    }

    fn phase(&self) -> Phase {
        match self.pretraining.as_ref().map(Pretraining::progress) {
            Some((done, total)) if done < total => {
                Phase::Prepare { name: "autoencoder", done, total }
            }
            _ if self.offline => Phase::Offline,
            _ => Phase::Interact,
        }
    }

    fn prepare(&mut self, envs: &mut EnvBatch, _: &Dataset, metrics: &mut Metrics) -> Result<()> {
        match self.pretraining.as_mut().zip(self.policy.autoencoder.as_mut()) {
            Some((pretraining, autoencoder)) => pretraining.advance(autoencoder, envs, metrics),
            None => Ok(()),
        }
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        self.policy.inputs.observe(seen);
        if let Some(autoencoder) = &self.policy.autoencoder {
            self.codes.resize(seen.slots() * self.policy.inputs.features.width(), 0.0);
            let codes = self.codes.chunks_mut(self.policy.inputs.features.width());
            for (slot, code) in codes.enumerate().filter(|(slot, _)| seen.first[*slot]) {
                code.copy_from_slice(&autoencoder.encode(seen.observation(slot), 1));
            }
        }
        self.policy.act_with_epsilon(
            self.epsilon(),
            &self.coded(seen),
            memory,
            &mut self.experience.rng,
            actions,
        );
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, memory: &Memory, metrics: &mut Metrics) -> Result<()> {
        let after = self.policy.compress(&step.after);
        let before = step.before.first.contains(&true).then(|| self.coded(&step.before));
        let seen = [before.as_deref().unwrap_or(&step.before), &after];
        self.experience.record(&self.policy.inputs, step, seen, memory);
        if let Cow::Owned(after) = after {
            self.codes = after.values;
        }
        metrics.record("train/epsilon", self.epsilon());
        let due = self.experience.advance(step.steps.len(), &self.config.sampling());
        (0..due).try_for_each(|_| self.update(None, metrics))
    }

    fn study(&mut self, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        self.policy.inputs.features.fit_once(data);
        self.update(Some(data), metrics)
    }

    fn as_send(&mut self) -> Option<&mut (dyn Agent + Send)> {
        Some(self)
    }

    fn warm_start(&mut self) -> Result<()> {
        self.target = self.policy.network.clone();
        self.pretraining.iter_mut().for_each(Pretraining::skip);
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.autoencoder.as_mut().map_or(Ok(()), |autoencoder| autoencoder.keep(archive))?;
        self.policy.inputs.keep(archive)?;
        archive.module("network", &mut self.policy.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.pretraining.as_mut().map_or(Ok(()), |pretraining| pretraining.keep(archive))?;
        archive.module("target", &mut self.target)?;
        self.representation_adam.keep(archive)?;
        self.q_adam.keep(archive)?;
        archive.value("codes", &mut self.codes)?;
        self.experience.keep(archive)
    }
}

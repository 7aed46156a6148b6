//! Recurrent Q-learning, after Seyedsalehi et al., "Approximate information state based convergence
//! analysis of recurrent Q-learning".
//!
//! In `rql-ais` the AIS losses alone train the memory, and the Q head reads it detached. In `r2d2`
//! the TD loss trains both. `dqn` is `r2d2` without memory, on single steps.

mod config;
mod head;
mod policy;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use halflight_envs::{
    EnvBatch, Memory, Observations, Policy, Result, Space, Transitions, dataset::Dataset,
};

use self::{
    config::Config,
    head::QHead,
    policy::{Network, QPolicy},
};
use super::off_policy::{Batch, Experience, Representation, unused_keys};
use crate::{
    agent::{Agent, AgentKind, Archive, Learns, Metrics, Phase, Settings, Setup},
    nn::{
        Adam, Autoencoder, Features, Gradients, Inputs, Matrix, Pretraining, best_allowed, column,
        ops, pick_columns, scalar, values,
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
        let actions = setup.discrete_actions(match variant {
            Variant::RqlAis => RQL_AIS.name,
            Variant::R2d2 => R2D2.name,
            Variant::Dqn => DQN.name,
        })?;
        let defaults = Config::defaults(variant, setup);
        let config = settings.resolve_without(unused_keys(setup), defaults, |config| {
            config.resolve(variant, setup)
        })?;
        let (observations, device) = (&setup.spec.observations, &setup.device);
        let (features, parts) = match &config.autoencoder.0 {
            None => (
                Features::seeing(
                    observations,
                    config.normalize_observations,
                    &config.convolutions,
                )?,
                None,
            ),
            Some(codes) => (
                Features::new(&Space::unbounded(codes.latent), false)?,
                Some(Autoencoder::new(codes, observations, setup.seed, device, setup.budget)?),
            ),
        };
        let (autoencoder, pretraining) = parts.unzip();
        let inputs = Inputs::new(features, &setup.spec.actions, &config.memory, device)?;
        let network = setup.network(config.activation, config.sampling().batch(setup), |init| {
            let (ais, memory) = (config.ais.as_ref(), &config.memory);
            let representation = Representation::new(&inputs, &config.embedding, memory, ais, init);
            let shape = [representation.encoder.width(), actions];
            Network { representation, q: QHead::new(shape, &config.hidden, config.dueling, init) }
        })?;
        let state = network.representation.encoder.state_width();
        let stored = config.autoencoder.0.as_ref().map(|codes| codes.latent);
        let experience = Experience::new(&config.sampling(), setup, stored, state)?;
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
        let batch =
            self.experience.draw(&self.config.sampling(), data, &self.policy.inputs, progress);
        let (gradients, [estimates, targets]) = self.gradients(&batch, metrics);
        let (network, rate) = (&mut self.policy.network, self.config.learning_rate.at(progress));
        self.representation_adam.step(&mut network.representation, &gradients, rate)?;
        self.q_adam.step(&mut network.q, &gradients, rate)?;
        batch.prioritize(&mut self.experience.replay, &estimates, &targets);
        if self.experience.updates.is_multiple_of(self.config.target_every) {
            self.target = network.clone();
        }
        Ok(())
    }

    /// The gradients of both losses, and each step's `Q(z, a)` and target.
    fn gradients(&self, batch: &Batch, metrics: &mut Metrics) -> (Gradients, [Vec<f32>; 2]) {
        let frozen = &self.policy.network;
        Gradients::of(frozen, |Network { representation, q }| {
            let [z, ahead] =
                batch.summaries(&representation.encoder, &frozen.representation.encoder);
            let summary =
                if representation.ais.is_some() { z.clone().without_autodiff() } else { z.clone() };
            let all = q.forward(summary);
            let online = [values(&all), values(&frozen.q.forward(ahead.clone()))].concat();
            let lagged = self.lagged_values(batch, [z.clone().without_autodiff(), ahead]);
            let targets = self.targets(batch, &online, &lagged);
            let estimates = pick_columns(all.clone(), &batch.outcomes.actions);
            let wanted = column(targets.iter().copied(), &z.device());
            let mut loss = ops::squared_error(estimates.clone(), wanted, &batch.weights);
            metrics.record("loss/q", scalar(&loss));
            if self.config.conservative > 0.0 {
                let gap = batch.conservatism(all, &self.policy.inputs.actions);
                metrics.record("loss/conservative", scalar(&gap));
                loss = loss + gap * self.config.conservative;
            }
            if let Some(ais) = &representation.ais {
                loss = loss + ais.loss(z, &batch.outcomes, &batch.weights, metrics);
            }
            (loss, [values(&estimates), targets])
        })
    }

    /// The target network's values at the learned steps and then at those ahead. With AIS losses it
    /// reads the `online` summaries.
    fn lagged_values(&self, batch: &Batch, online: [Matrix; 2]) -> Vec<f32> {
        let (encoder, q) =
            (&self.target.representation.encoder, |z| values(&self.target.q.forward(z)));
        if self.config.ais.is_some() {
            return online.map(q).concat();
        }
        match (self.config.action_gap == 0.0).then(|| batch.ahead_alone(encoder)).flatten() {
            Some(ahead) => [vec![f32::NAN; batch.outcomes.actions.len()], q(ahead)].concat(),
            None => batch.summaries(encoder, encoder).map(q).concat(),
        }
    }

    fn targets(&self, batch: &Batch, online: &[f32], lagged: &[f32]) -> Vec<f32> {
        let count = self.policy.inputs.actions.width();
        // Double Q-learning (Eq. 32): the online head chooses the action, and the target head values it.
        let mut masks = batch.later_masks.chunks(count);
        let mut targets = batch.targets(batch.later_rows.iter().map(|row| {
            let choice = best_allowed(&online[row * count..][..count], masks.next().unwrap_or(&[]));
            lagged[row * count + choice]
        }));
        // Advantage learning (Bellemare et al., "Increasing the Action Gap") takes α (V(z) - Q(z, a))
        // from each target. The best action keeps its value, and the others fall further behind.
        if self.config.action_gap > 0.0 {
            let (mut masks, taken) =
                (batch.masks.chunks(count), batch.outcomes.actions.chunks(count));
            for (target, (q, taken)) in targets.iter_mut().zip(lagged.chunks(count).zip(taken)) {
                let best = q[best_allowed(q, masks.next().unwrap_or(&[]))];
                *target -= self.config.action_gap as f32 * (best - q[best_allowed(taken, &[])]);
            }
        }
        targets
    }
}

impl Agent for QLearning {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        Some(self.policy.trace(ports))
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
        self.policy.inputs.features.observe(&seen.values, seen.slots());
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
        self.experience.replay.push(
            [before.as_deref().unwrap_or(&step.before), &after],
            &step.steps,
            memory,
        );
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

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.autoencoder.as_mut().map_or(Ok(()), |autoencoder| autoencoder.keep(archive))?;
        self.policy.inputs.features.keep(archive)?;
        archive.module("network", &mut self.policy.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.pretraining.as_mut().map_or(Ok(()), |pretraining| pretraining.keep(archive))?;
        archive.module("target", &mut self.target)?;
        self.representation_adam.keep(archive)?;
        self.q_adam.keep(archive)?;
        archive.value("codes", &mut self.codes)?;
        archive.value("experience", &mut self.experience)
    }
}

//! Recurrent PPO, after Schulman et al., "Proximal Policy Optimization Algorithms".

mod config;
mod loss;
mod policy;
mod rollout;
#[cfg(test)]
mod tests;

use halflight_envs::{
    ActionChoice, Memory, Observations, Policy, Result, Transitions,
    rng::{self, Rng},
};
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use self::{
    config::Config,
    policy::{Network, PpoPolicy},
    rollout::{Estimates, Lane, Minibatch},
};
use super::foresight::{ForesightConfig, Futures, Reach};
use crate::{
    agent::{Agent, AgentKind, Archive, Metrics, Settings, Setup},
    experience::{ReturnScaler, advantages},
    nn::{Adam, Features, Gradients, Inputs},
    onnx::{Ports, Traced},
};

pub(super) const PPO: AgentKind = AgentKind::new(
    "ppo",
    "recurrent proximal policy optimisation, for any action space",
    |settings, setup| Ok(Box::new(Ppo::new(settings, setup, None)?)),
)
.with_defaults(32, 1_000_000);

pub(super) struct Ppo {
    config: Config,
    future: Option<Reach>,
    total_steps: u64,
    policy: PpoPolicy,
    adam: Adam,
    progress: Progress,
}

#[derive(Serialize, Deserialize)]
struct Progress {
    steps: u64,
    lanes: Vec<Lane>,
    /// The memory of a critic that has its own, before the lanes' first steps.
    critic_state: Vec<f32>,
    scaler: ReturnScaler,
    rng: Rng,
}

impl Ppo {
    pub(super) fn new(
        settings: &mut Settings,
        setup: &Setup,
        future: Option<&ForesightConfig>,
    ) -> Result<Self> {
        let config = settings.resolve(Config::defaults(setup), |config| config.resolve(setup))?;
        let features = Features::seeing(
            &setup.spec.observations,
            config.normalize_observations,
            &config.convolutions,
        )?;
        let inputs = Inputs::new(features, &setup.spec.actions, &config.memory, &setup.device)?;
        let (key, steps) = ("agent.rollout_length", setup.slots * config.rollout_length);
        let what = format!("a rollout of {steps} steps");
        setup.budget.buffer(key, &what, 4.0 * steps as f64 * inputs.width() as f64)?;
        let network =
            setup.network(config.activation, (key, steps / config.minibatches), |init| {
                Network::new(&config, future, &inputs, init)
            })?;
        let mut adam = Adam::new("actor-critic", &network, config.max_gradient_norm);
        adam.epsilon = 1e-5;
        // Each lane keeps the state at its rollout's start, beside the one that acts.
        setup.budget.states(setup.slots, network.encoder.state_width())?;
        let progress = Progress {
            steps: 0,
            lanes: (0..setup.slots).map(|_| Lane::default()).collect(),
            critic_state: vec![0.0; setup.slots * network.encoder.state_width()],
            scaler: ReturnScaler::new(setup.slots),
            rng: rng::stream(setup.seed, "agent"),
        };
        let policy = PpoPolicy { inputs, network };
        let future = future.map(ForesightConfig::reach);
        Ok(Self { config, future, total_steps: setup.steps, policy, adam, progress })
    }

    /// Empties the lanes, and gives each its advantages and returns.
    fn take_rollout(&mut self) -> Vec<(Lane, Estimates)> {
        let (config, progress, network) = (&self.config, &mut self.progress, &self.policy.network);
        let mut lanes: Vec<_> = progress.lanes.iter_mut().map(std::mem::take).collect();
        if config.normalize_rewards {
            let scale = progress.scaler.scale();
            lanes.iter_mut().flat_map(|lane| &mut lane.steps).for_each(|step| step.reward *= scale);
        }
        let (encoder, start) = match &network.critic_encoder {
            Some(own) => (own, progress.critic_state.clone()),
            None => {
                (&network.encoder, lanes.iter().flat_map(|lane| lane.actor_state.clone()).collect())
            }
        };
        let values;
        (values, progress.critic_state) =
            rollout::estimate(&lanes, (encoder, &network.critic), &start, &self.policy.inputs);
        let (discount, lambda, width) =
            (config.discount as f32, config.gae_lambda as f32, encoder.state_width());
        let estimate = |(slot, (lane, values)): (usize, (Lane, rollout::Values))| {
            let advantages = advantages(&lane.steps, &values.now, &values.next, discount, lambda);
            let returns = advantages
                .iter()
                .zip(&values.now)
                .map(|(advantage, value)| advantage + value)
                .collect();
            (
                lane,
                Estimates {
                    critic_state: start[slot * width..][..width].to_vec(),
                    advantages,
                    returns,
                },
            )
        };
        lanes.into_iter().zip(values).enumerate().map(estimate).collect()
    }

    fn update(&mut self, metrics: &mut Metrics) -> Result<()> {
        let mut rollout = self.take_rollout();
        let (slots, groups) = (rollout.len(), self.config.minibatches);
        // Schedules are read at the rollout's start, so that the last one still teaches something.
        let before = self.progress.steps - (slots * self.config.rollout_length) as u64;
        let progress = before as f64 / self.total_steps as f64;
        for _ in 0..self.config.epochs {
            rollout.shuffle(&mut self.progress.rng);
            for group in 0..groups {
                let members = &rollout[group * slots / groups..(group + 1) * slots / groups];
                let gradients = self.gradients(
                    &Minibatch::gather(members, &self.policy.inputs),
                    progress,
                    metrics,
                );
                self.adam.step(
                    &mut self.policy.network,
                    &gradients,
                    self.config.learning_rate.at(progress),
                )?;
            }
        }
        Ok(())
    }

    fn gradients(&self, batch: &Minibatch, progress: f64, metrics: &mut Metrics) -> Gradients {
        let (inputs, steps) = (&self.policy.inputs, batch.sequences.rows());
        let (weights, discount) = (vec![1.0 / steps as f32; steps], self.config.discount);
        let futures = self.future.map(|reach| {
            Futures::new(&batch.outcomes, &batch.stretches(), reach.depth, discount, &inputs.device)
        });
        let (gradients, ()) = Gradients::of(&self.policy.network, |network| {
            let (z, _) =
                network.encoder.unroll(batch.inputs.clone(), &batch.sequences, &batch.actor_state);
            let critic_z = network.critic_encoder.as_ref().map_or(z.clone(), |own| {
                own.unroll(batch.inputs.clone(), &batch.sequences, &batch.estimates.critic_state).0
            });
            let hindsight = (futures.as_ref(), &weights[..]);
            let (played, price) =
                network.latent.with_posterior(z.clone(), &batch.noise, hindsight, metrics);
            let policy = network.distribution(played, &inputs.actions, &batch.masks);
            let estimates = network.critic.forward(critic_z);
            let loss = loss::loss(&policy, estimates, batch, (&self.config, progress), metrics);
            let ais =
                network.ais.as_ref().map(|ais| ais.loss(z, &batch.outcomes, &weights, metrics));
            ([price, ais].into_iter().flatten().fold(loss, |sum, term| sum + term), ())
        });
        gradients
    }
}

impl Agent for Ppo {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        Some(self.policy.trace(ports))
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        self.policy.inputs.features.observe(&seen.values, seen.slots());
        let (inputs, Progress { lanes, rng, .. }) = (&self.policy.inputs, &mut self.progress);
        let rows = inputs.rows(seen);
        for (slot, (lane, row)) in lanes.iter_mut().zip(rows.chunks(inputs.width())).enumerate() {
            if lane.steps.is_empty() {
                lane.actor_state = memory.row(slot).to_vec();
            }
            lane.inputs.extend_from_slice(row);
            lane.first.push(seen.first[slot]);
            lane.masks.extend_from_slice(seen.mask(slot));
        }
        let (policy, noise) =
            self.policy.step(rows, &seen.masks, memory, ActionChoice::Sample, rng);
        let (drawn, log_probabilities) = policy.draw(ActionChoice::Sample, rng);
        let latent = self.policy.network.latent.width();
        for (slot, (lane, drawn)) in
            lanes.iter_mut().zip(drawn.chunks(inputs.actions.width())).enumerate()
        {
            lane.drawn.extend_from_slice(drawn);
            lane.noise.extend_from_slice(&noise[slot * latent..][..latent]);
            lane.log_probabilities.push(log_probabilities[slot]);
        }
        inputs.actions.decode(&drawn, actions);
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, metrics: &mut Metrics) -> Result<()> {
        let Progress { steps, lanes, scaler, .. } = &mut self.progress;
        *steps += lanes.len() as u64;
        scaler.observe(&step.steps, self.config.discount);
        let full = lanes[0].first.len() == self.config.rollout_length;
        let outcomes = self.config.ais.0.is_some() || self.future.is_some();
        for (slot, lane) in lanes.iter_mut().enumerate() {
            lane.finish_step(step, slot, &self.policy.inputs, full, outcomes);
        }
        if full { self.update(metrics) } else { Ok(()) }
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.inputs.features.keep(archive)?;
        archive.module("network", &mut self.policy.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.adam.keep(archive)?;
        archive.value("progress", &mut self.progress)
    }
}

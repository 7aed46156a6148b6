//! Recurrent soft actor-critic, after Haarnoja et al., "Soft Actor-Critic Algorithms and
//! Applications", and Christodoulou, "Soft Actor-Critic for Discrete Action Settings".
//!
//! There is one memory. The critics' loss trains it, with the AIS losses if they are on, and the
//! actor reads it detached.

mod config;
mod heads;

use burn::module::{Module, Param};
use halflight_envs::{
    ActionChoice, Error, Memory, Observations, Policy, Result, Space, Transitions, rng::Rng,
};

use self::{
    config::Config,
    heads::{Actor, Critics},
};
use super::{
    Agent, AgentKind, Setup,
    off_policy::{Batch, Experience, Representation},
};
use crate::{
    Archive, Metrics, Settings,
    nn::{Adam, Features, Gradients, Init, Inputs, Matrix, column, follow, ops, scalar, values},
};

pub(super) const SAC: AgentKind =
    AgentKind::new("sac", "recurrent soft actor-critic, for real or discrete actions", Sac::build)
        .with_defaults(4, 100_000);

#[derive(Module, Debug)]
struct Network {
    judge: Judge,
    actor: Actor,
    log_temperature: Param<Matrix>,
}

/// All that the critics' loss trains.
#[derive(Module, Debug)]
struct Judge {
    representation: Representation,
    critics: Critics,
}

struct Sac {
    config: Config,
    total_steps: u64,
    policy: SacPolicy,
    target: Critics,
    critic_adam: Adam,
    actor_adam: Adam,
    temperature_adam: Adam,
    experience: Experience,
}

struct SacPolicy {
    inputs: Inputs,
    network: Network,
}

impl Sac {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        let config = settings.resolve(Config::defaults(setup), |config| config.resolve(setup))?;
        let features = Features::new(&setup.spec.observations, config.normalize_observations)?;
        let inputs = Inputs::new(features, &setup.spec.actions, &config.memory, &setup.device)?;
        let (space, layout) = (&setup.spec.actions, &inputs.actions);
        if !(matches!(space, Space::Discrete(_)) || layout.options() == 0 && layout.is_bounded()) {
            return Err(Error::input(format!(
                "agent.kind: `sac` needs Discrete actions or a Box with finite bounds, and this task has {space}; try `ppo`"
            )));
        }
        let init = &mut Init::new(setup.seed, config.activation, &setup.device);
        let representation = Representation::new(
            &inputs,
            &config.embedding,
            &config.memory,
            config.ais.0.as_ref(),
            init,
        );
        let summary = representation.encoder.width();
        let network = Network {
            judge: Judge {
                representation,
                critics: Critics::new(summary, &config.hidden, layout, init),
            },
            actor: Actor::new(summary, &config.hidden, layout, init),
            log_temperature: init.parameter(vec![config.temperature.ln() as f32], 1),
        };
        Ok(Box::new(Self {
            total_steps: setup.steps,
            target: network.judge.critics.clone(),
            critic_adam: Adam::new("critic", &network.judge, config.max_gradient_norm),
            actor_adam: Adam::new("actor", &network.actor, config.max_gradient_norm),
            temperature_adam: Adam::new("temperature", &network.log_temperature, f64::INFINITY),
            policy: SacPolicy { inputs, network },
            experience: Experience::new(&config.sampling(), setup),
            config,
        }))
    }

    fn update(&mut self, metrics: &mut Metrics) -> Result<()> {
        let progress = self.experience.steps as f64 / self.total_steps as f64;
        let batch = self.experience.draw(&self.config.sampling(), &self.policy.inputs, progress);
        let (gradients, [estimates, targets]) = self.gradients(&batch, metrics);
        let (network, rate) = (&mut self.policy.network, self.config.learning_rate.at(progress));
        self.critic_adam.step(&mut network.judge, &gradients, rate)?;
        self.actor_adam.step(&mut network.actor, &gradients, rate)?;
        self.temperature_adam.step(&mut network.log_temperature, &gradients, rate)?;
        batch.prioritize(&mut self.experience.replay, &estimates, &targets);
        follow(&mut self.target, &network.judge.critics, self.config.target_rate);
        Ok(())
    }

    /// The gradients of all three losses, and each step's first `Q(z, a)` and target.
    fn gradients(&mut self, batch: &Batch, metrics: &mut Metrics) -> (Gradients, [Vec<f32>; 2]) {
        let (frozen, layout) = (&self.policy.network, &self.policy.inputs.actions);
        let (device, target_entropy) = (&self.policy.inputs.device, self.target_entropy(batch));
        let (temperature, rng) =
            (f64::from(values(&frozen.log_temperature.val())[0].exp()), &mut self.experience.rng);
        Gradients::of(frozen, |Network { judge, actor, log_temperature }| {
            let (z, later) =
                batch.unroll(&judge.representation.encoder, &frozen.judge.representation.encoder);

            let later_policy = frozen.actor.distribution(later.clone(), layout, &batch.later_masks);
            let [later_value, _] = self.target.soft_value(later, &later_policy, temperature, rng);
            let targets = batch.targets(values(&later_value));
            let estimates = judge.critics.of_actions(z.clone(), &batch.outcomes.actions);
            let wanted = column(targets.iter().copied(), device);
            let [first, second] =
                estimates.clone().map(|q| ops::squared_error(q, wanted.clone(), &batch.weights));
            let critic_loss = (first + second) * 0.5;

            let summary = z.clone().without_autodiff();
            let policy = actor.distribution(summary.clone(), layout, &batch.masks);
            let [value, entropy] =
                frozen.judge.critics.soft_value(summary, &policy, temperature, rng);
            let actor_loss =
                (value * column(batch.weights.iter().map(|weight| -weight), device)).sum();

            let entropy = scalar(&entropy.without_autodiff().mean());
            let temperature_loss = log_temperature.val().sum() * (entropy - target_entropy);

            metrics.record("loss/q", scalar(&critic_loss));
            metrics.record("loss/policy", scalar(&actor_loss));
            metrics.record("train/entropy", entropy);
            metrics.record("train/temperature", temperature);
            let mut loss = critic_loss + actor_loss + temperature_loss;
            if let Some(ais) = &judge.representation.ais {
                loss = loss + ais.loss(z, &batch.outcomes, &batch.weights, metrics);
            }
            (loss, [values(&estimates[0]), targets])
        })
    }

    /// In nats. Where masks leave fewer actions, less entropy is asked for.
    fn target_entropy(&self, batch: &Batch) -> f64 {
        let (options, reals) =
            (self.policy.inputs.actions.options(), self.policy.inputs.actions.reals());
        let most = |mask: &[bool]| (mask.iter().filter(|&&allowed| allowed).count() as f64).ln();
        let unit = match (reals, &batch.masks[..]) {
            (0, []) => (options as f64).ln(),
            (0, masks) => masks.chunks(options).map(most).sum::<f64>() / batch.weights.len() as f64,
            _ => reals as f64,
        };
        self.config.target_entropy * unit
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
        let (Network { judge, actor, .. }, layout) = (&self.network, &self.inputs.actions);
        let z =
            judge.representation.encoder.step(self.inputs.matrix(self.inputs.rows(seen)), memory);
        let (mut coded, _) = actor.distribution(z, layout, &seen.masks).draw(choice, rng);
        if layout.reals() > 0 {
            coded.iter_mut().for_each(|real| *real = real.tanh());
        }
        layout.decode(&coded, actions);
        Ok(())
    }
}

impl Agent for Sac {
    fn policy(&self) -> &dyn Policy {
        &self.policy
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
        (0..due).try_for_each(|_| self.update(metrics))
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.inputs.features.keep(archive)?;
        archive.module("network", &mut self.policy.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        archive.module("target", &mut self.target)?;
        self.critic_adam.keep(archive)?;
        self.actor_adam.keep(archive)?;
        self.temperature_adam.keep(archive)?;
        archive.value("experience", &mut self.experience)
    }
}

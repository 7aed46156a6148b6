//! Deep active inference, after van der Himst and Lanillos, "Deep Active Inference for Partially
//! Observable MDPs".
//!
//! A VAE infers the state, a transition network measures surprise, and the policy is pulled towards
//! the actions whose learned expected free energy is low.

mod config;
mod policy;
mod pretraining;
mod states;
mod steps;
#[cfg(test)]
mod tests;
mod vae;

use burn::tensor::Tensor;
use halflight_envs::{
    ActionChoice, EnvBatch, Memory, Observations, Policy, Result, Transitions, dataset::Dataset,
    rng::Rng,
};

use self::{
    config::Config,
    policy::{InferencePolicy, Network},
    pretraining::Pretraining,
    states::StateEncoder,
    steps::{Steps, When},
    vae::Vae,
};
use crate::{
    agent::{Agent, AgentKind, Archive, Metrics, Phase, Settings, Setup},
    experience::Experience,
    losses,
    nn::{
        ActionLayout, Adam, Gaussian, Gradients, Mlp, column, matrix, pick_columns, scalar, values,
    },
};

pub(super) const ACTIVE_INFERENCE: AgentKind = AgentKind::new(
    "active-inference",
    "minimises free energy, from states or through a VAE from pixels",
    |settings, setup| Ok(Box::new(ActiveInference::new(settings, setup)?)),
)
.with_defaults(4, 150_000);

/// `ln 1e-9`, the floor of the action prior, which bounds the policy's gradient.
const LEAST_LOG_PRIOR: f32 = -20.723_265;
/// The reconstructions that each phase draws.
const PICTURES: u64 = 10;

struct ActiveInference {
    config: Config,
    total_steps: u64,
    policy: InferencePolicy,
    target: Mlp,
    /// For the parts of the network, in order.
    adams: [Adam; 4],
    pretraining: Option<Pretraining>,
    experience: Experience,
}

impl ActiveInference {
    fn new(settings: &mut Settings, setup: &Setup) -> Result<Self> {
        let actions = ActionLayout::options_for("active-inference", &setup.spec.actions)?;
        let config = settings.resolve(Config::defaults(setup), |config| config.resolve(setup))?;
        let (encoder, layout) =
            (StateEncoder::new(&config, setup)?, ActionLayout::new(&setup.spec.actions)?);
        let (replay, norm) = (config.replay(), config.max_gradient_norm);
        let network =
            setup.network(config.activation, config.sampling(&replay).batch(setup), |init| {
                Network::new(&config, &encoder, actions, init)
            })?;
        let stored = config.vae.0.as_ref().filter(|vae| vae.frozen).map(|vae| 2 * vae.latent);
        let stored = stored.or(config.previous_action.then_some(encoder.width));
        let experience = Experience::new(&config.sampling(&replay), setup, stored, 0)?;
        let vae = config.vae.0.as_ref().zip(network.vae.as_ref());
        Ok(Self {
            total_steps: setup.steps,
            target: network.efe.clone(),
            adams: [
                Adam::new("vae", &network.vae.clone().filter(|_| !config.stores_states()), norm),
                Adam::new("transition network", &network.transition, norm),
                Adam::new("expected free energy", &network.efe, norm),
                Adam::new("policy", &network.actor, norm),
            ],
            pretraining: vae
                .map(|(of, vae)| Pretraining::new(of.pretraining, vae, &encoder, setup))
                .transpose()?,
            experience,
            policy: InferencePolicy { encoder, layout, network },
            config,
        })
    }

    /// The states of `steps` at one moment, and the latent if `vae` had to infer it.
    fn states(
        &self,
        steps: &Steps,
        when: When,
        vae: Option<&Vae>,
    ) -> (Tensor<2>, Option<Gaussian>) {
        let (stacks, encoder) =
            (steps.stacks(when, self.config.stored_frames()), &self.policy.encoder);
        if !self.config.stores_states() {
            return encoder.state(&stacks, vae);
        }
        // Before an episode's first step there is no state, and its prediction is not counted.
        let width = steps.stacks(When::Now, 1)[0].len();
        let mut rows = vec![0.0; stacks.len() * width];
        for (row, state) in rows.chunks_mut(width).zip(stacks) {
            row[..state.len()].copy_from_slice(state);
        }
        (matrix(rows, width, &encoder.device), None)
    }

    /// Eqs. 4 and 5: `-r + e + β Σ q(a' | x') G_target(x', a')`, for prediction `errors` `e`.
    fn targets(&self, steps: &Steps, errors: &[f32]) -> Vec<f32> {
        let (Config { discount, reward_scale, surprise_weight, .. }, frozen) =
            (&self.config, &self.policy.network);
        let (next, _) = self.states(steps, When::Next, frozen.vae.as_ref());
        let policy =
            self.policy.log_probabilities(frozen.actor.forward(next.clone()), &steps.next_masks);
        let later = values(&(policy.exp() * self.target.forward(next)).sum_dim(1));
        let target = |step: usize| {
            let cost =
                *surprise_weight as f32 * errors[step] - *reward_scale as f32 * steps.rewards[step];
            if steps.terminated[step] { cost } else { cost + *discount as f32 * later[step] }
        };
        (0..errors.len()).map(target).collect()
    }

    /// Eq. 7, `α VAE + e + KL(q ‖ p)`, and the error of the expected free energy.
    fn loss(
        &self,
        network: &Network,
        steps: &Steps,
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Tensor<1> {
        let policy = &self.policy;
        let (state, latent) = self.states(steps, When::Now, network.vae.as_ref());
        let (before, _) = self.states(steps, When::Before, policy.network.vae.as_ref());
        let device = &policy.encoder.device;

        let taken = matrix(steps.previous_actions.clone(), policy.layout.width(), device);
        let predicted = network.transition.forward(Tensor::cat(vec![before, taken], 1));
        let width = predicted.dims()[1];
        let counted =
            column(steps.first.iter().map(|&first| f32::from(!first) / width as f32), device);
        let errors = (predicted - state.clone().narrow(1, 0, width)).square().sum_dim(1) * counted;

        let efe = network.efe.forward(state.clone());
        let targets = column(self.targets(steps, &values(&errors)), device);
        let estimates =
            pick_columns(efe.clone(), matrix(steps.actions.clone(), policy.layout.width(), device));
        let efe_loss = losses::mean_squared_error(estimates, targets);
        metrics.record_tensor("loss/efe", &efe_loss);

        // Eq. 6. Only the policy learns from its divergence from this prior.
        let prior =
            policy.log_probabilities(efe.without_autodiff() * -self.config.precision, &steps.masks);
        let own =
            policy.log_probabilities(network.actor.forward(state.without_autodiff()), &steps.masks);
        let divergence = losses::categorical_kl(own, prior.clamp_min(LEAST_LOG_PRIOR)).mean();

        let mut terms = vec![
            ("free_energy/prediction_error", errors.mean()),
            ("free_energy/action_divergence", divergence),
        ];
        if let (Some(latent), Some(vae), Some(config), Some(pretraining)) =
            (latent, &network.vae, &self.config.vae.0, &self.pretraining)
        {
            let pixels = policy.encoder.pixels(&steps.stacks(When::Now, self.config.frames));
            let loss = vae.loss(&latent, (pixels, &pretraining.background), rng, metrics);
            terms.push(("free_energy/vae", loss * config.weight));
        }
        terms.into_iter().fold(efe_loss, |sum, (name, term)| {
            metrics.record_tensor(name, &term);
            sum + term
        })
    }

    fn update(&mut self, metrics: &mut Metrics) -> Result<()> {
        let (Experience { replay, steps, updates, rng, .. }, config) =
            (&mut self.experience, &self.config);
        let progress = *steps as f64 / self.total_steps as f64;
        let drawn = replay.draw(config.batch_size, &config.replay(), progress, rng);
        let (steps, mut rng) = (Steps::gather(replay, &drawn, &self.policy.layout), rng.clone());
        *updates += 1;
        let (gradients, ()) = Gradients::of(&self.policy.network, |network| {
            (self.loss(network, &steps, &mut rng, metrics), ())
        });
        self.experience.rng = rng;
        let ([vae, transition, efe, actor], network) = (&mut self.adams, &mut self.policy.network);
        if let Some(settings) = config.vae.0.as_ref().filter(|vae| !vae.frozen) {
            vae.step(&mut network.vae, &gradients, settings.learning_rate)?;
        }
        transition.step(&mut network.transition, &gradients, config.learning_rate.at(progress))?;
        efe.step(&mut network.efe, &gradients, config.efe_learning_rate.at(progress))?;
        actor.step(&mut network.actor, &gradients, config.learning_rate.at(progress))?;
        if self.experience.updates.is_multiple_of(config.target_every) {
            self.target = network.efe.clone();
        }
        Ok(())
    }

    /// Draws the first slot's newest stack. A frozen VAE has no loss in the updates, so that of the
    /// slots' stacks is logged here.
    fn report_vae(&self, seen: &Observations, memory: &Memory, metrics: &mut Metrics) {
        let InferencePolicy { encoder, network, .. } = &self.policy;
        let (Some(vae), Some(config), Some(Pretraining { background, .. })) =
            (&network.vae, &self.config.vae.0, &self.pretraining)
        else {
            return;
        };
        let stacks = encoder.recall(memory, seen);
        let stacks: Vec<_> = stacks.iter().map(Vec::as_slice).collect();
        vae.show(stacks[0], encoder, background, metrics);
        if let Some(latent) = encoder.state(&stacks, Some(vae)).1.filter(|_| config.frozen) {
            let rng = &mut self.experience.rng.clone();
            let loss = vae.loss(&latent, (encoder.pixels(&stacks), background), rng, metrics);
            metrics.record("free_energy/vae", config.weight * scalar(&loss));
        }
    }
}

impl Agent for ActiveInference {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn phase(&self) -> Phase {
        match self.pretraining.as_ref().map(Pretraining::progress) {
            Some((done, total)) if done < total => Phase::Prepare { name: "vae", done, total },
            _ => Phase::Interact,
        }
    }

    fn prepare(&mut self, envs: &mut EnvBatch, _: &Dataset, metrics: &mut Metrics) -> Result<()> {
        let InferencePolicy { encoder, layout, network } = &mut self.policy;
        match self.pretraining.as_mut().zip(network.vae.as_mut()) {
            Some((pretraining, vae)) => pretraining.advance((vae, encoder, layout), envs, metrics),
            None => Ok(()),
        }
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        // A VAE keeps the scaling that it was pre-trained with.
        if self.pretraining.is_none() {
            let framed = self.policy.encoder.framed(seen);
            self.policy.encoder.features.observe(&framed.values, seen.slots());
        }
        self.policy.act(seen, memory, ActionChoice::Sample, &mut self.experience.rng, actions)
    }

    fn learn(&mut self, step: &Transitions, memory: &Memory, metrics: &mut Metrics) -> Result<()> {
        let slots = step.steps.len();
        let as_states = |seen: &Observations, memory: &Memory| {
            let mut states = seen.clone();
            states.values = values(&self.policy.infer(seen, memory).0);
            states
        };
        let stores_states = self.config.stores_states();
        let after = stores_states.then(|| as_states(&step.after, memory));
        let before = (stores_states && step.before.first.contains(&true))
            .then(|| as_states(&step.before, &Memory::new(slots, self.policy.memory_width())));
        let stored =
            [before.as_ref().unwrap_or(&step.before), after.as_ref().unwrap_or(&step.after)];
        let [before, after] = stored.map(|seen| self.policy.encoder.framed(seen));
        self.experience.replay.push([&before, &after], &step.steps, &Memory::new(slots, 0));

        let due = self.experience.advance(slots, &self.config.sampling(&self.config.replay()));
        if self.experience.steps % self.total_steps.div_ceil(PICTURES) < slots as u64 {
            self.report_vae(&step.after, memory, metrics);
        }
        (0..due).try_for_each(|_| self.update(metrics))
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.encoder.features.keep(archive)?;
        archive.module("network", &mut self.policy.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.pretraining.as_mut().map_or(Ok(()), |pretraining| pretraining.keep(archive))?;
        archive.module("target", &mut self.target)?;
        self.adams.iter_mut().try_for_each(|adam| adam.keep(archive))?;
        archive.value("experience", &mut self.experience)
    }
}

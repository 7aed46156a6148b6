//! Batch-constrained Q-learning, after Fujimoto, Meger and Precup: Q-learning from a data set whose
//! maximum runs only over actions that the data makes likely.

mod config;
mod proposer;

use burn::module::Module;
use halflight_envs::{
    ActionChoice, Memory, Observations, Policy, Result,
    dataset::Dataset,
    rng::{self, Rng},
};

use self::{config::Config, proposer::Proposer};
use crate::{
    agent::{Agent, AgentKind, Archive, Learns, Metrics, Phase, Settings, Setup},
    experience::{Batch, ONLINE_KEYS},
    losses,
    nn::{Adam, Critics, Encoder, EncoderConfig, Gradients, Inputs, matrix, polyak_update, scalar},
};

pub(super) const BCQ: AgentKind = AgentKind::new(
    "bcq",
    "batch-constrained Q-learning from a data set, for real or discrete actions",
    Bcq::build,
)
.with_defaults(1, 20_000)
.learning(Learns::Offline);

#[derive(Module, Debug)]
struct Network {
    encoder: Encoder,
    critics: Critics,
    proposer: Proposer,
}

struct Bcq {
    config: Config,
    inputs: Inputs,
    network: Network,
    target: Critics,
    adam: Adam,
    updates: u64,
    total_updates: u64,
    rng: Rng,
}

impl Bcq {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        Critics::require_suitable("bcq", &setup.spec.actions)?;
        let (encoder, defaults) =
            (EncoderConfig::new(setup).resolve(settings, setup)?, Config::defaults(setup));
        let config =
            settings.resolve_without(ONLINE_KEYS, defaults, |config| config.resolve(setup))?;
        let inputs = Inputs::new(&encoder, setup)?;
        let batch = setup.batch(config.batch_size, config.replay.sequence_length);
        let network = setup.network(encoder.activation, batch, |init| {
            let encoder = Encoder::new(&encoder, &inputs, init);
            Network {
                critics: Critics::new(encoder.width(), &config.hidden, &inputs.actions, init),
                proposer: Proposer::new(&config, encoder.width(), &inputs.actions, init),
                encoder,
            }
        })?;
        let (candidates, summary) =
            (batch.1 * config.candidates.unwrap_or(1), network.encoder.width());
        // The generator also reads a latent, of two floats for each real.
        setup.heads_fit(
            ("agent.candidates", candidates),
            summary + 2 * inputs.actions.width(),
            &config.hidden,
        )?;
        Ok(Box::new(Self {
            target: network.critics.clone(),
            adam: Adam::new("network", &network, config.max_gradient_norm),
            updates: 0,
            total_updates: setup.steps,
            rng: rng::stream(setup.seed, "agent"),
            config,
            inputs,
            network,
        }))
    }

    fn gradients(&mut self, batch: &Batch, metrics: &mut Metrics) -> Gradients {
        let Self { network: frozen, target, rng, config, inputs, .. } = self;
        let (frozen, layout, lambda) = (&*frozen, &inputs.actions, config.pessimism as f32);
        let (gradients, ()) = Gradients::of(frozen, |Network { encoder, critics, proposer }| {
            let (z, later) = batch.unroll(encoder, &frozen.encoder);
            let allowed = (layout, &batch.later_mask);
            let best = frozen.proposer.best(later.clone(), &frozen.critics, allowed, rng);
            let [first, second] =
                target.of_actions(later, matrix(best, layout.width(), &inputs.device));
            let mixed = first.clone().min_pair(second.clone()) * lambda
                + first.max_pair(second) * (1.0 - lambda);
            let estimates = critics.of_actions(z.clone(), batch.actions.clone());
            metrics.record_mean_q(&estimates[0]);
            let critic_loss =
                losses::twin_error(estimates, batch.targets(mixed), batch.weights.clone());

            let (cloning_loss, nudge_loss) =
                proposer.losses(z, (batch, layout), &frozen.critics, rng);
            metrics.record_tensor("loss/q", &critic_loss);
            metrics.record_tensor("loss/cloning", &cloning_loss);
            nudge_loss.iter().for_each(|loss| metrics.record("loss/policy", scalar(loss)));
            (nudge_loss.into_iter().fold(critic_loss + cloning_loss, |sum, term| sum + term), ())
        });
        gradients
    }
}

impl Policy for Bcq {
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
        _: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let (Network { encoder, critics, proposer }, layout) =
            (&self.network, &self.inputs.actions);
        let z = encoder.step(self.inputs.encode(seen), memory);
        layout.decode(
            &proposer.best(z, critics, (layout, &self.inputs.mask(&seen.masks)), rng),
            actions,
        );
        Ok(())
    }
}

impl Agent for Bcq {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn phase(&self) -> Phase {
        Phase::Offline
    }

    fn study(&mut self, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        self.inputs.features.fit_once(data);
        let (config, rng) = (&self.config, &mut self.rng);
        let batch = Batch::recorded(
            data,
            config.batch_size,
            &config.replay,
            &self.inputs,
            config.targets(),
            rng,
        );
        let gradients = self.gradients(&batch, metrics);
        let rate = self.config.learning_rate.at(self.updates as f64 / self.total_updates as f64);
        self.updates += 1;
        metrics.record_update(rate, &[self.adam.step(&mut self.network, &gradients, rate)?]);
        polyak_update(&mut self.target, &self.network.critics, self.config.target_rate);
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.inputs.keep(archive)?;
        archive.module("network", &mut self.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        archive.module("target", &mut self.target)?;
        self.adam.keep(archive)?;
        archive.value("updates", &mut self.updates)?;
        archive.value("rng", &mut self.rng)
    }
}

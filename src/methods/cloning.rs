//! Behaviour cloning: the policy under which a data set's actions are likeliest.

use burn::module::Module;
use halflight_envs::{
    ActionChoice, Memory, Observations, Policy, Result,
    dataset::Dataset,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Agent, AgentKind, Archive, Learns, Metrics, Phase, Settings, Setup,
        settings::{MAX_BATCH, Schedule, in_range, positive, widths},
    },
    experience::{Batch, ONLINE_KEYS, ReplayConfig, Targets},
    losses,
    nn::{
        ActionLayout, Actor, Adam, Distribution, Encoder, EncoderConfig, Gradients, Init, Inputs,
        scalar,
    },
    onnx::{Ports, Traced},
};

pub(super) const BC: AgentKind =
    AgentKind::new("bc", "behaviour cloning from a data set, for any action space", Bc::build)
        .with_defaults(1, 10_000)
        .learning(Learns::Offline);

/// The least log-deviation of a clone. A deterministic teacher would drive it to minus infinity.
const LEAST_LOG_STD: f32 = -3.0;

/// A model of the policy that made a data set. Its reals are not squashed.
#[derive(Module, Debug)]
pub(super) struct Behaviour {
    encoder: Encoder,
    head: Actor,
}

impl Behaviour {
    pub(super) fn new(
        config: &EncoderConfig,
        hidden: &[usize],
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let encoder = Encoder::new(config, inputs, init);
        let head = Actor::new(encoder.width(), hidden, &inputs.actions, init);
        Self { encoder, head: head.with_least_log_std(LEAST_LOG_STD) }
    }

    /// Its distributions at the learned steps of `batch`, and at their bootstrap steps.
    pub(super) fn distributions<'a>(
        &self,
        batch: &Batch,
        layout: &'a ActionLayout,
    ) -> [Distribution<'a>; 2] {
        let (z, later) = batch.unroll(&self.encoder, &self.encoder);
        [(z, &batch.mask), (later, &batch.later_mask)]
            .map(|(z, mask)| self.head.distribution(z, layout, mask))
    }

    /// The gradient of the mean negative log-likelihood of the actions in `batch`.
    pub(super) fn gradients(
        &self,
        batch: &Batch,
        layout: &ActionLayout,
        metrics: &mut Metrics,
    ) -> Gradients {
        let (gradients, loss) = Gradients::of(self, |Self { encoder, head }| {
            let policy =
                head.distribution(batch.unroll(encoder, &self.encoder).0, layout, &batch.mask);
            let loss = losses::negative_log_likelihood(
                &policy,
                batch.actions.clone(),
                batch.weights.clone(),
            );
            (loss.clone(), scalar(&loss))
        });
        metrics.record("loss/cloning", loss);
        gradients
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    /// Sequences in an update.
    batch_size: usize,
    learning_rate: Schedule,
    max_gradient_norm: f64,
    /// The hidden layers of the head.
    hidden: Vec<usize>,
    replay: ReplayConfig,
}

impl Config {
    fn defaults() -> Self {
        Self {
            batch_size: 16,
            learning_rate: Schedule::Linear([3e-3, 0.0]),
            max_gradient_norm: 1.0,
            hidden: vec![64],
            replay: ReplayConfig::offline(),
        }
    }

    fn validate(&mut self) -> Result<()> {
        in_range("agent.batch_size", self.batch_size, 1..=MAX_BATCH)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        widths("agent.hidden", &self.hidden)?;
        self.replay.validate()
    }
}

struct Bc {
    config: Config,
    inputs: Inputs,
    network: Behaviour,
    adam: Adam,
    updates: u64,
    total_updates: u64,
    rng: Rng,
}

impl Bc {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        let encoder = settings.part(EncoderConfig::new(setup), |encoder| {
            if encoder.memory.remembers() {
                // A clone that sees its last action learns to repeat it.
                encoder.memory.previous_action.get_or_insert(false);
            }
            encoder.validate(setup)
        })?;
        let config = settings.resolve_without(ONLINE_KEYS, Config::defaults(), Config::validate)?;
        let inputs = Inputs::new(&encoder, setup)?;
        let batch = setup.batch(config.batch_size, config.replay.sequence_length);
        let network = setup.network(encoder.activation, batch, |init| {
            Behaviour::new(&encoder, &config.hidden, &inputs, init)
        })?;
        Ok(Box::new(Self {
            adam: Adam::new("clone", &network, config.max_gradient_norm),
            updates: 0,
            total_updates: setup.steps,
            rng: rng::stream(setup.seed, "agent"),
            config,
            inputs,
            network,
        }))
    }
}

impl Policy for Bc {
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
        let (Behaviour { encoder, head }, layout) = (&self.network, &self.inputs.actions);
        let z = encoder.step(self.inputs.encode(seen), memory);
        layout.decode(
            &head.distribution(z, layout, &self.inputs.mask(&seen.masks)).draw(choice, rng).actions,
            actions,
        );
        Ok(())
    }
}

impl Agent for Bc {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        let (z, memory) = self.network.encoder.trace(self.inputs.trace(ports), ports.memory)?;
        Some(self.inputs.actions.trace(self.network.head.trace(z), ports, memory))
    }

    fn phase(&self) -> Phase {
        Phase::Offline
    }

    fn study(&mut self, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        self.inputs.features.fit_once(data);
        let Config { batch_size, replay, learning_rate, .. } = &self.config;
        let batch = Batch::recorded(
            data,
            *batch_size,
            replay,
            &self.inputs,
            Targets::UNUSED,
            &mut self.rng,
        );
        let gradients = self.network.gradients(&batch, &self.inputs.actions, metrics);
        let rate = learning_rate.at(self.updates as f64 / self.total_updates as f64);
        self.updates += 1;
        metrics.record_update(rate, &[self.adam.step(&mut self.network, &gradients, rate)?]);
        Ok(())
    }

    fn warm_start(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.inputs.keep(archive)?;
        archive.module("network", &mut self.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.adam.keep(archive)?;
        archive.value("updates", &mut self.updates)?;
        archive.value("rng", &mut self.rng)
    }
}

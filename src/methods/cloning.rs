//! Behaviour cloning: the policy under which a data set's actions are likeliest.

use burn::module::Module;
use halflight_envs::{
    ActionChoice, Memory, Observations, Policy, Result,
    dataset::Dataset,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use super::off_policy::{Actor, Batch, ONLINE_KEYS, Targets};
use crate::{
    agent::{
        Agent, AgentKind, Archive, Learns, Metrics, Phase, Settings, Setup,
        settings::{MAX_BATCH, Schedule, positive, widths},
        within,
    },
    experience::ReplayConfig,
    nn::{
        ActionLayout, Activation, Adam, Convolutions, Distribution, Encoder, Features, Gradients,
        Init, Inputs, MemoryConfig, MemoryKind, scalar, weighted_sum,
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
        inputs: &Inputs,
        [embedding, hidden]: [&[usize]; 2],
        memory: &MemoryConfig,
        init: &mut Init,
    ) -> Self {
        let encoder = Encoder::new(inputs.vision(init), embedding, memory, init);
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
        [(z, &batch.masks), (later, &batch.later_masks)]
            .map(|(z, masks)| self.head.distribution(z, layout, masks))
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
                head.distribution(batch.unroll(encoder, &self.encoder).0, layout, &batch.masks);
            let loss =
                weighted_sum(policy.log_probability(&batch.outcomes.actions), &batch.weights).neg();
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
    normalize_observations: bool,
    convolutions: Convolutions,
    /// The dense layers before the memory.
    embedding: Vec<usize>,
    /// The hidden layers of the head.
    hidden: Vec<usize>,
    activation: Activation,
    memory: MemoryConfig,
    replay: ReplayConfig,
}

impl Config {
    fn defaults(setup: &Setup) -> Self {
        Self {
            batch_size: 16,
            learning_rate: Schedule::Linear([3e-3, 0.0]),
            max_gradient_norm: 1.0,
            normalize_observations: true,
            convolutions: Convolutions::suiting(&setup.spec.observations),
            embedding: vec![64],
            hidden: vec![64],
            activation: Activation::Relu,
            memory: MemoryConfig::of(MemoryKind::Lstm),
            replay: ReplayConfig::offline(),
        }
    }

    fn resolve(&mut self, setup: &Setup) -> Result<()> {
        within("agent.batch_size", self.batch_size, 1..=MAX_BATCH)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        self.convolutions.validate("agent.convolutions", &setup.spec.observations)?;
        widths("agent.embedding", &self.embedding)?;
        widths("agent.hidden", &self.hidden)?;
        self.replay.validate()?;
        if self.memory.kind != MemoryKind::None {
            // A clone that sees its last action learns to repeat it.
            self.memory.previous_action.get_or_insert(false);
        }
        self.memory.resolve(setup.spec)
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
        let config = settings.resolve_without(ONLINE_KEYS, Config::defaults(setup), |config| {
            config.resolve(setup)
        })?;
        let features = Features::seeing(
            &setup.spec.observations,
            config.normalize_observations,
            &config.convolutions,
        )?;
        let inputs = Inputs::new(features, &setup.spec.actions, &config.memory, &setup.device)?;
        let batch = setup.batch(config.batch_size, config.replay.sequence_length);
        let network = setup.network(config.activation, batch, |init| {
            Behaviour::new(&inputs, [&config.embedding, &config.hidden], &config.memory, init)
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
        let (Behaviour { encoder, head }, layout) = (&self.network, &self.inputs.actions);
        let z = encoder.step(self.inputs.matrix(self.inputs.rows(seen)), memory);
        layout.decode(&head.distribution(z, layout, &seen.masks).draw(choice, rng).0, actions);
        Ok(())
    }
}

impl Agent for Bc {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn trace<'a>(&self, ports: Ports<'a>) -> Option<Traced<'a>> {
        let (z, memory) = self.network.encoder.trace(self.inputs.trace(ports), ports.memory);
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
        self.adam.step(&mut self.network, &gradients, rate).map(drop)
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.inputs.features.keep(archive)?;
        archive.module("network", &mut self.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.adam.keep(archive)?;
        archive.value("updates", &mut self.updates)?;
        archive.value("rng", &mut self.rng)
    }
}

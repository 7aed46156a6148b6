//! The settings of `bcq`.

use halflight_envs::{Result, Space};
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Setup,
        settings::{MAX_BATCH, Schedule, optional, positive, widths},
        within,
    },
    experience::ReplayConfig,
    methods::off_policy::{Targets, default_reward_scale},
    nn::{Activation, Convolutions, MemoryConfig, MemoryKind},
};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    discount: f64,
    /// The rewards in a target.
    n_step: usize,
    /// Multiplies the rewards that are learned from, not those that are reported.
    reward_scale: f64,
    /// Sequences in an update.
    pub(super) batch_size: usize,
    /// The share of the way that the target critics move at each update.
    pub(super) target_rate: f64,
    pub(super) learning_rate: Schedule,
    pub(super) max_gradient_norm: f64,
    /// λ: the share of the smaller of the two critics in a target.
    pub(super) pessimism: f64,
    /// τ: a discrete action must be this likely in the data, relative to the likeliest.
    pub(super) threshold: Option<f64>,
    /// The real actions that are generated to choose from.
    pub(super) candidates: Option<usize>,
    /// Φ: how far a generated action may be moved, where its range is -1 to 1.
    pub(super) perturbation: Option<f64>,
    pub(super) normalize_observations: bool,
    pub(super) convolutions: Convolutions,
    /// The dense layers before the memory.
    pub(super) embedding: Vec<usize>,
    /// The hidden layers of every head.
    pub(super) hidden: Vec<usize>,
    pub(super) activation: Activation,
    pub(super) memory: MemoryConfig,
    pub(super) replay: ReplayConfig,
}

impl Config {
    pub(super) fn defaults(setup: &Setup) -> Self {
        Self {
            discount: setup.default_discount(),
            n_step: 3,
            reward_scale: default_reward_scale(setup.spec),
            batch_size: 8,
            target_rate: 0.01,
            learning_rate: Schedule::Constant(1e-3),
            max_gradient_norm: 10.0,
            pessimism: 0.75,
            threshold: None,
            candidates: None,
            perturbation: None,
            normalize_observations: true,
            convolutions: Convolutions::suiting(&setup.spec.observations),
            embedding: vec![64],
            hidden: vec![64, 64],
            activation: Activation::Relu,
            memory: MemoryConfig::of(MemoryKind::Lstm),
            replay: ReplayConfig::offline(),
        }
    }

    pub(super) fn resolve(&mut self, setup: &Setup) -> Result<()> {
        self.targets().validate()?;
        within("agent.batch_size", self.batch_size, 1..=MAX_BATCH)?;
        within("agent.target_rate", self.target_rate, 1e-9..=1.0)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        within("agent.pessimism", self.pessimism, 0.0..=1.0)?;
        let (reals, user) =
            (!matches!(setup.spec.actions, Space::Discrete(_)), "this kind of action");
        for (key, value, default) in [
            ("agent.threshold", &mut self.threshold, (!reals).then_some(0.3)),
            ("agent.perturbation", &mut self.perturbation, reals.then_some(0.05)),
        ] {
            optional(key, value, default, user)?;
            value.map_or(Ok(()), |value| within(key, value, 0.0..=1.0))?;
        }
        optional("agent.candidates", &mut self.candidates, reals.then_some(10), user)?;
        self.candidates.map_or(Ok(()), |count| within("agent.candidates", count, 1..=1000))?;
        self.convolutions.validate("agent.convolutions", &setup.spec.observations)?;
        widths("agent.embedding", &self.embedding)?;
        widths("agent.hidden", &self.hidden)?;
        self.replay.validate()?;
        self.memory.resolve(setup.spec)
    }

    pub(super) fn targets(&self) -> Targets {
        let Self { n_step, discount, reward_scale, .. } = *self;
        Targets { n_step, discount, reward_scale, predicts: false, future: None }
    }
}

//! The settings of `ppo`.

use halflight_envs::{Error, Result, Space};
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Setup,
        settings::{MAX_BATCH, Schedule, Switch, positive, widths},
        within,
    },
    methods::ais::AisConfig,
    nn::{Activation, Convolutions, MemoryConfig, MemoryKind},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    pub(super) discount: f64,
    pub(super) gae_lambda: f64,
    /// Steps of each environment between updates. Gradients flow through all of them.
    pub(super) rollout_length: usize,
    /// Passes over each rollout.
    pub(super) epochs: usize,
    /// Groups that the environments are dealt into in each pass.
    pub(super) minibatches: usize,
    pub(super) learning_rate: Schedule,
    /// How far the probability ratio may move from 1 and still earn more.
    pub(super) clip: Schedule,
    pub(super) entropy_weight: Schedule,
    pub(super) value_weight: f64,
    pub(super) max_gradient_norm: f64,
    pub(super) normalize_observations: bool,
    pub(super) normalize_rewards: bool,
    /// Whether the critic reads the actor's memory instead of its own.
    pub(super) shared_memory: bool,
    pub(super) convolutions: Convolutions,
    /// The dense layers before the memory.
    pub(super) embedding: Vec<usize>,
    /// The hidden layers of the actor's and the critic's head.
    pub(super) hidden: Vec<usize>,
    pub(super) activation: Activation,
    pub(super) memory: MemoryConfig,
    pub(super) ais: Switch<AisConfig>,
}

impl Config {
    pub(super) fn defaults(setup: &Setup) -> Self {
        let has_reals =
            setup.spec.actions.leaves().iter().any(|leaf| matches!(leaf, Space::Box(_)));
        let general = Self {
            discount: setup.default_discount(),
            gae_lambda: 0.9,
            rollout_length: 32,
            epochs: 4,
            minibatches: setup.slots.min(4),
            learning_rate: Schedule::Linear([2e-3, 0.0]),
            clip: Schedule::Constant(0.2),
            entropy_weight: Schedule::Linear([if has_reals { 0.0 } else { 0.03 }, 0.0]),
            value_weight: 0.5,
            max_gradient_norm: 0.5,
            normalize_observations: true,
            convolutions: Convolutions::suiting(&setup.spec.observations),
            normalize_rewards: true,
            shared_memory: false,
            embedding: vec![64],
            hidden: vec![64],
            activation: Activation::Relu,
            memory: MemoryConfig::of(MemoryKind::Lstm),
            ais: Switch(None),
        };
        if setup.sees_images() {
            // One tower costs half as much as two.
            return Self {
                learning_rate: Schedule::Linear([1e-3, 0.0]),
                shared_memory: true,
                ..general
            };
        }
        if !setup.sees_symbols() || has_reals {
            return general;
        }
        Self {
            gae_lambda: 0.7,
            learning_rate: Schedule::Linear([3e-3, 0.0]),
            // With less, the policy settles on a safe habit before its memory is of any use.
            entropy_weight: Schedule::Linear([0.15, 0.0]),
            shared_memory: true,
            embedding: Vec::new(),
            ..general
        }
    }

    pub(super) fn resolve(&mut self, setup: &Setup) -> Result<()> {
        within("agent.discount", self.discount, 0.0..=1.0)?;
        within("agent.gae_lambda", self.gae_lambda, 0.0..=1.0)?;
        within("agent.rollout_length", self.rollout_length, 1..=MAX_BATCH)?;
        within("agent.epochs", self.epochs, 1..=1000)?;
        if !(1..=setup.slots).contains(&self.minibatches) {
            return Err(Error::input(format!(
                "agent.minibatches: must be from 1 to `env.count`, {}, not {}",
                setup.slots, self.minibatches
            )));
        }
        self.learning_rate.validate_rate("agent.learning_rate")?;
        self.clip.within("agent.clip", 0.0..=1.0)?;
        self.entropy_weight.within("agent.entropy_weight", 0.0..=100.0)?;
        positive("agent.value_weight", self.value_weight)?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        self.convolutions.validate("agent.convolutions", &setup.spec.observations)?;
        widths("agent.embedding", &self.embedding)?;
        widths("agent.hidden", &self.hidden)?;
        self.ais.0.as_ref().map_or(Ok(()), AisConfig::validate)?;
        self.memory.resolve(setup.spec)
    }
}

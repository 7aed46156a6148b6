//! The settings of `ppo`.

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Setup,
        settings::{MAX_BATCH, Schedule, Switch, in_range, positive, widths},
    },
    losses::AisConfig,
    nn::EncoderConfig,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) discount: f64,
    pub(crate) gae_lambda: f64,
    /// Steps of each environment between updates. Gradients flow through all of them.
    pub(crate) rollout_length: usize,
    /// Passes over each rollout.
    pub(crate) epochs: usize,
    /// Groups that the environments are dealt into in each pass.
    pub(crate) minibatches: usize,
    pub(crate) learning_rate: Schedule,
    /// How far the probability ratio may move from 1 and still earn more.
    pub(crate) clip: Schedule,
    pub(crate) entropy_weight: Schedule,
    /// The weight of the log barrier, which keeps every choice from becoming too rare to be tried.
    pub(crate) barrier_weight: Schedule,
    pub(crate) value_weight: f64,
    pub(crate) max_gradient_norm: f64,
    pub(crate) normalize_rewards: bool,
    /// The share of the advantages' variance that is kept from earlier rollouts; 0 to standardise each minibatch alone.
    pub(crate) advantage_smoothing: f64,
    /// The usual length of an episode, over which the recent mean reward is taken out of the values; 0 to leave it in.
    pub(crate) centered_steps: u32,
    /// The weight of the bonus for rarely seen observations, beside rewards as they are learned from.
    pub(crate) exploration_bonus: Schedule,
    /// Whether the critic reads the actor's memory instead of its own.
    pub(crate) shared_memory: bool,
    /// The hidden layers of the actor's and the critic's head.
    pub(crate) hidden: Vec<usize>,
    pub(crate) ais: Switch<AisConfig>,
}

impl Config {
    /// The defaults where there is no probe of the task.
    pub(super) fn plain(setup: &Setup) -> (Self, EncoderConfig) {
        let encoder = EncoderConfig::new(setup);
        let has_reals = setup.has_real_actions();
        let general = Self {
            discount: setup.default_discount(),
            gae_lambda: 0.9,
            rollout_length: 32,
            epochs: 4,
            minibatches: setup.slots.min(4),
            learning_rate: Schedule::Linear([2e-3, 0.0]),
            clip: Schedule::Constant(0.2),
            entropy_weight: Schedule::Linear([if has_reals { 0.0 } else { 0.03 }, 0.0]),
            barrier_weight: Schedule::Constant(0.0),
            value_weight: 0.5,
            max_gradient_norm: 0.5,
            normalize_rewards: true,
            advantage_smoothing: 0.0,
            centered_steps: 0,
            exploration_bonus: Schedule::Constant(0.0),
            shared_memory: false,
            hidden: vec![64],
            ais: Switch(None),
        };
        if setup.sees_images() {
            // One tower costs half as much as two.
            let learning_rate = Schedule::Linear([1e-3, 0.0]);
            return (Self { learning_rate, shared_memory: true, ..general }, encoder);
        }
        if !setup.sees_symbols() || has_reals {
            return (general, encoder);
        }
        let symbolic = Self {
            gae_lambda: 0.7,
            learning_rate: Schedule::Linear([3e-3, 0.0]),
            // With less, the policy settles on a safe habit before its memory is of any use.
            entropy_weight: Schedule::Linear([0.15, 0.0]),
            shared_memory: true,
            ..general
        };
        (symbolic, EncoderConfig { embedding: Vec::new(), ..encoder })
    }

    pub(super) fn validate(&self, setup: &Setup) -> Result<()> {
        in_range("agent.discount", self.discount, 0.0..=1.0)?;
        in_range("agent.gae_lambda", self.gae_lambda, 0.0..=1.0)?;
        in_range("agent.advantage_smoothing", self.advantage_smoothing, 0.0..=0.999)?;
        in_range("agent.rollout_length", self.rollout_length, 1..=MAX_BATCH)?;
        in_range("agent.epochs", self.epochs, 1..=1000)?;
        if !(1..=setup.slots).contains(&self.minibatches) {
            return Err(Error::setting(
                "agent.minibatches",
                format!("must be from 1 to `env.count`, {}, not {}", setup.slots, self.minibatches),
            ));
        }
        self.learning_rate.validate_rate("agent.learning_rate")?;
        self.clip.within("agent.clip", 0.0..=1.0)?;
        self.entropy_weight.within("agent.entropy_weight", 0.0..=100.0)?;
        self.barrier_weight.within("agent.barrier_weight", 0.0..=100.0)?;
        self.exploration_bonus.within("agent.exploration_bonus", 0.0..=1e6)?;
        positive("agent.value_weight", self.value_weight)?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        widths("agent.hidden", &self.hidden)?;
        self.ais.0.as_ref().map_or(Ok(()), AisConfig::validate)
    }
}

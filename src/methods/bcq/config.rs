//! The settings of `bcq`.

use halflight_envs::{Result, Space};
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Setup,
        settings::{MAX_BATCH, Schedule, in_range, optional, positive, widths},
    },
    experience::{ReplayConfig, Targets},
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
    /// The hidden layers of every head.
    pub(super) hidden: Vec<usize>,
    pub(super) replay: ReplayConfig,
}

impl Config {
    pub(super) fn defaults(setup: &Setup) -> Self {
        Self {
            discount: setup.default_discount(),
            n_step: 3,
            reward_scale: setup.default_reward_scale(),
            batch_size: 8,
            target_rate: 0.01,
            learning_rate: Schedule::Constant(1e-3),
            max_gradient_norm: 10.0,
            pessimism: 0.75,
            threshold: None,
            candidates: None,
            perturbation: None,
            hidden: vec![64, 64],
            replay: ReplayConfig::offline(),
        }
    }

    pub(super) fn resolve(&mut self, setup: &Setup) -> Result<()> {
        self.targets().validate()?;
        in_range("agent.batch_size", self.batch_size, 1..=MAX_BATCH)?;
        in_range("agent.target_rate", self.target_rate, 1e-9..=1.0)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        in_range("agent.pessimism", self.pessimism, 0.0..=1.0)?;
        let (reals, user) =
            (!matches!(setup.spec.actions, Space::Discrete(_)), "this kind of action");
        for (key, value, default) in [
            ("agent.threshold", &mut self.threshold, (!reals).then_some(0.3)),
            ("agent.perturbation", &mut self.perturbation, reals.then_some(0.05)),
        ] {
            optional(key, value, default, user)?;
            value.map_or(Ok(()), |value| in_range(key, value, 0.0..=1.0))?;
        }
        optional("agent.candidates", &mut self.candidates, reals.then_some(10), user)?;
        self.candidates.map_or(Ok(()), |count| in_range("agent.candidates", count, 1..=1000))?;
        widths("agent.hidden", &self.hidden)?;
        self.replay.validate()
    }

    pub(super) fn targets(&self) -> Targets {
        let Self { n_step, discount, reward_scale, .. } = *self;
        Targets { n_step, discount, reward_scale, predicts: false }
    }
}

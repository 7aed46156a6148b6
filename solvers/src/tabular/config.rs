//! The settings of a [`QLearner`](super::QLearner).

use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use crate::{
    Epsilon,
    dense::{check_law, require},
};

/// The settings of tabular Q-learning.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct QConfig {
    /// What the table is indexed by.
    pub memory: MemoryConfig,
    /// The discount. By default the task's own, or 0.99.
    pub discount: Option<f64>,
    /// An entry's n-th update has the size `learning_rate / (n + delay)^power`.
    pub learning_rate: f64,
    /// That power; 0 for a constant.
    pub learning_rate_power: f64,
    /// That delay. The paper's assumption A3 has 1 for all three.
    pub learning_rate_delay: f64,
    /// The chance of a random action while learning.
    pub epsilon: Epsilon,
    /// The probability of each action when one is random. By default uniform.
    pub behaviour: Option<Vec<f64>>,
    /// Every entry's value before its first update.
    pub initial_value: f64,
}

impl Default for QConfig {
    fn default() -> Self {
        Self {
            memory: MemoryConfig::None {},
            discount: None,
            learning_rate: 1.0,
            learning_rate_power: 0.6,
            learning_rate_delay: 0.0,
            epsilon: Epsilon { start: 1.0, end: 0.1, decay: 20_000.0 },
            behaviour: None,
            initial_value: 0.0,
        }
    }
}

impl QConfig {
    pub(super) fn validate(&self, actions: usize) -> Result<()> {
        require(self.initial_value.abs() <= 1e30, "initial_value", "from -1e30 to 1e30")?;
        let Self {
            learning_rate: rate,
            learning_rate_power: power,
            learning_rate_delay: delay,
            ..
        } = *self;
        require(rate > 0.0 && rate <= 1.0, "learning_rate", "above 0 and at most 1")?;
        require((0.0..=1.0).contains(&power), "learning_rate_power", "from 0 to 1")?;
        require(delay >= 0.0 && delay.is_finite(), "learning_rate_delay", "finite and at least 0")?;
        self.epsilon.validate()?;
        self.behaviour.as_ref().map_or(Ok(()), |law| check_exploration(law, actions, "behaviour"))
    }
}

/// Requires a law that takes every action.
pub(crate) fn check_exploration(law: &[f64], actions: usize, key: &str) -> Result<()> {
    check_law(law, actions).map_err(|error| error.at(format!("`{key}`")))?;
    require(law.iter().all(|&p| p > 0.0), key, "above 0 for every action")
}

/// A finite memory.
// The empty braces make serde refuse keys that belong to another kind.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum MemoryConfig {
    /// The last observation alone.
    None {},
    /// The last few observations, and the actions between them.
    FrameStack {
        /// How many observations.
        window: usize,
    },
    /// Any automaton.
    Table {
        /// The memory after each first observation. By default 0.
        #[serde(default)]
        first: Vec<usize>,
        /// `next[z][y][a]`: the memory after action `a` in memory `z` has led to observation `y`.
        next: Vec<Vec<Vec<usize>>>,
    },
}

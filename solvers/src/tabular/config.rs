//! The settings of a [`QLearner`](super::QLearner).

use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use crate::dense::{check_law, require};

/// The settings of tabular Q-learning.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct QConfig {
    /// What the table is indexed by.
    pub memory: MemoryConfig,
    /// The discount. By default the task's own, or 0.99.
    pub discount: Option<f64>,
    /// How far one update moves an entry.
    pub step_size: StepSize,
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
            step_size: StepSize::power(0.6),
            epsilon: Epsilon { start: 1.0, end: 0.1, decay: 20_000.0 },
            behaviour: None,
            initial_value: 0.0,
        }
    }
}

impl QConfig {
    pub(super) fn validate(&self, actions: usize) -> Result<()> {
        require(self.initial_value.abs() <= 1e30, "initial_value", "from -1e30 to 1e30")?;
        let StepSize { rate, power, delay } = self.step_size;
        require(rate > 0.0 && rate <= 1.0, "step_size.rate", "above 0 and at most 1")?;
        require((0.0..=1.0).contains(&power), "step_size.power", "from 0 to 1")?;
        require(delay >= 0.0 && delay.is_finite(), "step_size.delay", "finite and at least 0")?;
        let Epsilon { start, end, decay } = self.epsilon;
        require((0.0..=1.0).contains(&start), "epsilon.start", "from 0 to 1")?;
        require((0.0..=1.0).contains(&end), "epsilon.end", "from 0 to 1")?;
        require(decay > 0.0 && decay.is_finite(), "epsilon.decay", "finite and above 0")?;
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
pub enum MemoryConfig {
    /// The last observation alone.
    None {},
    /// The last few observations, and the actions between them.
    Window {
        /// How many observations.
        length: usize,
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

/// The step size of an entry's `n`-th update: `rate / (n + delay)^power`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StepSize {
    /// The factor.
    pub rate: f64,
    /// How fast it falls; 0 for a constant.
    pub power: f64,
    /// Added to the count of updates.
    pub delay: f64,
}

impl StepSize {
    /// `1 / (n + 1)`, the paper's assumption A3. It is very slow for a discount near 1.
    pub const HARMONIC: Self = Self { rate: 1.0, power: 1.0, delay: 1.0 };

    /// `n` to the minus `power`.
    pub const fn power(power: f64) -> Self {
        Self { rate: 1.0, power, delay: 0.0 }
    }

    pub(super) fn at(self, visits: u64) -> f64 {
        self.rate * (visits as f64 + self.delay).powf(-self.power)
    }
}

/// The chance of a random action: `end + (start - end) exp(-steps / decay)`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Epsilon {
    /// Its first value.
    pub start: f64,
    /// Its limit.
    pub end: f64,
    /// The steps in which its distance from the limit falls by a factor of e.
    pub decay: f64,
}

impl Epsilon {
    /// Every action is random, so the exploration policy is fixed, as [`Limit`](super::Limit) assumes.
    pub const ALWAYS: Self = Self { start: 1.0, end: 1.0, decay: 1.0 };

    pub(super) fn at(self, steps: u64) -> f64 {
        self.end + (self.start - self.end) * (-(steps as f64) / self.decay).exp()
    }
}

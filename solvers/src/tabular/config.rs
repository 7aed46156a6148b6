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
    /// How actions are chosen while learning.
    pub exploration: Exploration,
    /// Every entry's value before its first update.
    pub initial_value: f64,
}

impl Default for QConfig {
    fn default() -> Self {
        Self {
            memory: MemoryConfig::Observation {},
            discount: None,
            step_size: StepSize::Polynomial(0.6),
            exploration: Exploration::EpsilonGreedy { start: 1.0, end: 0.1, steps: 50_000 },
            initial_value: 0.0,
        }
    }
}

impl QConfig {
    pub(super) fn validate(&self, actions: usize) -> Result<()> {
        require(self.initial_value.is_finite(), "initial_value", "finite")?;
        if let StepSize::Polynomial(value) | StepSize::Constant(value) = self.step_size {
            require(value > 0.0 && value <= 1.0, "step_size", "above 0 and at most 1")?;
        }
        match &self.exploration {
            Exploration::Uniform => Ok(()),
            Exploration::Fixed(law) => check_exploration(law, actions, "exploration.fixed"),
            Exploration::EpsilonGreedy { start, end, .. } => {
                require(
                    (0.0..=1.0).contains(start),
                    "exploration.epsilon-greedy.start",
                    "from 0 to 1",
                )?;
                require((0.0..=1.0).contains(end), "exploration.epsilon-greedy.end", "from 0 to 1")
            }
        }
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
    /// The last observation.
    Observation {},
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
    /// The true state, as a baseline. The task must be wrapped in [`Revealed`](super::Revealed).
    State {},
}

/// The step size of an entry's `n`-th update.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StepSize {
    /// `1 / (1 + n)`, the paper's assumption A3. It is very slow for a discount near 1.
    Harmonic,
    /// `n` to the minus this power.
    Polynomial(f64),
    /// This rate.
    Constant(f64),
}

impl StepSize {
    pub(super) fn at(self, visits: u64) -> f64 {
        match self {
            Self::Harmonic => 1.0 / (1.0 + visits as f64),
            Self::Polynomial(power) => (visits as f64).powf(-power),
            Self::Constant(rate) => rate,
        }
    }
}

/// The policy that gathers experience. It takes only allowed actions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Exploration {
    /// Every action equally often.
    Uniform,
    /// Each action with its own probability.
    Fixed(Vec<f64>),
    /// A uniform action with probability ε, else a best one.
    EpsilonGreedy {
        /// The first ε.
        start: f64,
        /// The last ε.
        end: f64,
        /// The updates over which ε moves linearly from one to the other.
        steps: u64,
    },
}

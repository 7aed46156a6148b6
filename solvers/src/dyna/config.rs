//! The settings of [`Dyna`](super::Dyna).

use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use crate::{Epsilon, dense::require};

/// What gives the outcomes that planning learns from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DynaModel {
    /// Reweighted prototype transitions.
    Rem,
    /// Counts of the moves between tiles.
    Table,
    /// Expected next and previous features.
    Linear,
    /// A forward and a reverse network.
    Neural,
    /// No model: the queue holds whole transitions.
    Replay,
}

/// Which states and actions planning takes up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SearchControl {
    /// Recent ones, evenly.
    Random,
    /// Recent ones, by their TD error.
    Prioritized,
    /// The same, and those that can lead to them.
    Predecessors,
    /// The same states, with the actions of the current policy.
    OnPolicy,
}

/// How a prototype's weight follows the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Weighting {
    /// Algorithm 3, whose step size is the similarity.
    Incremental,
    /// The ratio of two running sums, from Appendix A.
    ClosedForm,
}

/// The settings of Dyna.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DynaConfig {
    /// What gives the outcomes.
    pub model: DynaModel,
    /// Which states and actions planning takes up.
    pub search: SearchControl,
    /// γ.
    pub discount: f64,
    /// Multiplies the rewards that are learned from.
    pub reward_scale: f64,
    /// α. Each of n planning updates uses α/√n.
    pub learning_rate: f64,
    /// The chance of a random action while learning.
    pub epsilon: Epsilon,
    /// Every value before its first update.
    pub initial_value: f64,
    /// n: the planning updates after each real step.
    pub planning_steps: usize,
    /// The entries of the search-control queue.
    pub capacity: usize,
    /// ε_p: what is added to each priority.
    pub least_priority: f64,
    /// The least TD error at which a predecessor joins the queue.
    pub queue_threshold: f64,
    /// The tiles along each real element of an observation.
    pub tiles: usize,
    /// The range to tile for each element, in place of the task's bounds.
    pub bounds: Option<Vec<[f64; 2]>>,
    /// b: the transitions that a REM keeps.
    pub prototypes: usize,
    /// H_s: the variance of its kernel, on states scaled to the unit cube.
    pub bandwidth: f64,
    /// How its weights are learnt.
    pub weighting: Weighting,
    /// Whether it predicts how the state changes, and not the next state itself.
    pub relative: bool,
    /// The step size of a linear or neural model. By default 0.125 and 0.001.
    pub model_learning_rate: Option<f64>,
}

impl Default for DynaConfig {
    fn default() -> Self {
        Self {
            model: DynaModel::Rem,
            search: SearchControl::Predecessors,
            discount: 0.99,
            reward_scale: 1.0,
            learning_rate: 0.25,
            epsilon: Epsilon::constant(0.1),
            initial_value: 0.0,
            planning_steps: 10,
            capacity: 1000,
            least_priority: 0.001,
            queue_threshold: 0.0,
            tiles: 16,
            bounds: None,
            prototypes: 1000,
            bandwidth: 1e-4,
            weighting: Weighting::Incremental,
            relative: false,
            model_learning_rate: None,
        }
    }
}

impl DynaConfig {
    pub(super) fn validate(&self) -> Result<()> {
        require((0.0..=1.0).contains(&self.discount), "discount", "from 0 to 1")?;
        self.epsilon.validate()?;
        for (key, value) in [
            ("learning_rate", self.learning_rate),
            ("bandwidth", self.bandwidth),
            ("model_learning_rate", self.model_learning_rate.unwrap_or(1.0)),
        ] {
            require((1e-12..=1.0).contains(&value), key, "from 1e-12 to 1")?;
        }
        require(
            (1e-12..=1e30).contains(&self.least_priority),
            "least_priority",
            "from 1e-12 to 1e30",
        )?;
        require(
            self.reward_scale.is_normal() && self.reward_scale > 0.0,
            "reward_scale",
            "above 0",
        )?;
        require((0.0..=1e30).contains(&self.queue_threshold), "queue_threshold", "from 0 to 1e30")?;
        require(self.initial_value.abs() <= 1e30, "initial_value", "from -1e30 to 1e30")?;
        require(self.planning_steps <= 100_000, "planning_steps", "at most 100000")?;
        require((1..=1_000_000).contains(&self.capacity), "capacity", "from 1 to 1000000")?;
        require((1..=1 << 24).contains(&self.tiles), "tiles", "from 1 to 2^24")?;
        require((1..=100_000).contains(&self.prototypes), "prototypes", "from 1 to 100000")?;
        let asks_model = self.search == SearchControl::OnPolicy;
        require(!asks_model || self.model != DynaModel::Replay, "search", "another for `replay`")?;
        let usual = Self::default();
        let for_rem = [
            ("prototypes", self.prototypes == usual.prototypes),
            ("bandwidth", self.bandwidth == usual.bandwidth),
            ("weighting", self.weighting == usual.weighting),
            ("relative", !self.relative),
        ];
        for (key, is_usual) in for_rem {
            require(
                is_usual || self.model == DynaModel::Rem,
                key,
                "left out unless the model is `rem`",
            )?;
        }
        let learns = matches!(self.model, DynaModel::Linear | DynaModel::Neural);
        let must = "left out unless the model is `linear` or `neural`";
        require(learns || self.model_learning_rate.is_none(), "model_learning_rate", must)
    }
}

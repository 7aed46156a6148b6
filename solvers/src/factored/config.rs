//! The settings of a [`FactoredPolicy`](super::FactoredPolicy).

use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use crate::{
    dense::{require, settle},
    uct::Allowance,
};

/// How an action is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FactoredPlanner {
    /// Gradient ascent on an estimate of Q that is made of marginal probabilities.
    #[default]
    Snap,
    /// Monte-Carlo tree search with random rollouts.
    Pomcp,
    /// Heuristic search over fixed scenarios, with bounds that know nothing of the task.
    Despot,
    /// Any legal action.
    Random,
    /// The action that sets the fewest bits.
    Noop,
}

/// The settings of planning in a factored model. One that is not set gets its planner's default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct FactoredConfig {
    /// How an action is chosen.
    pub planner: FactoredPlanner,
    /// The gradient steps, simulations or trials of each decision.
    pub iterations: Option<usize>,
    /// A time for each decision, in place of the iterations. Results then vary from run to run.
    pub seconds: Option<f64>,
    /// The steps that it looks ahead.
    pub depth: Option<usize>,
    /// SNAP's branches, or DESPOT's scenarios.
    pub samples: Option<usize>,
    /// The size of POMCP's and DESPOT's belief.
    pub particles: Option<usize>,
    /// POMCP's UCB constant, as a multiple of the range of one step's reward.
    pub exploration: Option<f64>,
}

impl FactoredConfig {
    /// Fills in the defaults, and refuses what is out of range or of no use to the planner.
    pub fn settle(&mut self) -> Result<()> {
        let (iterations, depth, samples, particles, exploration) = match self.planner {
            FactoredPlanner::Snap => (Some(200), Some(5), Some(5), None, None),
            FactoredPlanner::Pomcp => (Some(2000), Some(10), None, Some(500), Some(1.0)),
            FactoredPlanner::Despot => (Some(20), Some(10), Some(50), Some(500), None),
            FactoredPlanner::Random | FactoredPlanner::Noop => (None, None, None, None, None),
        };
        require(
            iterations.is_some() || self.seconds.is_none(),
            "seconds",
            "left out for this planner",
        )?;
        Allowance::validate(
            settle("iterations", &mut self.iterations, iterations)?.unwrap_or(1),
            self.seconds,
        )?;
        for (key, value, default, most) in [
            ("depth", &mut self.depth, depth, 100),
            ("samples", &mut self.samples, samples, 10_000),
            ("particles", &mut self.particles, particles, 100_000),
        ] {
            let count = settle(key, value, default)?.unwrap_or(1);
            require((1..=most).contains(&count), key, format!("from 1 to {most}"))?;
        }
        let exploration = settle("exploration", &mut self.exploration, exploration)?.unwrap_or(0.0);
        require((0.0..=1e30).contains(&exploration), "exploration", "from 0 to 1e30")
    }
}

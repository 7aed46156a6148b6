//! The settings of spectral learning and of planning on its model.

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};

use super::hankel::check_size;
use crate::{
    dense::{Matrix, check_finite, require},
    uct::Allowance,
};

/// The most states of a learned model.
pub(super) const MAX_STATES: usize = 20;
/// The most distinct outcomes of a step.
pub(super) const MAX_SYMBOLS: usize = 256;

/// What is made of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ModelKind {
    /// States and probabilities, by joint diagonalisation.
    Pomdp,
    /// The predictive state representation alone.
    Psr,
    /// States and probabilities by EM, given the Hankel matrix's rank.
    Em,
}

/// How actions are chosen in the learned model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Planner {
    /// A short tree search at each step.
    PoUct,
    /// The [solver](crate::planning::solve), which needs states that separate.
    Solver,
}

/// The settings of spectral learning.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SpectralConfig {
    /// What is made of the data.
    pub model: ModelKind,
    /// The longest history, in steps, that has a row in the Hankel matrix.
    pub history_length: usize,
    /// The longest test that has a column.
    pub test_length: usize,
    /// 1/κ: a singular value counts as a state if it is at least this share of the largest.
    pub rank_threshold: f64,
    /// σ_min: an action has full rank if no singular value of its matrix is below this.
    pub full_rank_threshold: f64,
    /// τ_obs: states form a group if their observation laws are this close in L1.
    pub group_distance: f64,
    /// Whether a step's reward is part of what is seen.
    pub reward_symbols: bool,
    /// Rewards to plan for in place of the task's, `[action][observation]`.
    pub observation_rewards: Option<Matrix>,
    /// Rewards to plan for in place of the task's, one for each learned state.
    pub state_rewards: Option<Vec<f64>>,
    /// A reward to plan for in place of the task's, in the state whose observations tell the least.
    pub ambiguity_reward: Option<f64>,
    /// How actions are chosen.
    pub planner: Planner,
    /// The discount of planning.
    pub discount: f64,
    /// PO-UCT's simulations for each decision.
    pub iterations: usize,
    /// The steps of each.
    pub depth: usize,
    /// Its UCB constant, as a multiple of the range of one step's reward.
    pub exploration: f64,
}

impl Default for SpectralConfig {
    fn default() -> Self {
        Self {
            model: ModelKind::Pomdp,
            history_length: 2,
            test_length: 1,
            rank_threshold: 0.1,
            full_rank_threshold: 0.1,
            group_distance: 0.1,
            reward_symbols: true,
            observation_rewards: None,
            state_rewards: None,
            ambiguity_reward: None,
            planner: Planner::PoUct,
            discount: 0.95,
            iterations: 1000,
            depth: 3,
            exploration: 2.0,
        }
    }
}

impl SpectralConfig {
    /// Refuses settings that are out of range, or do not suit a task with these counts.
    pub fn validate(&self, actions: usize, observations: usize) -> Result<()> {
        require((1..=12).contains(&self.history_length), "history_length", "from 1 to 12")?;
        require((1..=12).contains(&self.test_length), "test_length", "from 1 to 12")?;
        // Even with a single observation, every sequence of actions has a row or a column.
        let strings = |length| actions.saturating_pow(length as u32);
        check_size(strings(self.history_length), strings(self.test_length))?;
        require((1e-12..=1.0).contains(&self.rank_threshold), "rank_threshold", "from 1e-12 to 1")?;
        let is_valid = (1e-12..=1.0).contains(&self.full_rank_threshold);
        require(is_valid, "full_rank_threshold", "from 1e-12 to 1")?;
        require((0.0..=2.0).contains(&self.group_distance), "group_distance", "from 0 to 2")?;
        require((0.0..1.0).contains(&self.discount), "discount", "from 0 to below 1")?;
        require((1..=1000).contains(&self.depth), "depth", "from 1 to 1000")?;
        require((0.0..=1e30).contains(&self.exploration), "exploration", "from 0 to 1e30")?;
        Allowance::validate(self.iterations, None)?;
        self.validate_rewards(actions, observations)?;
        let has_states = self.model != ModelKind::Psr;
        require(has_states || self.planner != Planner::Solver, "planner", "`po-uct` for a PSR")
    }

    fn validate_rewards(&self, actions: usize, observations: usize) -> Result<()> {
        if let Some(rows) = &self.observation_rewards {
            let fits = |row: &Vec<f64>| check_finite(row, observations).is_ok();
            let shape = format!("{actions} rows of {observations} finite numbers");
            require(rows.len() == actions && rows.iter().all(fits), "observation_rewards", shape)?;
        }
        let of_states = [
            ("state_rewards", self.state_rewards.clone()),
            ("ambiguity_reward", self.ambiguity_reward.map(|reward| vec![reward])),
        ];
        for (key, rewards) in of_states {
            let Some(rewards) = rewards else { continue };
            require(rewards.iter().all(|reward| reward.is_finite()), key, "finite")?;
            require(self.model != ModelKind::Psr, key, "left out for a PSR, which has no states")?;
        }
        if self.reward_symbols || self.attaches_rewards() {
            return Ok(());
        }
        Err(Error::input(
            "`reward_symbols`: without them nothing pays; set `observation_rewards`, \
             `state_rewards` or `ambiguity_reward`",
        ))
    }

    pub(super) fn attaches_rewards(&self) -> bool {
        self.observation_rewards.is_some()
            || self.state_rewards.is_some()
            || self.ambiguity_reward.is_some()
    }
}

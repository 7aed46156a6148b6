//! The settings of [`HmmQ`](super::HmmQ).

use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use crate::{
    dense::{Matrix, require},
    hmm::model::check_states,
    tabular::config::check_exploration,
};

/// How the model treats actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Variant {
    /// One transition matrix for each action, and exact pair weights. Not in the paper.
    ActionConditioned,
    /// One matrix for all actions, and pair weights that treat neighbouring states as independent.
    Paper,
}

/// Where the model starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Start {
    /// At the best of many batch EM fits to the first steps. Not in the paper.
    Em,
    /// At random, which usually ends in a wrong model.
    Random,
}

/// The settings of HMM-Q.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct HmmQConfig {
    /// The number of hidden states.
    pub states: usize,
    /// How the model treats actions.
    pub variant: Variant,
    /// The discount. By default the task's own, or 0.99.
    pub discount: Option<f64>,
    /// The probabilities of the actions while learning, a row for each observation. By default uniform.
    pub behaviour: Option<Matrix>,
    /// The step size of step `n` is `n` to the minus this power.
    pub learning_rate_power: f64,
    /// Whether the model and Q that are reported, and the policy, use running means that favour
    /// recent steps. The paper's step sizes never stop jittering, and this removes most of that
    /// without changing the learning. Not in the paper, so by default off in its variant.
    pub average: Option<bool>,
    /// Where the model starts.
    pub start: Start,
    /// The steps that the EM start is fitted to.
    pub em_steps: usize,
    /// Its restarts.
    pub em_restarts: usize,
    /// The passes of each restart.
    pub em_iterations: usize,
    /// Every logit stays within this of 0.
    pub logit_limit: f64,
    /// The unit of the next two settings. By default a twentieth of the greatest absolute reward
    /// that the task declares or, failing that, that the EM start sees; else 1.
    pub reward_unit: Option<f64>,
    /// Every mean reward stays within this many units of 0.
    pub reward_limit: f64,
    /// The least and greatest standard deviation of the reward, in units.
    pub std_range: [f64; 2],
}

impl Default for HmmQConfig {
    fn default() -> Self {
        Self {
            states: 4,
            variant: Variant::ActionConditioned,
            discount: None,
            behaviour: None,
            learning_rate_power: 0.4,
            average: None,
            start: Start::Em,
            em_steps: 3000,
            em_restarts: 100,
            em_iterations: 40,
            logit_limit: 5.0,
            reward_unit: None,
            reward_limit: 30.0,
            std_range: [0.5, 3.0],
        }
    }
}

impl HmmQConfig {
    pub(super) fn validate(&self, observations: usize, actions: usize) -> Result<()> {
        let positive = |value: f64| (1e-30..=1e30).contains(&value);
        check_states(self.states)?;
        require(
            self.learning_rate_power > 0.0 && self.learning_rate_power <= 1.0,
            "learning_rate_power",
            "above 0 and at most 1",
        )?;
        let enough = (self.states..=10_000_000).contains(&self.em_steps);
        require(enough, "em_steps", "from `states` to 10000000")?;
        require((1..=10_000).contains(&self.em_restarts), "em_restarts", "from 1 to 10000")?;
        require(self.em_iterations > 0, "em_iterations", "at least 1")?;
        require(
            self.logit_limit > 0.0 && self.logit_limit <= 30.0,
            "logit_limit",
            "above 0 and at most 30",
        )?;
        require(self.reward_unit.is_none_or(positive), "reward_unit", "positive and finite")?;
        require(positive(self.reward_limit), "reward_limit", "positive and finite")?;
        let [least, most] = self.std_range;
        let ordered = positive(least) && positive(most) && least <= most;
        require(ordered, "std_range", "two positive numbers, the lower first")?;
        let Some(rows) = &self.behaviour else { return Ok(()) };
        let one_each = format_args!("a row for each of the task's {observations} observations");
        require(rows.len() == observations, "behaviour", one_each)?;
        let check = |(row, law): (usize, &Vec<f64>)| {
            check_exploration(law, actions, &format!("behaviour[{row}]"))
        };
        rows.iter().enumerate().try_for_each(check)
    }
}

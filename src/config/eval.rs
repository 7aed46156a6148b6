//! The `[eval]` table of a config.

use halflight_envs::{ActionChoice, Error, Result};
use serde::{Deserialize, Serialize};
use toml::Value;

use super::MAX_EPISODES;
use crate::agent::settings::in_range;

/// The most episodes of an `auto` final evaluation.
const AUTO_EPISODES: u64 = 1000;
/// Its steps, as a share of the run's.
const AUTO_SHARE: f64 = 0.25;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EvalPlan {
    /// Steps between evaluations; 0 for none.
    pub(crate) every: u64,
    pub(crate) episodes: u64,
    /// Of the evaluation that ends the run: a count or `auto`. Without it, `episodes`.
    pub(super) final_episodes: Option<Value>,
    /// Whether actions are drawn, not the likeliest.
    pub(crate) sample: bool,
    /// Whether the end of the run turns `sample` on, if drawn actions then score clearly better.
    pub(crate) sample_if_better: Option<bool>,
    /// The scalar that chooses `best`, in place of the return.
    pub(crate) metric: Option<String>,
    /// Whether its least value is the best.
    pub(crate) minimize: Option<bool>,
}

impl EvalPlan {
    pub(crate) fn choice(&self) -> ActionChoice {
        if self.sample { ActionChoice::Sample } else { ActionChoice::Greedy }
    }

    pub(super) fn validate(&self) -> Result<()> {
        in_range("eval.episodes", self.episodes, 1..=MAX_EPISODES)?;
        match &self.final_episodes {
            Some(Value::Integer(count)) => {
                in_range("eval.final_episodes", *count, 1..=MAX_EPISODES as i64)?;
            }
            Some(other) if other.as_str() != Some("auto") => {
                let cause = format!("must be a count or \"auto\", not {other}");
                return Err(Error::setting("eval.final_episodes", cause));
            }
            _ => {}
        }
        let refuse = |key, cause: &str| Err(Error::setting(key, cause));
        match &self.metric {
            None if self.minimize == Some(true) => refuse("eval.minimize", "needs `eval.metric`"),
            Some(_) if self.every == 0 => {
                refuse("eval.metric", "chooses among evaluations, and `eval.every` is 0")
            }
            Some(name) if name.is_empty() || name.starts_with("train/") => refuse(
                "eval.metric",
                "must be a scalar of the evaluation, such as `eval/info/success`",
            ),
            _ => Ok(()),
        }
    }

    /// The episodes of the evaluation after `steps`, if they are `length` steps long and are spread
    /// over these many hidden `tasks`.
    pub(crate) fn final_episodes(&self, steps: u64, length: f64, tasks: u64) -> u64 {
        match &self.final_episodes {
            None => self.episodes,
            Some(Value::Integer(count)) => *count as u64,
            Some(_) => {
                let affordable = ((AUTO_SHARE * steps as f64 / length) as u64).min(AUTO_EPISODES);
                (affordable / tasks * tasks).max(self.episodes)
            }
        }
    }
}

/// The logged names that the user's `metric` may stand for, the likeliest first.
pub(crate) fn metric_names(metric: &str) -> [String; 3] {
    ["", "eval/", "eval/info/"].map(|prefix| format!("{prefix}{metric}"))
}

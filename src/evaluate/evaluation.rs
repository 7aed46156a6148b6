//! A policy's score, as JSON and as logged scalars.

use std::collections::BTreeMap;

use halflight_envs::EnvConfig;
use halflight_solvers::probe::ProbeScore;
use serde::Serialize;

use super::{ExpertGap, Gap, TrialScores, played::Played};
use crate::agent::Metrics;

/// The scalars that share a chart on a task with a model.
pub(crate) const GAP_CHART: [&str; 4] =
    ["eval/discounted_return", "eval/optimal_upper", "eval/optimal_lower", "eval/blind_value"];

/// A policy's score.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// Episodes played. On a task distribution, this and the scores count trials of its
    /// [evaluation tasks](halflight_envs::Trials::evaluation).
    pub episodes: u64,
    /// The mean sum of rewards.
    pub mean_return: f64,
    /// Its standard error.
    pub std_error: f64,
    /// The mean number of steps.
    pub mean_length: f64,
    /// The mean discounted sum of rewards.
    pub mean_discounted_return: f64,
    /// Its standard error.
    pub discounted_std_error: f64,
    /// The task's own discount, else the agent's.
    pub discount: f64,
    /// The mean of each of the task's [own metrics](halflight_envs::Env::info), over the episodes
    /// that have it.
    pub info: BTreeMap<String, f64>,
    /// Their standard errors.
    pub info_std_error: BTreeMap<String, f64>,
    /// The optimum to compare the discounted return with, on a task that has a model.
    #[serde(flatten)]
    pub gap: Option<Gap>,
    /// The same from the task's own expert, if it has one.
    #[serde(flatten)]
    pub expert: Option<ExpertGap>,
    /// In a team's task, the discounted return summed over every history, unless they are too many.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exact_return: Option<f64>,
    /// What a planner's decisions took on average.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub effort: BTreeMap<&'static str, f64>,
    /// The scores in detail, on a task distribution.
    #[serde(flatten)]
    pub trials: Option<TrialScores>,
    /// How well the policy's memory predicts the exact belief, if that was asked for. On a task
    /// without a model, it predicts the whole privileged state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probe: Option<ProbeScore>,
    /// Whether the task has a model, and so a belief.
    #[serde(skip)]
    pub(crate) has_belief: bool,
    /// The same for each field of `env.privileged`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub privileged_probes: BTreeMap<String, ProbeScore>,
    /// What the user should know about this score.
    pub notices: Vec<String>,
    /// In the order of their numbers.
    #[serde(skip)]
    pub(crate) played: Vec<Played>,
    #[serde(skip)]
    pub(crate) task: EnvConfig,
}

impl Evaluation {
    /// The logged names and values.
    pub(crate) fn scalars(&self) -> Vec<(String, f64)> {
        let mut metrics = Metrics::default();
        self.record(&mut metrics);
        metrics.take()
    }

    pub(crate) fn record(&self, metrics: &mut Metrics) {
        let gap = self.gap.filter(|gap| gap.bounds_apply);
        let [discounted, upper, lower, blind] = GAP_CHART;
        for (name, value) in [
            ("eval/return", Some(self.mean_return)),
            ("std_error/return", Some(self.std_error)),
            ("std_error/discounted_return", Some(self.discounted_std_error)),
            ("eval/episodes", Some(self.episodes as f64)),
            ("eval/length", Some(self.mean_length)),
            (discounted, Some(self.mean_discounted_return)),
            (upper, gap.map(|gap| gap.optimal_upper)),
            (lower, gap.map(|gap| gap.optimal_lower)),
            (blind, gap.map(|gap| gap.blind_value)),
            ("eval/exact_return", self.exact_return),
            ("eval/optimality_gap", self.expert.map(|gap| gap.optimality_gap)),
        ] {
            if let Some(value) = value {
                metrics.record(name, value);
            }
        }
        for (prefix, values) in [("eval", &self.info), ("std_error", &self.info_std_error)] {
            for (name, &value) in values {
                metrics.record(&format!("{prefix}/info/{name}"), value);
            }
        }
        for (name, split) in self.trials.iter().flat_map(TrialScores::splits) {
            metrics.record(&format!("eval/{name}/return"), split.mean_return);
            if let Some(rate) = split.success_rate {
                metrics.record(&format!("eval/{name}/success_rate"), rate);
            }
            for (number, &value) in (1..).zip(&split.episode_returns) {
                metrics.record(&format!("eval/{name}/episode_{number}"), value);
            }
        }
    }
}

//! The settings of `borel`.

use std::path::PathBuf;

use halflight_envs::{EnvSpec, Error, Result, Starts, Trials};
use serde::{Deserialize, Serialize};
use toml::Table;

use crate::{
    agent::{
        Setup,
        settings::{in_range, optional},
    },
    methods::meta::{belief::BeliefConfig, trial_steps},
};

/// What a small collector's network and buffer take before they hold anything.
const COLLECTOR_BYTES: f64 = 1.5e6;
/// Keeps every sum and product of counts far from overflow.
const MAX_COUNT: u64 = 1_000_000_000;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    /// The steps of an episode, for the clock that the base agent sees; 0 for no clock.
    pub(super) horizon: u32,
    /// Whether the base agent counts the greatest reward as the end of an episode.
    pub(super) terminal_at_goal: bool,
    /// The steps that each collector trains for.
    pub(super) collector_steps: u64,
    pub(super) starts: Starts,
    /// Whether a task's own logs also get their rewards from the reward query.
    pub(super) rescore_logs: bool,
    pub(super) mixing: Mixing,
    /// The steps that each trained collector plays in other tasks, if `mixing` replays.
    pub(super) replay_steps: u64,
    /// The share of those steps in which it holds a random action instead.
    pub(super) replay_noise: f64,
    /// The share of trials that begin with other tasks' episodes.
    pub(super) mixed_share: f64,
    /// The number of those episodes in such a trial.
    pub(super) mixed_episodes: u32,
    /// The trials that are put together for each task.
    pub(super) trials_per_task: u64,
    pub(super) belief_updates: u64,
    /// A data set for each training task, in place of the collectors.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) logs: Vec<PathBuf>,
    /// An earlier run, and how much of it to take over.
    pub(super) from: Option<PathBuf>,
    pub(super) reuse: Option<Reuse>,
    pub(super) collector: Table,
    pub(super) belief: BeliefConfig,
    base: Table,
}

/// How a task gets episodes that were not played with that task in mind.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Mixing {
    /// Other tasks' logs, with this task's rewards.
    Relabel,
    /// Other tasks' collectors, played in this task.
    Replay,
    None,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Reuse {
    /// What the collectors recorded.
    Logs,
    /// Also the trials that were made of it, and the trained belief.
    Belief,
}

impl Config {
    pub(super) fn defaults(spec: &EnvSpec, trials: &Trials) -> Self {
        Self {
            horizon: spec.time_limit.unwrap_or(0),
            terminal_at_goal: false,
            collector_steps: 5_000,
            starts: if trials.varied_starts { Starts::Uniform } else { Starts::Fixed },
            rescore_logs: false,
            mixing: match (trials.training_tasks, trials.reward_query) {
                (1, _) => Mixing::None,
                (_, true) => Mixing::Relabel,
                (_, false) => Mixing::Replay,
            },
            replay_steps: 3_000,
            replay_noise: 0.0,
            mixed_share: 0.63,
            mixed_episodes: trials.episodes.div_ceil(2),
            trials_per_task: 200,
            belief_updates: 2_000,
            logs: Vec::new(),
            from: None,
            reuse: None,
            collector: Table::new(),
            belief: BeliefConfig::defaults(spec),
            base: Table::new(),
        }
    }

    pub(super) fn resolve(&mut self, setup: &Setup) -> Result<()> {
        for (key, count) in [
            ("agent.collector_steps", self.collector_steps),
            ("agent.replay_steps", self.replay_steps),
            ("agent.trials_per_task", self.trials_per_task),
            ("agent.belief_updates", self.belief_updates),
        ] {
            in_range(key, count, 1..=MAX_COUNT)?;
        }
        in_range("agent.mixed_share", self.mixed_share, 0.0..=1.0)?;
        in_range("agent.replay_noise", self.replay_noise, 0.0..=1.0)?;
        let reuse = self.from.as_ref().map(|_| Reuse::Logs);
        optional("agent.reuse", &mut self.reuse, reuse, "a run without `agent.from`")?;
        for path in self.logs.iter_mut().chain(&mut self.from) {
            *path = std::path::absolute(&path).unwrap_or(path.clone());
        }
        self.belief.resolve(setup)
    }

    /// Claims the collectors, their logs and the trials, whose relabelled observations have `width`.
    pub(super) fn claim(&self, setup: &Setup, trials: &Trials, width: usize) -> Result<()> {
        let (spec, tasks) = (setup.spec, trials.training_tasks as f64);
        let step = 4.0 * (spec.observations.width() + spec.actions.width() + 1) as f64;
        let collectors = tasks.min(setup.slots as f64) * COLLECTOR_BYTES;
        setup.budget.update("env.count", collectors / 4.0)?;
        let logs = 2.0 * tasks * self.collector_steps as f64 * step;
        setup.budget.buffer("agent.collector_steps", "the collectors' logs", logs)?;
        let steps = tasks * self.trials_per_task as f64 * trial_steps(spec).unwrap_or(1) as f64;
        setup.budget.buffer("agent.trials_per_task", "the trials", steps * step)?;
        setup.budget.update("agent.trials_per_task", steps * (width as f64 + step / 4.0))
    }

    /// Refuses what training needs and the task lacks. Evaluation needs none of it.
    pub(super) fn require_support(&self, trials: &Trials) -> Result<()> {
        in_range("agent.mixed_episodes", self.mixed_episodes, 1..=trials.episodes)?;
        let (tasks, logs) = (trials.training_tasks, self.logs.len());
        let faults = [
            (
                self.rescore_logs && !trials.reward_query,
                "rescore_logs: needs a reward query, which this task lacks or a wrapper hides",
            ),
            (
                self.mixing == Mixing::Relabel && !trials.reward_query,
                "mixing: `relabel` needs a reward query, which this task lacks or a wrapper hides; use `replay`",
            ),
            (
                self.mixing != Mixing::None && tasks == 1,
                "mixing: there is only one training task; use `none`",
            ),
            (
                self.starts != Starts::Fixed && !trials.varied_starts,
                "starts: this task has only its `fixed` start",
            ),
            (
                self.mixing == Mixing::Replay && logs > 0,
                "mixing: `replay` needs the collectors' policies, and `agent.logs` has none; use `relabel` or `none`",
            ),
            (logs > 0 && self.from.is_some(), "logs: give either this or `agent.from`"),
            (
                logs > 0 && logs != tasks,
                &format!(
                    "logs: needs a data set for each of the {tasks} training tasks, not {logs}"
                ),
            ),
        ];
        match faults.into_iter().find(|fault| fault.0) {
            Some((_, cause)) => Err(Error::input(format!("agent.{cause}"))),
            None => Ok(()),
        }
    }
}

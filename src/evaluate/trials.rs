//! Evaluation on a task distribution: by split, by episode of the trial, and by subtask.

use std::collections::BTreeMap;

use halflight_envs::{Lineup, Memory, Policy, Transitions};
use serde::Serialize;

use super::Evaluation;

/// The scores on a task distribution.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TrialScores {
    /// On the tasks that were trained on.
    pub training_tasks: SplitScore,
    /// On the others, if there are any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_out_tasks: Option<SplitScore>,
}

/// The score on one set of hidden tasks.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SplitScore {
    /// The number of tasks in the set.
    pub tasks: usize,
    /// The mean return of a trial.
    pub mean_return: f64,
    /// Its standard error.
    pub std_error: f64,
    /// The mean return of each episode of a trial.
    pub episode_returns: Vec<f64>,
    /// The share of trials with a success at any step of their last episode, if the task reports any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub success_rate: Option<f64>,
    /// The same for each task that was played.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub success_by_task: Vec<f64>,
    /// For each task that was played, the mean weights that the policy gave its subtasks at a
    /// trial's last step. Empty for a policy without subtasks.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub subtask_weights: Vec<Vec<f64>>,
    /// The same for each of the policy's other [diagnostics](Policy::diagnostics), by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub diagnostics: BTreeMap<&'static str, Vec<Vec<f64>>>,
}

impl TrialScores {
    /// Each split with its name.
    pub(super) fn splits(&self) -> impl Iterator<Item = (&'static str, &SplitScore)> {
        let held_out = self.held_out_tasks.iter().map(|score| ("held_out_tasks", score));
        [("training_tasks", &self.training_tasks)].into_iter().chain(held_out)
    }
}

/// Adds up the first `trials` trials of a line-up.
pub(super) struct SplitTally {
    trials: u64,
    tasks: usize,
    /// The number of each slot's trial, and whether its last episode has had a success.
    running: Vec<(u64, bool)>,
    episode_returns: Vec<f64>,
    by_task: Vec<TaskTally>,
}

#[derive(Clone, Default)]
struct TaskTally {
    trials: f64,
    successes: f64,
    diagnostics: BTreeMap<&'static str, Vec<f64>>,
}

impl SplitTally {
    pub(super) fn new(lineup: &Lineup, trials: u64, slots: usize) -> Self {
        let tasks = lineup.tasks.len();
        Self {
            trials,
            tasks,
            running: (0..slots as u64).map(|number| (number, false)).collect(),
            episode_returns: vec![0.0; lineup.episodes as usize],
            by_task: vec![TaskTally::default(); tasks.min(trials as usize)],
        }
    }

    pub(super) fn add(&mut self, step: &Transitions, policy: &dyn Policy, memory: &Memory) {
        let counted = self.running.iter_mut().enumerate().filter(|(_, of)| of.0 < self.trials);
        for (slot, (number, succeeded)) in counted {
            let episode = step.before.clock(slot).episode as usize;
            self.episode_returns[episode] += step.steps[slot].reward / self.trials as f64;
            *succeeded |= step.successes[slot] && episode + 1 == self.episode_returns.len();
            if !step.steps[slot].ended() {
                continue;
            }
            let task = &mut self.by_task[*number as usize % self.tasks];
            task.trials += 1.0;
            task.successes += f64::from(std::mem::take(succeeded));
            for (name, values) in policy.diagnostics(memory.row(slot)) {
                let means = task.diagnostics.entry(name).or_default();
                means.resize(values.len(), 0.0);
                for (mean, value) in means.iter_mut().zip(values) {
                    *mean += (f64::from(value) - *mean) / task.trials;
                }
            }
            *number += step.steps.len() as u64;
        }
    }

    pub(super) fn score(self, found: &Evaluation, reports_success: bool) -> SplitScore {
        let judged = self.by_task.iter().filter(|_| reports_success);
        let successes: f64 = judged.clone().map(|task| task.successes).sum();
        let mut diagnostics = BTreeMap::<_, Vec<_>>::new();
        for (name, means) in self.by_task.iter().flat_map(|task| &task.diagnostics) {
            diagnostics.entry(*name).or_default().push(means.clone());
        }
        SplitScore {
            tasks: self.tasks,
            mean_return: found.mean_return,
            std_error: found.std_error,
            success_rate: reports_success.then(|| successes / self.trials as f64),
            success_by_task: judged.map(|task| task.successes / task.trials).collect(),
            subtask_weights: diagnostics.remove("subtask_weights").unwrap_or_default(),
            diagnostics,
            episode_returns: self.episode_returns,
        }
    }
}

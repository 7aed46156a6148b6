//! Task distributions: numbered hidden tasks, each played for a trial of several episodes.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{EnvSpec, Error, Result, rng};

/// The most hidden tasks in a distribution.
const MAX_TASKS: usize = 1 << 20;
/// The most episodes in a trial.
pub(crate) const MAX_EPISODES: u32 = 1000;

/// What a task distribution declares. Its hidden tasks are numbered, the training ones first.
///
/// An [`EnvBatch`](crate::EnvBatch) joins the episodes of a trial into one of its own, so that a
/// policy's memory lasts for as long as the hidden task does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trials {
    /// The episodes of one trial.
    pub episodes: u32,
    /// The number of hidden tasks to train on.
    pub training_tasks: usize,
    /// The number that only evaluation plays.
    pub held_out_tasks: usize,
    /// Whether it implements [`Env::task_reward`](crate::Env::task_reward).
    pub reward_query: bool,
    /// Whether it takes other [`Starts`] than the fixed one.
    pub varied_starts: bool,
    /// Whether it implements [`Env::succeeded`](crate::Env::succeeded).
    pub reports_success: bool,
    /// Places at which an agent's belief about rewards can be drawn.
    pub probes: Option<Probes>,
}

/// Observations on a grid.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Probes {
    /// Cells in a row.
    pub columns: usize,
    /// One observation for each cell, row by row from the top left.
    pub observations: Vec<f32>,
}

/// Where episodes start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Starts {
    /// As the task is defined and evaluated.
    #[default]
    Fixed,
    /// Anywhere.
    Uniform,
    /// Anywhere but in the goal region.
    Excluding,
}

/// Which trials a batch plays.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lineup {
    /// Trial `n` is played in the hidden task `tasks[n % tasks.len()]`.
    pub tasks: Vec<usize>,
    /// The episodes of one trial.
    pub episodes: u32,
    /// Where they start.
    pub starts: Starts,
}

/// A step's place in its trial.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Clock {
    /// The episodes before the current one.
    pub episode: u32,
    /// The steps taken in the current one.
    pub step: u32,
}

impl Trials {
    /// A distribution with nothing else declared.
    pub fn new(episodes: u32, training_tasks: usize, held_out_tasks: usize) -> Self {
        Self {
            episodes,
            training_tasks,
            held_out_tasks,
            reward_query: false,
            varied_starts: false,
            reports_success: false,
            probes: None,
        }
    }

    /// Whole trials of each training task in turn.
    pub fn training(&self) -> Lineup {
        self.lineup(0..self.training_tasks)
    }

    /// The same for the held-out tasks, if there are any.
    pub fn held_out(&self) -> Option<Lineup> {
        (self.held_out_tasks > 0).then(|| self.lineup(self.training_tasks..self.tasks()))
    }

    /// The held-out tasks, or without any the training tasks.
    pub fn evaluation(&self) -> Lineup {
        self.held_out().unwrap_or_else(|| self.training())
    }

    fn tasks(&self) -> usize {
        self.training_tasks.saturating_add(self.held_out_tasks)
    }

    fn lineup(&self, tasks: Range<usize>) -> Lineup {
        Lineup { tasks: tasks.collect(), episodes: self.episodes, starts: Starts::Fixed }
    }

    pub(crate) fn require_task(&self, task: usize) -> Result<()> {
        known_task(task, self.tasks()).map(drop)
    }

    pub(crate) fn validate(&self, spec: &EnvSpec) -> Result<()> {
        let is_grid = |probes: &Probes| {
            let row = probes.columns.saturating_mul(spec.observations.width());
            !probes.observations.is_empty() && probes.observations.len().is_multiple_of(row)
        };
        let fault = if !(1..=MAX_EPISODES).contains(&self.episodes) {
            format!("1 to {MAX_EPISODES} episodes in a trial, not {}", self.episodes)
        } else if self.training_tasks == 0 || self.tasks() > MAX_TASKS {
            format!("a training task, and at most {MAX_TASKS} tasks in all")
        } else if !self.probes.as_ref().is_none_or(is_grid) {
            "probes that fill whole rows of observations".into()
        } else {
            return Ok(());
        };
        Err(Error::input(format!("a task distribution needs {fault}")))
    }

    /// What still holds once a wrapper has changed the observations, which the query and the probes
    /// are stated in.
    pub(crate) fn wrapped(&self) -> Self {
        Self { reward_query: false, probes: None, ..*self }
    }
}

impl Lineup {
    /// The hidden task of trial `number`.
    pub fn task(&self, number: u64) -> usize {
        self.tasks[(number % self.tasks.len() as u64) as usize]
    }

    pub(crate) fn validate(&self, trials: &Trials) -> Result<()> {
        self.tasks.iter().try_for_each(|&task| trials.require_task(task))?;
        let fault = if self.tasks.is_empty() || self.episodes == 0 {
            "at least one task and one episode"
        } else if self.starts != Starts::Fixed && !trials.varied_starts {
            "the fixed start, since the task has no other"
        } else {
            return Ok(());
        };
        Err(Error::input(format!("a line-up of trials needs {fault}")))
    }

    /// The seed of one episode of trial `number`. Its low half names the task and the starts, so
    /// that whatever passes on, stores or replays a seed does the same for those.
    pub(crate) fn seed(&self, batch_seed: u64, number: u64, episode: u32) -> u64 {
        let random = rng::nth(rng::nth(batch_seed, number), episode.into());
        random << 32 | (self.task(number) as u64) << 2 | self.starts as u64
    }
}

/// The task and the starts in a [`Lineup::seed`].
pub(crate) fn assignment(seed: u64) -> (usize, Starts) {
    let starts = [Starts::Fixed, Starts::Uniform, Starts::Excluding][(seed & 3).min(2) as usize];
    ((seed as u32 >> 2) as usize, starts)
}

/// One step, as a reward query reads it.
#[derive(Clone, Copy, Debug)]
pub struct Move<'a> {
    /// What the action was chosen on.
    pub observation: &'a [f32],
    /// The action.
    pub action: &'a [f32],
    /// The observation that it led to, within its episode.
    pub arrival: &'a [f32],
}

/// `task`, if it is one of `count`.
pub(crate) fn known_task(task: usize, count: usize) -> Result<usize> {
    if task < count {
        return Ok(task);
    }
    Err(Error::input(format!("the hidden tasks are 0 to {}, not {task}", count - 1)))
}

pub(crate) fn no_reward_query() -> Error {
    Error::input("this task has no reward query")
}

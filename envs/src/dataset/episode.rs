//! One episode: borrowed from a data set, or owned on its way into one.

use serde::{Deserialize, Serialize};

use super::{Columns, Widths};

/// An episode of T steps, as flat rows laid out by the task's spaces.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trajectory {
    /// `[T + 1, width]`: what each action was chosen on, then the last observation.
    pub observations: Vec<f32>,
    /// `[T + 1, actions]`, or empty for a task without masks.
    pub masks: Vec<bool>,
    /// `[T, width]`.
    pub actions: Vec<f32>,
    /// `[T]`.
    pub rewards: Vec<f32>,
    /// Whether nothing follows the last step. If not, the episode was truncated.
    pub terminated: bool,
}

/// The numbers are those of the file format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Ending {
    Truncated = 0,
    Terminated = 1,
    /// Terminated in a state that the source did not record.
    Unseen = 2,
}

impl Ending {
    pub(super) fn of(terminated: bool) -> Self {
        if terminated { Self::Terminated } else { Self::Truncated }
    }
}

/// An episode of a [`Dataset`](super::Dataset), with T = [`steps`](Self::steps).
///
/// Action `t` was chosen on observation `t`, earned reward `t` and led to observation `t + 1`.
/// A time out of range panics.
#[derive(Clone, Copy)]
pub struct EpisodeView<'a> {
    columns: &'a Columns,
    widths: Widths,
    index: usize,
    start: usize,
    steps: usize,
}

impl<'a> EpisodeView<'a> {
    pub(super) fn new(columns: &'a Columns, widths: Widths, index: usize) -> Self {
        let start = columns.start(index);
        Self { columns, widths, index, start, steps: columns.ends[index] - start }
    }

    /// T, at least 1.
    pub fn steps(&self) -> usize {
        self.steps
    }

    /// Whether nothing follows the last step. If not, the episode was truncated, and its value
    /// goes on from observation T.
    pub fn terminated(&self) -> bool {
        self.columns.endings[self.index] != Ending::Truncated
    }

    /// Whether observation T is real. Some files lack it for a terminated episode, and it then
    /// repeats the one before. That of a truncated episode is always real.
    pub fn has_last_observation(&self) -> bool {
        self.columns.endings[self.index] != Ending::Unseen
    }

    /// The numbers in one observation.
    pub fn observation_width(&self) -> usize {
        self.widths.observation
    }

    /// Fills `rows` with observation `time`, from 0 to T, and as many more as it has room for.
    pub fn copy_observations(&self, time: usize, rows: &mut [f32]) {
        let width = self.widths.observation;
        assert!(time * width + rows.len() <= (self.steps + 1) * width, "past the episode's end");
        self.columns.observations.copy_to((self.start + self.index + time) * width, rows);
    }

    /// A copy of the observations: `[T + 1, width]`.
    pub fn observations(&self) -> Vec<f32> {
        let mut rows = vec![0.0; (self.steps + 1) * self.widths.observation];
        self.copy_observations(0, &mut rows);
        rows
    }

    /// The allowed actions: `[T + 1, actions]`, or empty for a task without masks.
    pub fn masks(&self) -> &'a [bool] {
        let width = self.widths.mask;
        &self.columns.masks[(self.start + self.index) * width..][..(self.steps + 1) * width]
    }

    /// The allowed actions at `time`, from 0 to T.
    pub fn mask(&self, time: usize) -> &'a [bool] {
        &self.masks()[time * self.widths.mask..][..self.widths.mask]
    }

    /// `[T, width]`.
    pub fn actions(&self) -> &'a [f32] {
        let width = self.widths.action;
        &self.columns.actions[self.start * width..][..self.steps * width]
    }

    /// The action at `time`, below T.
    pub fn action(&self, time: usize) -> &'a [f32] {
        &self.actions()[time * self.widths.action..][..self.widths.action]
    }

    /// `[T]`.
    pub fn rewards(&self) -> &'a [f32] {
        &self.columns.rewards[self.start..][..self.steps]
    }

    /// The sum of the rewards.
    pub fn total_return(&self) -> f64 {
        self.rewards().iter().copied().map(f64::from).sum()
    }

    /// A copy to change, as in relabelling rewards.
    pub fn to_trajectory(&self) -> Trajectory {
        Trajectory {
            observations: self.observations(),
            masks: self.masks().to_vec(),
            actions: self.actions().to_vec(),
            rewards: self.rewards().to_vec(),
            terminated: self.terminated(),
        }
    }
}

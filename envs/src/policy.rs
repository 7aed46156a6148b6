//! The trait that networks, α-vectors and planners share, so that one evaluator scores them all.

use serde::{Deserialize, Serialize};

use crate::{Observations, Result, Space, rng::Rng};

/// How a policy turns its preferences into an action.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ActionChoice {
    /// The likeliest action.
    Greedy,
    /// A draw from the policy's distribution.
    Sample,
}

/// What a policy remembers of each slot's episode: `[slots, width]`.
///
/// The runner, not the policy, sets a slot to zeros before its episode's first step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    width: usize,
    values: Vec<f32>,
}

impl Memory {
    /// Empty memories for `slots` episodes.
    pub fn new(slots: usize, width: usize) -> Self {
        Self { width, values: vec![0.0; slots * width] }
    }

    /// One slot's memory.
    pub fn row(&self, slot: usize) -> &[f32] {
        &self.values[slot * self.width..][..self.width]
    }

    /// One slot's memory, to update.
    pub fn row_mut(&mut self, slot: usize) -> &mut [f32] {
        &mut self.values[slot * self.width..][..self.width]
    }

    /// All slots, one after the other.
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// All slots, to update.
    pub fn values_mut(&mut self) -> &mut [f32] {
        &mut self.values
    }

    /// Clears every slot that is at the first step of an episode.
    pub fn forget(&mut self, first: &[bool]) {
        for slot in (0..first.len()).filter(|&slot| first[slot]) {
            self.row_mut(slot).fill(0.0);
        }
    }
}

/// Observations and memory in, actions and memory out, for a batch of episodes.
pub trait Policy {
    /// The number of floats that the policy remembers about one episode.
    fn memory_width(&self) -> usize;

    /// What those floats stand for: reals, unless the policy keeps the index of a finite memory.
    fn memory_space(&self) -> Space {
        Space::unbounded(self.memory_width())
    }

    /// Whether it acts on [`Observations::previous_rewards`]. A reward can give the hidden state
    /// away, so the optimum of a task's model does not bound such a policy.
    fn reads_rewards(&self) -> bool {
        false
    }

    /// Named numbers that show what it makes of an episode, from one slot's `memory`. On a task
    /// distribution, evaluation reports their means at the end of a trial, for each hidden task.
    fn diagnostics(&self, _memory: &[f32]) -> Vec<(&'static str, Vec<f32>)> {
        Vec::new()
    }

    /// What its decisions so far have taken on average, by name, if it plans them.
    fn effort(&self) -> Vec<(&'static str, f64)> {
        Vec::new()
    }

    /// Writes one action for each slot into `actions`, and folds what it saw into `memory`.
    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()>;
}

//! The trait that networks, α-vectors and planners share, so that one evaluator scores them all.

use crate::{Memory, Observations, Result, Space, rng::Rng};

/// How a policy turns its preferences into an action.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ActionChoice {
    /// The likeliest action.
    Greedy,
    /// A draw from the policy's distribution.
    Sample,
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

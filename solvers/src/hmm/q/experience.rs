//! One step, as the learner takes it.

use serde::{Deserialize, Serialize};

/// An observation, the action taken on it and that action's reward.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Experience {
    /// The index of the observation.
    pub observation: usize,
    /// The actions that were allowed; empty if all were.
    pub mask: Vec<bool>,
    /// The action.
    pub action: usize,
    /// Its reward.
    pub reward: f64,
    /// Whether the episode went on.
    pub ending: Ending,
}

/// What became of the episode after a step. After either end the filter restarts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    /// It goes on.
    Continues,
    /// It is over, and nothing follows.
    Terminated,
    /// It was cut short, so the value of what follows is estimated.
    Truncated {
        /// Its last observation.
        observation: usize,
        /// The actions allowed there; empty if all are.
        mask: Vec<bool>,
    },
}

impl Experience {
    /// A step without masks, in an episode that goes on.
    pub fn new(observation: usize, action: usize, reward: f64) -> Self {
        Self { observation, mask: Vec::new(), action, reward, ending: Ending::Continues }
    }
}

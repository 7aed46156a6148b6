//! Where each state and action has been seen to lead.

use serde::{Deserialize, Serialize};

/// The weight of each next state that has been measured after one state and action.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Counts {
    pub next: Vec<(usize, f64)>,
    pub total: f64,
}

impl Counts {
    pub fn add(&mut self, state: usize, weight: f64) {
        match self.next.iter_mut().find(|(other, _)| *other == state) {
            Some((_, count)) => *count += weight,
            None => self.next.push((state, weight)),
        }
        self.total += weight;
    }

    /// Whether it could be a row of a task with `states` states and an end.
    pub fn fits(&self, states: usize) -> bool {
        let is_weight = |weight: f64| weight.is_finite() && weight >= 0.0;
        is_weight(self.total)
            && self.next.iter().all(|&(state, of)| state <= states && is_weight(of))
    }
}

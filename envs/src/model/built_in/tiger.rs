//! Tiger, from "Planning and acting in partially observable stochastic domains" by Kaelbling,
//! Littman and Cassandra.

use crate::{
    Result,
    model::{Pomdp, PomdpBuilder, Row},
};

const ACTIONS: [&str; 3] = ["listen", "open-left", "open-right"];
const OBSERVATIONS: [&str; 2] = ["hear-left", "hear-right"];
const LISTEN: usize = 0;
const DONE: usize = 2;

/// Opening a door hides the tiger again.
pub fn continuing() -> Result<Pomdp> {
    PomdpBuilder::new(["tiger-left", "tiger-right"], ACTIONS, OBSERVATIONS, 0.95)?
        .transitions(|action, state, row| match action {
            LISTEN => row.add(state, 1.0),
            _ => row.add_uniform(0..2),
        })?
        .observations(hear)?
        .rewards(reward)
}

/// Opening a door ends the episode.
pub fn episodic() -> Result<Pomdp> {
    PomdpBuilder::new(["tiger-left", "tiger-right", "done"], ACTIONS, OBSERVATIONS, 0.99)?
        .start(|row| row.add_uniform(0..2))?
        .transitions(|action, state, row| {
            row.add(if action == LISTEN { state } else { DONE }, 1.0)
        })?
        .observations(hear)?
        .rewards(reward)
}

fn hear(action: usize, state: usize, row: &mut Row) {
    if action == LISTEN && state != DONE {
        row.add(state, 0.85);
        row.add(1 - state, 0.15);
    } else {
        row.add_uniform(0..2);
    }
}

fn reward(action: usize, state: usize) -> f64 {
    match action {
        _ if state == DONE => 0.0,
        LISTEN => -1.0,
        _ if action - 1 == state => -100.0,
        _ => 10.0,
    }
}

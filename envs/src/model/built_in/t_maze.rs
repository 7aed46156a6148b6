//! The T-maze, after "Reinforcement Learning with Long Short-Term Memory" by Bakker.

use crate::{
    Result,
    model::{Pomdp, PomdpBuilder},
};

const NORTH: usize = 0;
const EAST: usize = 1;
const SOUTH: usize = 2;
const WEST: usize = 3;
const CORRIDOR: usize = 2;
const JUNCTION: usize = 3;

/// The junction is `length` steps east of the start. A state is `2 * position + goal`, where the
/// goal is 0 for the north arm and 1 for the south arm; one more state ends the episode.
pub fn model(length: usize) -> Result<Pomdp> {
    let done = 2 * (length + 1);
    let turns = |action, state: usize| state / 2 == length && matches!(action, NORTH | SOUTH);
    let actions = ["north", "east", "south", "west"];
    let observations = ["cue-north", "cue-south", "corridor", "junction"];
    PomdpBuilder::new(done + 1, actions, observations, 0.98)?
        .start(|row| row.add_uniform(0..2))?
        .first_observations(|state, row| row.add(state % 2, 1.0))?
        .transitions(|action, state, row| {
            let next = match action {
                _ if state == done || turns(action, state) => done,
                EAST if state / 2 < length => state + 2,
                WEST if state / 2 > 0 => state - 2,
                _ => state,
            };
            row.add(next, 1.0);
        })?
        .observations(|_, next, row| {
            row.add(if next / 2 < length { CORRIDOR } else { JUNCTION }, 1.0);
        })?
        .rewards(|action, state| match (action, state % 2) {
            _ if !turns(action, state) => 0.0,
            (NORTH, 0) | (SOUTH, 1) => 4.0,
            _ => -0.1,
        })
}

//! Hanks's part painting: ship sound parts painted, and reject flawed ones.

use crate::{
    Result,
    model::{Pomdp, PomdpBuilder},
};

const STATES: [&str; 4] =
    ["sound-unpainted", "sound-painted", "flawed-painted", "flawed-blemished"];
const BLEMISHED: usize = 3;
const PAINT: usize = 0;
const INSPECT: usize = 1;
const NEW_PART: [f64; 4] = [0.5, 0.0, 0.0, 0.5];
/// By action and state.
const REWARDS: [[f64; 4]; 4] =
    [[0.0; 4], [0.0; 4], [-1.0, 1.0, -1.0, -1.0], [-1.0, -1.0, 0.0, 1.0]];

pub fn model() -> Result<Pomdp> {
    PomdpBuilder::new(STATES, ["paint", "inspect", "ship", "reject"], ["clean", "blemished"], 0.95)?
        .start(|row| row.add_all(&NEW_PART))?
        .transitions(|action, state, row| match (action, state) {
            (PAINT, 0) => row.add_all(&[0.1, 0.9]),
            (PAINT, BLEMISHED) => row.add_all(&[0.0, 0.0, 0.9, 0.1]),
            (PAINT | INSPECT, _) => row.add(state, 1.0),
            _ => row.add_all(&NEW_PART),
        })?
        .observations(|action, next, row| match (action, next) {
            (INSPECT, BLEMISHED) => row.add_all(&[0.25, 0.75]),
            (INSPECT, _) => row.add_all(&[0.75, 0.25]),
            _ => row.add(0, 1.0),
        })?
        .rewards(|action, state| REWARDS[action][state])
}

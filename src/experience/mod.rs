//! What agents learn from: replayed sequences, rollouts, and the targets computed from them.

mod frames;
mod priorities;
mod replay;
mod returns;
mod rows;
mod windows;

pub(crate) use replay::{Replay, ReplayConfig};
pub(crate) use returns::{ReturnScaler, advantages, n_step_return};
pub(crate) use rows::Row;
pub(crate) use windows::{Drawn, Recorded, Span, Windows};

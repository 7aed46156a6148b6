//! What agents learn from: replayed sequences, rollouts, and the targets computed from them.

mod priorities;
mod replay;
mod returns;
mod rows;

use priorities::PriorityConfig;
pub(crate) use replay::{Drawn, Replay, ReplayConfig};
pub(crate) use returns::{ReturnScaler, advantages, n_step_return};
use rows::Row;

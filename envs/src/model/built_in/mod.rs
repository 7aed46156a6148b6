//! Models that are generated from their published rules.

mod t_maze;
mod tiger;

use super::simulator::task;
use crate::tasks::Task;

pub(crate) fn tasks() -> Vec<Task> {
    vec![
        task("tiger", "Listen, then open the door without the tiger; continuing", |_| {
            tiger::continuing()
        }),
        task("tiger-episodic", "Tiger that ends when a door is opened", |_| tiger::episodic()),
        task("t-maze", "Remember a cue along a corridor (args: length)", |args| {
            t_maze::model(args.integer("length", 1..=1_000_000)?.unwrap_or(10))
        }),
    ]
}

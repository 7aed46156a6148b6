//! Models that are generated from their published rules.

mod grid;
mod navigation;
mod part_painting;
mod rock_sample;
mod t_maze;
mod tag;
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
        task("part-painting", "Inspect, paint, then ship or reject a part", |_| {
            part_painting::model()
        }),
        task("hallway", "Find one of four alcoves with noisy wall sensors", |_| {
            navigation::hallway()
        }),
        task(
            "tiger-grid",
            "Reach a goal between two penalties from a start that is one of two",
            |_| navigation::tiger_grid(),
        ),
        task("tag", "Find and tag an opponent that flees unseen", |_| tag::model()),
        task("rock-sample", "Sample good rocks with a noisy sensor (args: size, rocks)", |args| {
            let size = args.integer("size", 1..=100)?.unwrap_or(7);
            rock_sample::model(size, args.integer("rocks", 0..=20)?.unwrap_or(8))
        }),
    ]
}

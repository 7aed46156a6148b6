//! Models that are generated from their published rules.

mod grid;
mod leaving;
mod navigation;
mod observed;
mod part_painting;
mod rock_sample;
mod t_maze;
mod tag;
mod tiger;

use observed::Ice;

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
        task(
            "sense-float-reset",
            "Drift along a line to the cell that pays (args: cells)",
            |args| leaving::sense_float_reset(args.integer("cells", 2..=1000)?.unwrap_or(3)),
        ),
        task("restarting-t-maze", "Read a noisy cue, turn at the junction, start again", |_| {
            leaving::restarting_t_maze()
        }),
        task("short-hallway", "Stay in the cell that is hardest to tell (args: middle)", |args| {
            let directional = args.choice("middle", &[("noisy", false), ("directional", true)])?;
            leaving::short_hallway(directional.unwrap_or(false))
        }),
        task("chain", "Walk to the end of a chain; fully observed (args: length)", |args| {
            observed::chain(args.integer("length", 1..=1_000_000)?.unwrap_or(20))
        }),
        task("measurement-regret", "Retry a step until it leads to the state that pays", |_| {
            observed::measurement_regret()
        }),
        task(
            "frozen-lake",
            "Cross an 8x8 lake between holes; fully observed (args: ice)",
            |args| {
                let kinds = [
                    ("semi-slippery", Ice::SemiSlippery),
                    ("deterministic", Ice::Deterministic),
                    ("slippery", Ice::Slippery),
                ];
                observed::frozen_lake(args.choice("ice", &kinds)?.unwrap_or(Ice::SemiSlippery))
            },
        ),
        task("dyna-maze", "The textbook maze; fully observed (args: scale, slip)", |args| {
            let scale = args.integer("scale", 1..=100)?.unwrap_or(1);
            observed::dyna_maze(scale, args.number("slip", 0.0..=1.0)?.unwrap_or(0.0))
        }),
    ]
}

//! Our layout generators have the statistics of Python's.

use std::collections::{HashMap, HashSet};

use serde_json::json;

use super::{Maze, python_id};
use crate::{
    rng,
    tasks::{
        minigrid::{
            LAYOUTS,
            grid::{Cell, Kind, Point, Room, at},
            layouts::Layout,
            world::{Agent, Mission, World},
        },
        original::Original,
    },
};

const PYTHON_SAMPLES: usize = 1000;
const OUR_SAMPLES: usize = 3000;

/// Chance exceeds this G statistic with probability 2e-8, and there are some 10⁴ features.
const MOST_DISAGREEMENT: f64 = 32.0;

/// A fact that holds in some layouts. The relative ones test how the parts depend on each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Feature {
    KindAt(Kind, Point),
    KindFromAgent(Kind, Point),
    Count(Kind, usize),
    /// At least this many 2×2 blocks are solid wall, as where two rooms touch.
    DoubleWalls(usize),
    Holds(Cell),
    Pair {
        kinds: [Kind; 2],
        same_colour: bool,
    },
    Faces(Kind),
    Agent(Agent),
    Mission(Mission),
    /// Whether the object in the right arm is the cue.
    MatchesCue(bool),
}

fn features(world: &World) -> HashSet<Feature> {
    let World { grid, agent, mission, box_contents } = world;
    let mut features = HashSet::from([
        Feature::Agent(*agent),
        Feature::Mission(*mission),
        Feature::Faces(grid[agent.front()].kind),
    ]);
    let mut counts = HashMap::new();
    let mut objects = vec![*box_contents];
    for point in grid.bounds().points().filter(|&point| grid[point] != Cell::EMPTY) {
        let cell = grid[point];
        *counts.entry(cell.kind).or_default() += 1;
        features.insert(Feature::KindAt(cell.kind, point));
        if !matches!(cell.kind, Kind::Wall | Kind::Lava) {
            features.insert(Feature::KindFromAgent(cell.kind, point + agent.position.times(-1)));
            objects.push(cell);
        }
    }
    features.extend(counts.into_iter().map(|(kind, count)| Feature::Count(kind, count)));
    let is_solid = |&corner: &Point| {
        Room { corner, size: at(2, 2) }.points().all(|point| grid[point] == Cell::WALL)
    };
    let corners = Room { corner: at(0, 0), size: grid.bounds().size + at(-1, -1) };
    features.extend((1..=corners.points().filter(is_solid).count()).map(Feature::DoubleWalls));
    for (index, one) in objects.iter().enumerate() {
        features.insert(Feature::Holds(*one));
        features.extend(objects[..index].iter().map(|other| Feature::Pair {
            kinds: [one.kind, other.kind],
            same_colour: one.colour == other.colour,
        }));
    }
    if let Mission::Choose { right, .. } = *mission {
        let middle = grid.bounds().size.y / 2;
        let object = grid[Point { y: 2 * right.y - middle, ..right }];
        features.insert(Feature::MatchesCue(object == grid[Point { x: 1, y: middle - 1 }]));
    }
    features
}

/// The G statistic for the claim that `hits` in `trials` are equally likely in both samples.
fn disagreement(hits: [f64; 2], trials: [f64; 2]) -> f64 {
    let rate = (hits[0] + hits[1]) / (trials[0] + trials[1]);
    let term =
        |seen: f64, expected: f64| if seen > 0.0 { seen * (seen / expected).ln() } else { 0.0 };
    let sample = |i: usize| {
        term(hits[i], trials[i] * rate) + term(trials[i] - hits[i], trials[i] * (1.0 - rate))
    };
    2.0 * (sample(0) + sample(1))
}

/// The feature on which `layout` and the original differ most, with its G statistic and counts.
fn worst_feature(layout: Layout, original: &mut Original) -> (f64, Feature, [f64; 2]) {
    let mut hits: HashMap<Feature, [f64; 2]> = HashMap::new();
    let mut count = |world: &World, side: usize| {
        assert_eq!(world.grid.bounds().size, layout.grid_size());
        features(world)
            .into_iter()
            .for_each(|feature| hits.entry(feature).or_default()[side] += 1.0);
    };
    for maze in original.call::<Vec<Maze>>("first_states", json!([PYTHON_SAMPLES])) {
        count(&maze.into(), 0);
    }
    let mut world = World::new(layout.grid_size());
    for seed in 0..OUR_SAMPLES {
        layout.draw(&mut world, &mut rng::seeded(seed as u64));
        count(&world, 1);
    }
    let trials = [PYTHON_SAMPLES as f64, OUR_SAMPLES as f64];
    let scored =
        hits.into_iter().map(|(feature, hits)| (disagreement(hits, trials), feature, hits));
    scored.max_by(|one, other| one.0.total_cmp(&other.0)).unwrap()
}

#[test]
fn every_generator_has_the_statistics_of_pythons() {
    let mut original = Original::start();
    for &(name, layout) in LAYOUTS {
        original.make(&python_id(name));
        let (statistic, feature, hits) = worst_feature(layout, &mut original);
        let finding = format!("{name}: G = {statistic:.1} for {feature:?}, counted {hits:?}");
        println!("{finding}");
        assert!(statistic < MOST_DISAGREEMENT, "{finding}");
    }
}

#[test]
fn the_statistics_tell_similar_generators_apart() {
    let mut original = Original::start();
    for (name, wrong) in [
        ("SimpleCrossingS11N5", Layout::Crossing { size: 11, lines: 4, obstacle: Cell::WALL }),
        ("MultiRoom-N2-S4", Layout::MultiRoom { rooms: 2, largest: 5 }),
    ] {
        original.make(&python_id(name));
        assert!(worst_feature(wrong, &mut original).0 > MOST_DISAGREEMENT, "{name}");
    }
}

//! MiniGrid: mazes with keys and doors, seen through a small window ahead of the agent.
//!
//! The rules are those of the Python `minigrid` package (Chevalier-Boisvert et al.), step for step.

mod grid;
mod layouts;
mod multi_room;
mod render;
#[cfg(test)]
mod tests;
mod view;
mod world;

use grid::Cell;
use layouts::Layout;
use world::{Action, Ending, World};

use super::{Task, discrete_action};
use crate::{Env, EnvSpec, Picture, Result, Space, Step, rng, state};

/// The Python ids, without `MiniGrid-` and `-v0`.
const LAYOUTS: &[(&str, Layout)] = &[
    ("Empty-5x5", Layout::Empty { size: 5, random_start: false }),
    ("Empty-6x6", Layout::Empty { size: 6, random_start: false }),
    ("Empty-8x8", Layout::Empty { size: 8, random_start: false }),
    ("Empty-16x16", Layout::Empty { size: 16, random_start: false }),
    ("Empty-Random-5x5", Layout::Empty { size: 5, random_start: true }),
    ("Empty-Random-6x6", Layout::Empty { size: 6, random_start: true }),
    ("SimpleCrossingS9N1", Layout::Crossing { size: 9, lines: 1, obstacle: Cell::WALL }),
    ("SimpleCrossingS9N2", Layout::Crossing { size: 9, lines: 2, obstacle: Cell::WALL }),
    ("SimpleCrossingS9N3", Layout::Crossing { size: 9, lines: 3, obstacle: Cell::WALL }),
    ("SimpleCrossingS11N5", Layout::Crossing { size: 11, lines: 5, obstacle: Cell::WALL }),
    ("LavaCrossingS9N1", Layout::Crossing { size: 9, lines: 1, obstacle: Cell::LAVA }),
    ("LavaCrossingS9N2", Layout::Crossing { size: 9, lines: 2, obstacle: Cell::LAVA }),
    ("LavaCrossingS9N3", Layout::Crossing { size: 9, lines: 3, obstacle: Cell::LAVA }),
    ("LavaCrossingS11N5", Layout::Crossing { size: 11, lines: 5, obstacle: Cell::LAVA }),
    ("DoorKey-5x5", Layout::DoorKey { size: 5 }),
    ("DoorKey-6x6", Layout::DoorKey { size: 6 }),
    ("DoorKey-8x8", Layout::DoorKey { size: 8 }),
    ("Unlock", Layout::Unlock),
    ("UnlockPickup", Layout::UnlockPickup),
    ("ObstructedMaze-1Dl", Layout::ObstructedMaze { key_in_box: false }),
    ("ObstructedMaze-1Dlh", Layout::ObstructedMaze { key_in_box: true }),
    ("KeyCorridorS3R1", Layout::KeyCorridor { rows: 1 }),
    ("KeyCorridorS3R2", Layout::KeyCorridor { rows: 2 }),
    ("KeyCorridorS3R3", Layout::KeyCorridor { rows: 3 }),
    ("MultiRoom-N2-S4", Layout::MultiRoom { rooms: 2, largest: 4 }),
    // Six rooms despite its name, as in the original's version 0.
    ("MultiRoom-N4-S5", Layout::MultiRoom { rooms: 6, largest: 5 }),
    ("RedBlueDoors-6x6", Layout::RedBlueDoors { size: 6 }),
    ("RedBlueDoors-8x8", Layout::RedBlueDoors { size: 8 }),
    ("MemoryS7", Layout::Memory { size: 7, random_length: false }),
    ("MemoryS9", Layout::Memory { size: 9, random_length: false }),
    ("MemoryS11", Layout::Memory { size: 11, random_length: false }),
    ("MemoryS13", Layout::Memory { size: 13, random_length: false }),
    ("MemoryS13Random", Layout::Memory { size: 13, random_length: true }),
    ("MemoryS17Random", Layout::Memory { size: 17, random_length: true }),
];

pub(crate) fn tasks() -> Vec<Task> {
    let task = |&(name, layout): &(&str, Layout)| {
        Task::new(format!("minigrid/{name}"), summary(layout), move |args| {
            Ok(MiniGrid::new(layout, args.max_steps(layout.default_max_steps())?))
        })
    };
    LAYOUTS.iter().map(task).collect()
}

fn summary(layout: Layout) -> &'static str {
    match layout {
        Layout::Empty { .. } => "Cross an empty room to the goal",
        Layout::Crossing { obstacle: Cell::LAVA, .. } => "Reach the goal through gaps in lava",
        Layout::Crossing { .. } => "Reach the goal through gaps in walls",
        Layout::DoorKey { .. } => "Take the key, unlock the door and reach the goal",
        Layout::Unlock => "Take the key and unlock the door",
        Layout::UnlockPickup => "Fetch the box from behind a locked door",
        Layout::ObstructedMaze { key_in_box: false } => "Fetch the ball from behind a locked door",
        Layout::ObstructedMaze { .. } => "Fetch the ball from behind a door whose key is in a box",
        Layout::KeyCorridor { .. } => "Search the rooms for the key, then fetch the locked-up ball",
        Layout::MultiRoom { .. } => "Pass through a chain of rooms to the goal",
        Layout::RedBlueDoors { .. } => "Open the red door, then the blue one",
        Layout::Memory { .. } => "At the fork, go to the object that matches the one at the start",
    }
}

#[derive(Clone)]
struct MiniGrid {
    layout: Layout,
    max_steps: u32,
    world: World,
    steps: u32,
}

impl MiniGrid {
    fn new(layout: Layout, max_steps: u32) -> Self {
        Self { layout, max_steps, world: World::new(layout.grid_size()), steps: 0 }
    }

    fn observe(&self, observation: &mut [f32]) {
        view::observe(&self.world, matches!(self.layout, Layout::Empty { .. }), observation);
    }
}

impl Env for MiniGrid {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            time_limit: Some(self.max_steps),
            reward_range: Some((0.0, 1.0)),
            ..EnvSpec::new(view::space(), Space::Discrete(Action::ALL.len()))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.layout.draw(&mut self.world, &mut rng::seeded(seed));
        self.steps = 0;
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let ending = self.world.act(Action::ALL[discrete_action(action, Action::ALL.len())?]);
        self.steps = self.steps.saturating_add(1);
        self.observe(observation);
        let reward = match ending {
            Some(Ending::Success) => {
                1.0 - 0.9 * (f64::from(self.steps) / f64::from(self.max_steps))
            }
            _ => 0.0,
        };
        Ok(Step { reward, terminated: ending.is_some(), truncated: self.steps >= self.max_steps })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.world.snapshot(), self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (snapshot, steps) = state::decode(saved)?;
        self.world.restore(snapshot)?;
        self.steps = steps;
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        let mut observation = vec![0.0; view::space().width()];
        self.observe(&mut observation);
        Some(render::render(&self.world, &observation))
    }

    fn render_observation(&self, observation: &[f32]) -> Option<Picture> {
        Some(render::render_view(observation))
    }
}

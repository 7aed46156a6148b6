//! MiniGrid against the Python package.

mod layouts;
mod rules;

use serde::Deserialize;

use super::{
    grid::{Cell, Point},
    world::{Agent, Mission, Snapshot, World},
};

fn python_id(name: &str) -> String {
    format!("minigrid:MiniGrid-{name}-v0")
}

/// A world as `original.py` describes it. Cells are numbered row by row.
#[derive(Deserialize)]
struct Maze {
    size: Point,
    walls: Vec<usize>,
    objects: Vec<(usize, Cell)>,
    agent: Agent,
    mission: Mission,
    box_contents: Cell,
}

impl From<Maze> for World {
    fn from(maze: Maze) -> Self {
        let Maze { size, walls, objects, agent, mission, box_contents } = maze;
        let mut cells = vec![Cell::EMPTY; (size.x * size.y) as usize];
        for (index, cell) in walls.into_iter().map(|index| (index, Cell::WALL)).chain(objects) {
            cells[index] = cell;
        }
        let mut world = World::new(size);
        world.restore(Snapshot { cells, agent, mission, box_contents }).unwrap();
        world
    }
}

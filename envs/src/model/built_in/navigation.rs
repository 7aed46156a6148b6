//! Hallway and Tiger-grid, from "Learning policies for partially observable environments: Scaling
//! up" by Littman, Cassandra and Kaelbling. A state is `4 * cell + heading`.

use super::grid::{COMPASS, Grid};
use crate::{
    Result,
    model::{Pomdp, PomdpBuilder, Row},
};

const ACTIONS: [&str; 5] = ["stay", "forward", "right", "about-turn", "left"];
const FORWARD: usize = 1;
const SOUTH: usize = 2;
/// For each action but `forward`, the chance of 0 to 3 quarter turns to the right.
const TURNS: [[f64; 4]; 5] = [
    [1.0, 0.0, 0.0, 0.0],
    [0.0; 4],
    [0.1, 0.7, 0.1, 0.1],
    [0.1, 0.15, 0.6, 0.15],
    [0.1, 0.1, 0.1, 0.7],
];
/// What `forward` may do besides nothing: the way it moves and the way it then faces, in quarter
/// turns to the right, and the chance.
const STEPS: [(usize, usize, f64); 5] =
    [(0, 0, 0.8), (1, 1, 0.05), (3, 3, 0.05), (2, 0, 0.025), (2, 2, 0.025)];
const WALL_READINGS: usize = 16;

struct Maze {
    grid: Grid,
    starts: Vec<usize>,
    /// States with an observation of their own.
    landmarks: Vec<usize>,
    goal: usize,
    penalties: Vec<usize>,
}

pub fn hallway() -> Result<Pomdp> {
    let alcoves = [2, 4, 6, 8];
    let maze = Maze {
        grid: Grid((0..=10).map(|x| (x, 1)).chain(alcoves.map(|x| (x, 0))).collect()),
        starts: (0..56).collect(),
        landmarks: alcoves.map(|cell| 4 * cell as usize + SOUTH).into(),
        goal: 14,
        penalties: vec![],
    };
    maze.model()
}

pub fn tiger_grid() -> Result<Pomdp> {
    let maze = Maze {
        grid: Grid((0..5).map(|x| (x, 1)).chain([0, 1, 3, 4].map(|x| (x, 0))).collect()),
        starts: vec![4 * 6, 4 * 7],
        landmarks: vec![],
        goal: 2,
        penalties: vec![0, 4],
    };
    maze.model()
}

impl Maze {
    fn model(&self) -> Result<Pomdp> {
        let observations = WALL_READINGS + self.landmarks.len() + 1;
        PomdpBuilder::new(4 * self.grid.0.len(), ACTIONS, observations, 0.95)?
            .start(|row| self.restart(row))?
            .transitions(|action, state, row| self.travel(action, state, row))?
            .observations(|_, next, row| self.sense(next, row))?
            .transition_rewards(|_, _, next| {
                f64::from(next / 4 == self.goal) - f64::from(self.penalties.contains(&(next / 4)))
            })
    }

    fn restart(&self, row: &mut Row) {
        row.add_uniform(self.starts.iter().copied());
    }

    fn beside(&self, state: usize, turns: usize) -> Option<usize> {
        self.grid.neighbour(state / 4, COMPASS[(state + turns) % 4])
    }

    fn travel(&self, action: usize, state: usize, row: &mut Row) {
        let facing = |cell: usize, turns: usize| 4 * cell + (state + turns) % 4;
        if state / 4 == self.goal {
            self.restart(row);
        } else if action == FORWARD {
            row.add(state, 0.05);
            for (way, turns, chance) in STEPS {
                row.add(self.beside(state, way).map_or(state, |cell| facing(cell, turns)), chance);
            }
        } else {
            (0..4).for_each(|turns| row.add(facing(state / 4, turns), TURNS[action][turns]));
        }
    }

    /// The bits of a wall reading, from the highest, are front, right, back and left.
    fn sense(&self, state: usize, row: &mut Row) {
        if state / 4 == self.goal {
            return row.add(WALL_READINGS + self.landmarks.len(), 1.0);
        }
        if let Some(landmark) = self.landmarks.iter().position(|&other| other == state) {
            return row.add(WALL_READINGS + landmark, 1.0);
        }
        for reading in 0..WALL_READINGS {
            let chance = |side: usize| {
                let wall = if self.beside(state, side).is_some() { 0.05 } else { 0.9 };
                if reading & (8 >> side) != 0 { wall } else { 1.0 - wall }
            };
            row.add(reading, (0..4).map(chance).product());
        }
    }
}

//! RockSample, from "Heuristic Search Value Iteration for POMDPs" by Smith and Simmons.
//!
//! A state is `cell << rocks | good`, where `good` has a bit for each rock with rock 0 highest, and
//! `cell` is `x * size + y`. One more state ends the episode.

use rand::seq::SliceRandom;

use super::grid::COMPASS;
use crate::{
    Error, Result,
    model::{Names, Pomdp, PomdpBuilder},
    rng,
};

type Cell = (i32, i32);

const SEVEN_BY_EIGHT: [Cell; 8] = [(2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)];
#[rustfmt::skip]
const ELEVEN_BY_ELEVEN: [Cell; 11] =
    [(0, 3), (0, 7), (1, 8), (2, 4), (3, 3), (3, 8), (4, 3), (5, 8), (6, 1), (9, 3), (9, 9)];
/// The distance at which the sensor is halfway between perfect and useless.
const HALF_EFFICIENCY: f64 = 20.0;
const MOVES: usize = 4;

struct Field {
    size: i32,
    rocks: Vec<Cell>,
}

pub fn model(size: i32, rocks: usize) -> Result<Pomdp> {
    let field = Field::new(size, rocks)?;
    let moves = ["north", "east", "south", "west"].map(String::from).into_iter();
    let checks = (0..rocks).map(|rock| format!("check-{rock}"));
    let actions: Names = moves.chain(checks).chain(["sample".into()]).collect();
    let first = field.state((0, size / 2), 0);
    PomdpBuilder::new(field.done() + 1, actions, ["none", "good", "bad"], 0.95)?
        .start(|row| row.add_uniform(first..first + (1 << rocks)))?
        .transitions(|action, state, row| row.add(field.step(action, state).0, 1.0))?
        .observations(|action, next, row| match field.chance_of_good(action, next) {
            Some(good) => row.add_all(&[0.0, good, 1.0 - good]),
            None => row.add(0, 1.0),
        })?
        .rewards(|action, state| field.step(action, state).1)
}

impl Field {
    fn new(size: i32, count: usize) -> Result<Self> {
        let mut rocks: Vec<Cell> = match (size, count) {
            (7, 8) => SEVEN_BY_EIGHT.into(),
            (11, 11) => ELEVEN_BY_ELEVEN.into(),
            _ => {
                let mut cells: Vec<_> = (0..size * size).map(|at| (at / size, at % size)).collect();
                cells.shuffle(&mut rng::seeded(0));
                cells
            }
        };
        if count > rocks.len() {
            let message = format!("`env.args.rocks` is {count}, but size {size} has fewer cells");
            return Err(Error::input(message));
        }
        rocks.truncate(count);
        Ok(Self { size, rocks })
    }

    fn state(&self, (x, y): Cell, good: usize) -> usize {
        ((x * self.size + y) as usize) << self.rocks.len() | good
    }

    fn done(&self) -> usize {
        self.state((self.size, 0), 0)
    }

    fn cell(&self, state: usize) -> Cell {
        let index = (state >> self.rocks.len()) as i32;
        (index / self.size, index % self.size)
    }

    fn bit(&self, rock: usize) -> usize {
        1 << (self.rocks.len() - 1 - rock)
    }

    /// The next state and the reward. An illegal action costs 100 and ends the episode.
    fn step(&self, action: usize, state: usize) -> (usize, f64) {
        let (x, y) = self.cell(state);
        if state == self.done() {
            return (state, 0.0);
        }
        if let Some((east, north)) = COMPASS.get(action) {
            let (x, y, inside) = (x + east, y + north, 0..self.size);
            let good = state & ((1 << self.rocks.len()) - 1);
            return match (inside.contains(&x), inside.contains(&y)) {
                (true, true) => (self.state((x, y), good), 0.0),
                _ => (self.done(), if x == self.size { 10.0 } else { -100.0 }),
            };
        }
        if action < MOVES + self.rocks.len() {
            return (state, 0.0);
        }
        match self.rocks.iter().position(|&rock| rock == (x, y)).map(|rock| self.bit(rock)) {
            Some(bit) => (state & !bit, if state & bit != 0 { 10.0 } else { -10.0 }),
            None => (self.done(), -100.0),
        }
    }

    /// The chance that `action` reads "good", if it is a check.
    fn chance_of_good(&self, action: usize, state: usize) -> Option<f64> {
        let rock = action.checked_sub(MOVES).filter(|_| state != self.done())?;
        let (&(rock_x, rock_y), (x, y)) = (self.rocks.get(rock)?, self.cell(state));
        let distance = f64::from((rock_x - x).pow(2) + (rock_y - y).pow(2)).sqrt();
        let correct = 0.5 * (1.0 + (-distance / HALF_EFFICIENCY).exp2());
        Some(if state & self.bit(rock) != 0 { correct } else { 1.0 - correct })
    }
}

//! POPGym's labyrinths: a new maze in each episode, seen through a window of 3 by 3 squares.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{
    Task,
    canvas::{self, GREEN, INK, MARK, PAPER, WOOD},
    discrete_action, foreign_state,
};
use crate::{
    Env, EnvSpec, Picture, Result, Space, Step,
    rng::{self, Rng},
    state,
};

/// The original scales its rewards for 1,024 steps, and stops one short of that.
const MAX_STEPS: u32 = 1023;
const STEP_REWARD: f64 = -1.0 / 1024.0;
/// Left, right, up and down, as steps in row and column.
const MOVES: [[isize; 2]; 4] = [[0, -1], [0, 1], [-1, 0], [1, 0]];
/// The last action, as the first observation shows it.
const NO_MOVE: usize = MOVES.len();

#[derive(Clone, Copy, PartialEq)]
enum Aim {
    Escape,
    Explore,
}

/// The name, the aim, and the side of the maze with its walls.
const LEVELS: [(&str, Aim, usize); 6] = [
    ("LabyrinthEscapeEasy", Aim::Escape, 11),
    ("LabyrinthEscapeMedium", Aim::Escape, 15),
    ("LabyrinthEscapeHard", Aim::Escape, 19),
    ("LabyrinthExploreEasy", Aim::Explore, 11),
    ("LabyrinthExploreMedium", Aim::Explore, 15),
    ("LabyrinthExploreHard", Aim::Explore, 19),
];

pub(crate) fn tasks() -> Vec<Task> {
    let task = |(name, aim, side)| {
        let summary = match aim {
            Aim::Escape => format!("Find the exit of a maze of {side} by {side}"),
            Aim::Explore => format!("Visit every square of a maze of {side} by {side}"),
        };
        Task::new(format!("popgym/{name}"), summary, move |_| Ok(Labyrinth::new(aim, side)))
    };
    LEVELS.map(task).into()
}

/// In the order of their codes in an observation.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Square {
    Floor,
    Wall,
    Entrance,
    Exit,
}

/// A row and a column. Rooms are where both are odd, and passages join them.
type Place = [usize; 2];

#[derive(Clone)]
struct Labyrinth {
    aim: Aim,
    side: usize,
    /// Row by row, as is `visited`.
    squares: Vec<Square>,
    visited: Vec<bool>,
    place: Place,
    steps: u32,
    /// The number of floor squares, and of those not yet visited.
    floor: usize,
    unvisited: usize,
}

impl Labyrinth {
    fn new(aim: Aim, side: usize) -> Self {
        let (squares, visited) = (vec![Square::Wall; side * side], vec![false; side * side]);
        Self { aim, side, squares, visited, place: [0; 2], steps: 0, floor: 0, unvisited: 0 }
    }

    fn index(&self, [row, column]: Place) -> usize {
        row * self.side + column
    }

    fn at(&self, place: Place) -> Square {
        self.squares[self.index(place)]
    }

    fn set(&mut self, place: Place, square: Square) {
        let index = self.index(place);
        self.squares[index] = square;
    }

    /// The place `distance` squares away in the direction of `MOVES[way]`, unless that is outside.
    fn beyond(&self, place: Place, way: usize, distance: isize) -> Option<Place> {
        let along = |axis: usize| {
            let line = place[axis].checked_add_signed(distance * MOVES[way][axis]);
            line.filter(|&line| line < self.side)
        };
        Some([along(0)?, along(1)?])
    }

    /// A random row or column of rooms.
    fn any_line(&self, rng: &mut Rng) -> usize {
        2 * rng.random_range(0..self.side / 2) + 1
    }

    /// Hunt-and-kill. The hunt tries a fixed number of random rooms, so on rare occasions a room
    /// stays solid, as it does in the original.
    fn carve(&mut self, rng: &mut Rng) {
        self.squares.fill(Square::Wall);
        for hunt in 0..=self.squares.len() {
            let room = [self.any_line(rng), self.any_line(rng)];
            if hunt == 0 || self.at(room) == Square::Floor {
                self.dig_from(room, rng);
            }
        }
    }

    /// Digs on to random solid rooms until it comes to a dead end.
    fn dig_from(&mut self, mut room: Place, rng: &mut Rng) {
        loop {
            self.set(room, Square::Floor);
            let (mut solid, mut count) = ([room; MOVES.len()], 0);
            for next in (0..MOVES.len()).filter_map(|way| self.beyond(room, way, 2)) {
                solid[count] = next;
                count += usize::from(self.at(next) == Square::Wall);
            }
            if count == 0 {
                return;
            }
            let next = solid[rng.random_range(0..count)];
            self.set([0, 1].map(|axis| room[axis].midpoint(next[axis])), Square::Floor);
            room = next;
        }
    }

    /// Puts the player in `entrance`, with nothing else visited.
    fn enter(&mut self, entrance: Place) {
        self.set(entrance, Square::Entrance);
        let index = self.index(entrance);
        self.visited.fill(false);
        (self.place, self.visited[index], self.steps) = (entrance, true, 0);
        self.count_floor();
    }

    fn count_floor(&mut self) {
        let floor = self.squares.iter().zip(&self.visited).filter(|of| *of.0 == Square::Floor);
        self.floor = floor.clone().count();
        self.unvisited = floor.filter(|(_, visited)| !**visited).count();
    }

    /// The part of the window that is inside the maze goes in its top left, and the rest is wall.
    /// So in the first row or column the player is off centre, as in the original.
    fn observe(&self, last_move: usize, observation: &mut [f32]) {
        let [rows, columns] = self.place.map(|at| at.saturating_sub(1)..self.side.min(at + 2));
        observation[..9].fill(f32::from(Square::Wall as u8));
        for (line, row) in observation.chunks_exact_mut(3).zip(rows) {
            for (seen, column) in line.iter_mut().zip(columns.clone()) {
                *seen = f32::from(self.at([row, column]) as u8);
            }
        }
        observation[9] = last_move as f32;
    }
}

impl Env for Labyrinth {
    fn spec(&self) -> EnvSpec {
        // The original has a fifth code for squares, which is never seen.
        let observations = Space::MultiDiscrete(vec![5; 10]);
        // The number of floor squares, which scales Explore's reward, is not fixed.
        let most = if self.aim == Aim::Escape { STEP_REWARD + 1.0 } else { 1.0 };
        EnvSpec {
            time_limit: Some(MAX_STEPS),
            reward_range: Some((STEP_REWARD, most)),
            ..EnvSpec::new(observations, Space::Discrete(MOVES.len()))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        let rng = &mut rng::seeded(seed);
        self.carve(rng);
        let (edge, is_sideways) = ((self.side - 1) * rng.random_range(0..2), rng.random());
        let [entrance, exit] = [edge, self.side - 1 - edge].map(|edge| {
            let line = self.any_line(rng);
            if is_sideways { [line, edge] } else { [edge, line] }
        });
        if self.aim == Aim::Escape {
            self.set(exit, Square::Exit);
        }
        self.enter(entrance);
        self.observe(NO_MOVE, observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let way = discrete_action(action, MOVES.len())?;
        let next = self.beyond(self.place, way, 1).filter(|&next| self.at(next) != Square::Wall);
        self.place = next.unwrap_or(self.place);
        let (index, square) = (self.index(self.place), self.at(self.place));
        let is_new = !std::mem::replace(&mut self.visited[index], true) && square == Square::Floor;
        self.unvisited -= usize::from(is_new);
        self.steps = self.steps.saturating_add(1);
        self.observe(way, observation);
        let (reward, terminated) = match self.aim {
            Aim::Escape if square == Square::Exit => (STEP_REWARD + 1.0, true),
            Aim::Explore if is_new => (1.0 / self.floor as f64, self.unvisited == 0),
            _ => (STEP_REWARD, false),
        };
        Ok(Step { reward, terminated, truncated: self.steps >= MAX_STEPS })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(&self.squares, &self.visited, self.place, self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (squares, visited, place, steps): (Vec<Square>, Vec<bool>, Place, u32) =
            state::decode(saved)?;
        let is_ours = [squares.len(), visited.len()] == [self.squares.len(); 2]
            && place.iter().all(|&line| line < self.side)
            && (self.aim == Aim::Escape || !squares.contains(&Square::Exit));
        if !is_ours {
            return Err(foreign_state());
        }
        (self.squares, self.visited, self.place, self.steps) = (squares, visited, place, steps);
        self.count_floor();
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        Some(canvas::board(self.side, |index| match self.squares[index] {
            _ if index == self.index(self.place) => WOOD,
            _ if self.visited[index] => MARK,
            Square::Wall => INK,
            Square::Exit => GREEN,
            Square::Floor | Square::Entrance => PAPER,
        }))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::tasks::original::Original;

    const SQUARES: [Square; 4] = [Square::Floor, Square::Wall, Square::Entrance, Square::Exit];

    /// The move that keeps a hand on the wall, which leads through all of a maze without loops.
    fn follow_wall(maze: &Labyrinth, last: usize) -> usize {
        let clockwise = [0, 2, 1, 3];
        let heading = clockwise.iter().position(|&way| way == last).unwrap();
        let is_open = |&way: &usize| {
            maze.beyond(maze.place, way, 1).is_some_and(|to| maze.at(to) != Square::Wall)
        };
        (3..7).map(|turn| clockwise[(heading + turn) % 4]).find(is_open).unwrap()
    }

    #[test]
    fn the_labyrinths_match_python_step_for_step() {
        let (mut original, mut rng) = (Original::start(), rng::seeded(0));
        let mut edges = BTreeSet::new();
        for (level, (name, aim, side)) in (0..).zip(LEVELS) {
            let mut ours = Labyrinth::new(aim, side);
            original.make_like(name, &ours);
            for (seed, solves) in (3 * level..).zip([false, true, true]) {
                let first = original.reset(seed);
                let codes: Vec<usize> = original.state();
                ours.squares = codes.iter().map(|&code| SQUARES[code]).collect();
                let entrance = codes.iter().position(|&code| code == 2).unwrap();
                ours.enter([entrance / side, entrance % side]);
                edges.insert(ours.place.map(|line| (line == 0, line == side - 1)));
                let (mut observation, mut way) = ([f32::NAN; 10], 0);
                ours.observe(NO_MOVE, &mut observation);
                assert_eq!(first, observation, "{name}");
                loop {
                    way = match ours.steps {
                        30.. if solves => follow_wall(&ours, way),
                        // Pacing to and fro waits for the time limit.
                        100.. => way ^ 1,
                        _ => rng.random_range(0..4),
                    };
                    let (step, _) = original.step_alike(&mut ours, way as f32);
                    if step.ended() {
                        assert_eq!(step.terminated, solves, "{name}");
                        break;
                    }
                }
            }
        }
        assert_eq!(edges.len(), 4);
    }

    #[test]
    fn mazes_are_carved_as_in_python() {
        let (mut original, mut ours) = (Original::start(), Labyrinth::new(Aim::Escape, 11));
        original.make_like("LabyrinthEscapeEasy", &ours);
        let start = |seed| {
            ours.reset(seed, &mut [0.0; 10]).unwrap();
            ours.squares.iter().map(|&square| square as u8).collect()
        };
        // Dead ends and straight corridors tell one way of carving from another.
        original.assert_same_boards(1000, start, |codes| {
            let rooms = (0..25).map(|room| 22 * (room / 5) + 2 * (room % 5) + 12);
            let doors = rooms.map(|at| [at - 1, at + 1, at - 11, at + 11].map(|to| codes[to] == 0));
            let dead_ends = doors.clone().filter(|open| open.iter().filter(|is| **is).count() == 1);
            let straight = doors.filter(|open| open[0] && open[1] || open[2] && open[3]);
            let [entrance, exit] =
                [2, 3].map(|code| codes.iter().position(|&of| of == code).unwrap());
            let apart = (entrance / 11).abs_diff(exit / 11) + (entrance % 11).abs_diff(exit % 11);
            [&[dead_ends.count(), straight.count(), apart].map(|of| of as u8), codes].concat()
        });
    }

    #[test]
    fn only_a_maze_to_escape_from_has_an_exit() {
        for (_, aim, side) in LEVELS {
            let mut maze = Labyrinth::new(aim, side);
            maze.reset(0, &mut [0.0; 10]).unwrap();
            assert_eq!(maze.squares.contains(&Square::Exit), aim == Aim::Escape);
            // A tree has one passage fewer than it has rooms.
            assert_eq!(maze.floor, 2 * (side / 2).pow(2) - 1);
        }
    }
}

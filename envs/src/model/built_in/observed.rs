//! Small tasks that show their state: those of "The Value of Measuring in Q-learning for Markov
//! Decision Processes" by Krale, Simão and Jansen, and Sutton's Dyna maze.

use crate::{
    Result,
    model::{Names, Pomdp, PomdpBuilder, Row},
};

const DISCOUNT: f64 = 0.95;
const MOVES: [&str; 4] = ["left", "down", "right", "up"];
const LAKE: &[u8; 64] = b"SFFFFFFFFFFFFFFFFFFHFFFFFFFFFHFFFFFHFFFFFHHFFFHFFHFFHFHFFFFHFFFG";
const MAZE: [&[u8; 9]; 6] =
    [b".......#G", b"..#....#.", b"S.#....#.", b"..#......", b".....#...", b"........."];

fn observed(
    states: usize,
    actions: impl Into<Names>,
    start: usize,
    transition: impl FnMut(usize, usize, &mut Row),
) -> Result<PomdpBuilder> {
    PomdpBuilder::new(states, actions, states, DISCOUNT)?
        .start(|row| row.add(start, 1.0))?
        .first_observations(|state, row| row.add(state, 1.0))?
        .transitions(transition)?
        .observations(|_, next, row| row.add(next, 1.0))
}

/// Going forward from the last of `length` states pays 1 and ends the episode.
pub fn chain(length: usize) -> Result<Pomdp> {
    const FORWARD: usize = 0;
    let next = |action, state| match action {
        _ if state == length => length,
        FORWARD => state + 1,
        _ => 0,
    };
    observed(length + 1, ["forward", "back"], 0, |action, state, row| {
        row.add(next(action, state), 1.0)
    })?
    .rewards(|action, state| match state == length {
        true => 0.0,
        false => f64::from(next(action, state) == length) - 0.01,
    })
}

/// A look at the state is worth its price, though it changes nothing about the next best action.
pub fn measurement_regret() -> Result<Pomdp> {
    const ON: usize = 1;
    let [start, good, bad, done] = [0, 1, 2, 3];
    observed(4, ["back", "on"], start, |action, state, row| {
        if state == start && action == ON {
            row.add(good, 0.8);
            row.add(bad, 0.2);
        } else {
            row.add(if action == ON || state == done { done } else { start }, 1.0);
        }
    })?
    .rewards(|action, state| f64::from(action == ON && state == good))
}

/// Where a move on the lake can end.
#[derive(Clone, Copy)]
pub enum Ice {
    /// One cell on.
    Deterministic,
    /// One or two cells on. A double move jumps a hole.
    SemiSlippery,
    /// One cell on, or to either side.
    Slippery,
}

/// The cell that one of [`MOVES`] leads to on a map of `rows` by `columns`, whose edges block.
fn moved(cell: usize, direction: usize, (rows, columns): (usize, usize)) -> usize {
    let (row, column) = (cell / columns, cell % columns);
    match direction % 4 {
        0 if column > 0 => cell - 1,
        1 if row + 1 < rows => cell + columns,
        2 if column + 1 < columns => cell + 1,
        3 if row > 0 => cell - columns,
        _ => cell,
    }
}

pub fn frozen_lake(ice: Ice) -> Result<Pomdp> {
    let step = |cell, direction| moved(cell, direction, (8, 8));
    observed(LAKE.len(), MOVES, 0, |action, cell, row| match ice {
        _ if matches!(LAKE[cell], b'H' | b'G') => row.add(cell, 1.0),
        Ice::Deterministic => row.add(step(cell, action), 1.0),
        Ice::SemiSlippery => {
            row.add_uniform([step(cell, action), step(step(cell, action), action)])
        }
        Ice::Slippery => row.add_uniform([3, 0, 1].map(|turn| step(cell, action + turn))),
    })?
    .transition_rewards(|_, cell, next| f64::from(LAKE[cell] != b'G' && LAKE[next] == b'G'))
}

/// Each cell of the textbook's maze is a block of `scale` by `scale`. A move goes in each of the
/// three other directions with a third of the chance `slip`.
pub fn dyna_maze(scale: usize, slip: f64) -> Result<Pomdp> {
    let (rows, columns) = (MAZE.len() * scale, MAZE[0].len() * scale);
    let kind = |cell: usize| MAZE[cell / columns / scale][cell % columns / scale];
    let start = (0..rows * columns).find(|&cell| kind(cell) == b'S').unwrap_or(0);
    observed(rows * columns, MOVES, start, |action, cell, row| {
        if matches!(kind(cell), b'G' | b'#') {
            return row.add(cell, 1.0);
        }
        for direction in 0..MOVES.len() {
            let next = moved(cell, direction, (rows, columns));
            let chance = if direction == action { 1.0 - slip } else { slip / 3.0 };
            row.add(if kind(next) == b'#' { cell } else { next }, chance);
        }
    })?
    .transition_rewards(|_, cell, next| 100.0 * f64::from(kind(cell) != b'G' && kind(next) == b'G'))
}

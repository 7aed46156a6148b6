//! Tag, from "Point-based value iteration: An anytime algorithm for POMDPs" by Pineau, Gordon and
//! Thrun. A state is `30 * robot + opponent`, where opponent 29 means tagged.

use super::grid::{COMPASS, Grid};
use crate::{
    Result,
    model::{Pomdp, PomdpBuilder, Row},
};

const CELLS: usize = 29;
const TAGGED: usize = CELLS;
const SAME_CELL: usize = CELLS;
const TAG: usize = 4;

fn join(robot: usize, opponent: usize) -> usize {
    robot * (CELLS + 1) + opponent
}

fn split(state: usize) -> (usize, usize) {
    (state / (CELLS + 1), state % (CELLS + 1))
}

pub fn model() -> Result<Pomdp> {
    let columns = |y| if y < 2 { 0..10 } else { 5..8 };
    let grid = Grid((0..5).flat_map(|y| columns(y).map(move |x| (x, y))).collect());
    let states = CELLS * (CELLS + 1);
    PomdpBuilder::new(states, ["north", "east", "south", "west", "tag"], CELLS + 1, 0.95)?
        .start(|row| row.add_uniform((0..states).filter(|&state| split(state).1 != TAGGED)))?
        .transitions(|action, state, row| chase(&grid, action, state, row))?
        .observations(|action, next, row| {
            let (robot, opponent) = split(next);
            row.add(if robot == opponent && action != TAG { SAME_CELL } else { robot }, 1.0);
        })?
        .rewards(|action, state| match split(state) {
            _ if action != TAG => -1.0,
            (_, TAGGED) => 0.0,
            (robot, opponent) if robot == opponent => 10.0,
            _ => -10.0,
        })
}

fn chase(grid: &Grid, action: usize, state: usize, row: &mut Row) {
    let (robot, opponent) = split(state);
    if action == TAG || opponent == TAGGED {
        return row.add(if robot == opponent { join(robot, TAGGED) } else { state }, 1.0);
    }
    let moved = grid.neighbour(robot, COMPASS[action]).unwrap_or(robot);
    // The opponent flees from where the robot was: 0.4 along each axis, shared if they are level.
    row.add(join(moved, opponent), 0.2);
    let (from, to) = (grid.0[robot], grid.0[opponent]);
    for step in COMPASS {
        let away = ((to.0 - from.0) * step.0 + (to.1 - from.1) * step.1).signum();
        let cell = grid.neighbour(opponent, step).unwrap_or(opponent);
        row.add(join(moved, cell), 0.2 * f64::from(away + 1));
    }
}

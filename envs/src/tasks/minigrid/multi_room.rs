//! The MultiRoom layout: a chain of rooms, grown at random until one fits the grid.

use rand::RngExt;

use super::{
    grid::{Cell, Colour, Grid, Kind, Point, Room, at},
    layouts::random_agent,
    world::{Agent, Mission},
};
use crate::rng::Rng;

const MOST_ROOMS: usize = 6;
const SMALLEST_SIDE: i32 = 4;
const TRIES_FOR_A_ROOM: usize = 8;

/// A room, the door into it, and the direction in which that door is passed.
#[derive(Clone, Copy)]
struct Link {
    room: Room,
    door: Point,
    heading: Point,
}

pub(super) fn draw(grid: &mut Grid, rooms: usize, largest: i32, rng: &mut Rng) -> (Agent, Mission) {
    let chain = loop {
        if let Some(chain) = grow_chain(grid.bounds(), rooms, largest, rng) {
            break chain;
        }
    };
    grid.enclose(chain[0].room);
    let mut last_colour = None;
    for link in &chain[1..rooms] {
        let colour = loop {
            let colour = Colour::random(rng);
            if last_colour.replace(colour) != Some(colour) {
                break colour;
            }
        };
        grid.enclose(link.room);
        grid[link.door] = Kind::ClosedDoor.coloured(colour);
    }
    let agent = random_agent(grid, chain[0].room, rng);
    let goal = grid.random_empty(chain[rooms - 1].room, rng, |point| point != agent.position);
    grid[goal] = Cell::GOAL;
    (agent, Mission::ReachGoal)
}

/// A chain in the first `rooms` links, or `None` if it ran into itself or the edge.
fn grow_chain(
    bounds: Room,
    rooms: usize,
    largest: i32,
    rng: &mut Rng,
) -> Option<[Link; MOST_ROOMS]> {
    let sizes = Room::new(SMALLEST_SIDE, SMALLEST_SIDE, largest - 3, largest - 3);
    // The original never uses the grid's last row.
    let usable = Room { size: bounds.size + at(0, -1), ..bounds };
    let fits = |room: Room| {
        usable.contains(room.corner) && usable.contains(room.corner + room.size + at(-1, -1))
    };
    let first = Room { corner: bounds.random_point(rng), size: sizes.random_point(rng) };
    if !fits(first) {
        return None;
    }
    let mut chain = [Link { room: first, door: first.corner, heading: Point::EAST }; MOST_ROOMS];
    for next in 1..rooms {
        let (earlier, last) = (&chain[..next - 1], chain[next - 1]);
        let is_free = |room| earlier.iter().all(|link| are_apart(room, link.room));
        chain[next] = (0..TRIES_FOR_A_ROOM)
            .map(|_| adjoining(last, sizes.random_point(rng), rng))
            .find(|link| fits(link.room) && is_free(link.room))?;
    }
    Some(chain)
}

/// A room of `size` behind a new door in any wall of `last` but the one it was entered by.
fn adjoining(last: Link, size: Point, rng: &mut Rng) -> Link {
    let headings = [last.heading.turned_left(), last.heading, last.heading.turned_right()];
    let heading = headings[rng.random_range(0..3)];
    let door = random_doorway(last.room, heading, rng);
    let entrance = random_doorway(Room { corner: at(0, 0), size }, heading.times(-1), rng);
    Link { room: Room { corner: door + entrance.times(-1), size }, door, heading }
}

/// Any cell but a corner in the wall on that `side` of `room`.
fn random_doorway(room: Room, side: Point, rng: &mut Rng) -> Point {
    let (inner, far) = (room.inside().random_point(rng), room.corner + room.size + at(-1, -1));
    match (side.x, side.y) {
        (1, _) => at(far.x, inner.y),
        (-1, _) => at(room.corner.x, inner.y),
        (_, 1) => at(inner.x, far.y),
        _ => at(inner.x, room.corner.y),
    }
}

/// As in the original, a new room may touch an old one on its left or top, but not on its other sides.
fn are_apart(new: Room, old: Room) -> bool {
    let (new_end, old_end) = (new.corner + new.size, old.corner + old.size);
    new_end.x < old.corner.x
        || new_end.y < old.corner.y
        || old_end.x <= new.corner.x
        || old_end.y <= new.corner.y
}

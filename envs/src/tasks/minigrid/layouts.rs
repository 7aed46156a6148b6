//! The random layouts. Each has the distribution of its Python original, from other random numbers.

use rand::{RngExt, seq::SliceRandom};

use super::{
    grid::{Cell, Colour, Grid, Kind, Point, Room, at},
    multi_room,
    world::{Agent, Mission, World},
};
use crate::rng::Rng;

/// A family of layouts with its parameters. Sizes include the outer walls.
#[derive(Clone, Copy, Debug)]
pub(super) enum Layout {
    Empty { size: i32, random_start: bool },
    Crossing { size: i32, lines: usize, obstacle: Cell },
    DoorKey { size: i32 },
    Unlock,
    UnlockPickup,
    ObstructedMaze { key_in_box: bool },
    KeyCorridor { rows: i32 },
    MultiRoom { rooms: usize, largest: i32 },
    RedBlueDoors { size: i32 },
    Memory { size: i32, random_length: bool },
}

const LEFT_ROOM: Room = Room::new(0, 0, 6, 6);
const RIGHT_ROOM: Room = Room::new(5, 0, 6, 6);

impl Layout {
    pub(super) fn grid_size(self) -> Point {
        match self {
            Self::Empty { size, .. }
            | Self::Crossing { size, .. }
            | Self::DoorKey { size }
            | Self::Memory { size, .. } => at(size, size),
            Self::Unlock | Self::UnlockPickup | Self::ObstructedMaze { .. } => {
                RIGHT_ROOM.corner + RIGHT_ROOM.size
            }
            Self::KeyCorridor { rows } => at(7, 2 * rows + 1),
            Self::MultiRoom { .. } => at(25, 25),
            Self::RedBlueDoors { size } => at(2 * size, size),
        }
    }

    pub(super) fn default_max_steps(self) -> u32 {
        let steps = match self {
            Self::Empty { size, .. } | Self::Crossing { size, .. } => 4 * size * size,
            Self::DoorKey { size } => 10 * size * size,
            Self::Unlock | Self::UnlockPickup | Self::ObstructedMaze { .. } => 288,
            Self::KeyCorridor { .. } => 270,
            Self::MultiRoom { rooms, .. } => 20 * rooms as i32,
            Self::RedBlueDoors { size } => 20 * size * size,
            Self::Memory { size, .. } => 5 * size * size,
        };
        steps as u32
    }

    /// Replaces all of `world`, whose grid has this layout's size.
    pub(super) fn draw(self, world: &mut World, rng: &mut Rng) {
        let grid = &mut world.grid;
        let bounds = grid.bounds();
        grid.fill(bounds, Cell::EMPTY);
        if !matches!(self, Self::MultiRoom { .. }) {
            grid.enclose(bounds);
        }
        world.box_contents = Cell::EMPTY;
        (world.agent, world.mission) = match self {
            Self::Empty { random_start, .. } => empty(grid, random_start, rng),
            Self::Crossing { lines, obstacle, .. } => crossing(grid, lines, obstacle, rng),
            Self::DoorKey { size } => door_key(grid, size, rng),
            Self::Unlock => locked_room(grid, None, None, rng),
            Self::UnlockPickup => {
                locked_room(grid, Some(Kind::Box.coloured(Colour::random(rng))), None, rng)
            }
            Self::ObstructedMaze { key_in_box } => {
                let ball = Kind::Ball.coloured(Colour::Blue);
                locked_room(grid, Some(ball), key_in_box.then_some(&mut world.box_contents), rng)
            }
            Self::KeyCorridor { rows } => key_corridor(grid, rows, rng),
            Self::MultiRoom { rooms, largest } => multi_room::draw(grid, rooms, largest, rng),
            Self::RedBlueDoors { size } => red_blue_doors(grid, size, rng),
            Self::Memory { size, random_length } => memory(grid, size, random_length, rng),
        };
    }
}

/// An agent on any empty cell of `room`, facing any way.
pub(super) fn random_agent(grid: &Grid, room: Room, rng: &mut Rng) -> Agent {
    Agent::new(grid.random_empty(room, rng, |_| true), Point::DIRECTIONS[rng.random_range(0..4)])
}

/// A [`random_agent`] that faces neither an object nor a door.
fn unobstructed_agent(grid: &Grid, room: Room, rng: &mut Rng) -> Agent {
    loop {
        let agent = random_agent(grid, room, rng);
        if matches!(grid[agent.front()].kind, Kind::Empty | Kind::Wall) {
            return agent;
        }
    }
}

fn place_goal_in_far_corner(grid: &mut Grid) {
    let corner = grid.bounds().size + at(-2, -2);
    grid[corner] = Cell::GOAL;
}

fn empty(grid: &mut Grid, random_start: bool, rng: &mut Rng) -> (Agent, Mission) {
    place_goal_in_far_corner(grid);
    let agent = if random_start {
        random_agent(grid, grid.bounds(), rng)
    } else {
        Agent::new(at(1, 1), Point::EAST)
    };
    (agent, Mission::ReachGoal)
}

fn crossing(grid: &mut Grid, lines: usize, obstacle: Cell, rng: &mut Rng) -> (Agent, Mission) {
    place_goal_in_far_corner(grid);
    let size = grid.bounds().size.x;
    // Bit `i` is set if column (or row) `i` is blocked and still to be crossed; the far wall is too.
    let (mut columns, mut rows) = (1_u32 << (size - 1), 1_u32 << (size - 1));
    let uncrossed = |lines: u32| lines.count_ones() - 1;
    while uncrossed(columns) + uncrossed(rows) < lines as u32 {
        let place = 2 * rng.random_range(1..size / 2);
        if rng.random() {
            columns |= 1 << place;
            grid.fill(Room::new(place, 1, 1, size - 2), obstacle);
        } else {
            rows |= 1 << place;
            grid.fill(Room::new(1, place, size - 2, 1), obstacle);
        }
    }
    // Cross them in a random order, leaving a gap in each.
    let (mut left, mut top) = (0, 0);
    for _ in 0..lines {
        let (right, bottom) = (columns.trailing_zeros() as i32, rows.trailing_zeros() as i32);
        if rng.random_ratio(uncrossed(columns), uncrossed(columns) + uncrossed(rows)) {
            grid[at(right, rng.random_range(top + 1..bottom))] = Cell::EMPTY;
            (left, columns) = (right, columns ^ 1 << right);
        } else {
            grid[at(rng.random_range(left + 1..right), bottom)] = Cell::EMPTY;
            (top, rows) = (bottom, rows ^ 1 << bottom);
        }
    }
    (Agent::new(at(1, 1), Point::EAST), Mission::ReachGoal)
}

fn door_key(grid: &mut Grid, size: i32, rng: &mut Rng) -> (Agent, Mission) {
    place_goal_in_far_corner(grid);
    let wall = rng.random_range(2..size - 2);
    grid.fill(Room::new(wall, 0, 1, size), Cell::WALL);
    grid[at(wall, rng.random_range(1..size - 2))] = Kind::LockedDoor.coloured(Colour::Yellow);
    let near_side = Room::new(0, 0, wall + 1, size).inside();
    let agent = random_agent(grid, near_side, rng);
    let key = grid.random_empty(near_side, rng, |point| point != agent.position);
    grid[key] = Kind::Key.coloured(Colour::Yellow);
    (agent, Mission::ReachGoal)
}

/// Two rooms and a locked door. The mission is to fetch the `prize` behind it, or just to open it.
/// With `box_contents`, the key goes there and a box takes its place.
fn locked_room(
    grid: &mut Grid,
    prize: Option<Cell>,
    box_contents: Option<&mut Cell>,
    rng: &mut Rng,
) -> (Agent, Mission) {
    grid.enclose(RIGHT_ROOM);
    let door = at(RIGHT_ROOM.corner.x, rng.random_range(RIGHT_ROOM.inside().rows()));
    let colour = Colour::random(rng);
    grid[door] = Kind::LockedDoor.coloured(colour);
    let mut tool = Kind::Key.coloured(colour);
    if let Some(contents) = box_contents {
        *contents = std::mem::replace(&mut tool, Kind::Box.coloured(Colour::Grey));
    }
    grid[LEFT_ROOM.inside().random_point(rng)] = tool;
    if let Some(prize) = prize {
        // The original parks the agent at (8, 3) while it places objects, and keeps them off it.
        let is_apart = |point: Point| (point.x - 8).abs() + (point.y - 3).abs() > 1;
        let place = grid.random_empty(RIGHT_ROOM.inside(), rng, is_apart);
        grid[place] = prize;
    }
    (unobstructed_agent(grid, LEFT_ROOM, rng), prize.map_or(Mission::Open(door), Mission::Fetch))
}

/// Three columns of one-cell rooms at odd coordinates, of which the middle column is a corridor.
fn key_corridor(grid: &mut Grid, rows: i32, rng: &mut Rng) -> (Agent, Mission) {
    let bounds = grid.bounds();
    let rooms = Room::new(0, 0, 3, rows);
    let centre = |room: Point| room.times(2) + at(1, 1);
    grid.fill(bounds, Cell::WALL);
    rooms.points().for_each(|room| grid[centre(room)] = Cell::EMPTY);
    grid.fill(Room::new(3, 1, 1, 2 * rows - 1), Cell::EMPTY);

    let vault = at(2, rng.random_range(0..rows));
    let (lock, ball) = (Colour::random(rng), Kind::Ball.coloured(Colour::random(rng)));
    grid[centre(vault)] = ball;
    grid[centre(vault) + at(-1, 0)] = Kind::LockedDoor.coloured(lock);
    grid[centre(at(0, rng.random_range(0..rows)))] = Kind::Key.coloured(lock);
    let agent = unobstructed_agent(grid, Room::new(2, rows / 2 * 2, 3, 3), rng);

    // Add doors at random, though none to the vault, until every room has a way to the corridor.
    while !rooms.points().all(|room| reaches_corridor(grid, centre(room))) {
        let (room, side) = (rooms.random_point(rng), Point::DIRECTIONS[rng.random_range(0..4)]);
        let (neighbour, wall) = (room + side, centre(room) + side);
        let may_join = rooms.contains(neighbour) && room != vault && neighbour != vault;
        if may_join && grid[wall] == Cell::WALL {
            grid[wall] = Kind::ClosedDoor.coloured(Colour::random(rng));
        }
    }
    (agent, Mission::Fetch(ball))
}

/// Whether a room of [`key_corridor`], or one joined to it above or below, opens on the corridor.
fn reaches_corridor(grid: &Grid, room: Point) -> bool {
    let is_passage = |point: &Point| grid[*point] != Cell::WALL;
    let inward = at((3 - room.x).signum(), 0);
    [-1, 1].into_iter().any(|way| {
        let column = (0..).map(|distance| room + at(0, way * distance));
        column.take_while(is_passage).any(|point| is_passage(&(point + inward)))
    })
}

fn red_blue_doors(grid: &mut Grid, size: i32, rng: &mut Rng) -> (Agent, Mission) {
    let room = Room::new(size / 2, 0, size, size);
    grid.enclose(room);
    let mut add_door = |x, colour| {
        let door = at(x, rng.random_range(1..size - 1));
        grid[door] = Kind::ClosedDoor.coloured(colour);
        door
    };
    let first = add_door(room.corner.x, Colour::Red);
    let second = add_door(room.corner.x + size - 1, Colour::Blue);
    (random_agent(grid, room.inside(), rng), Mission::OpenInOrder { first, second })
}

/// A room with a cue, and a hallway from it to a fork with an object in each arm.
fn memory(grid: &mut Grid, size: i32, random_length: bool, rng: &mut Rng) -> (Agent, Mission) {
    let middle = size / 2;
    let end = if random_length { rng.random_range(4..size - 2) } else { size - 3 };
    grid.enclose(Room::new(0, middle - 2, 5, 5));
    grid.fill(Room::new(4, middle - 1, end - 3, 3), Cell::WALL);
    grid.enclose(Room::new(end, 0, 3, size));
    grid.fill(Room::new(4, middle, end - 3, 1), Cell::EMPTY);

    let mut objects = [Kind::Key, Kind::Ball].map(|kind| kind.coloured(Colour::Green));
    objects.shuffle(rng);
    let [cue, other] = objects;
    let way = if rng.random() { 1 } else { -1 };
    let arm = |distance: i32| at(end + 1, middle + way * distance);
    (grid[at(1, middle - 1)], grid[arm(2)], grid[arm(-2)]) = (cue, cue, other);
    let agent = Agent::new(at(rng.random_range(1..=end), middle), Point::EAST);
    (agent, Mission::Choose { right: arm(1), wrong: arm(-1) })
}

//! Cells, and the grid that holds them.

use std::ops::{Add, Index, IndexMut, Range};

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::rng::Rng;

/// The side of the agent's square view.
pub(super) const VIEW: usize = 7;

/// Cells of wall around every grid, so that a view from inside needs no test for the edge.
const MARGIN: i32 = VIEW as i32 - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Kind {
    Empty,
    OpenDoor,
    Goal,
    Lava,
    Key,
    Ball,
    Box,
    Wall,
    ClosedDoor,
    LockedDoor,
}

/// In the order of MiniGrid's colour codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Colour {
    Red,
    Green,
    Blue,
    Purple,
    Yellow,
    Grey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Cell {
    pub(super) kind: Kind,
    pub(super) colour: Colour,
}

impl Kind {
    pub(super) const fn coloured(self, colour: Colour) -> Cell {
        Cell { kind: self, colour }
    }

    pub(super) fn is_walkable(self) -> bool {
        matches!(self, Self::Empty | Self::OpenDoor | Self::Goal | Self::Lava)
    }

    pub(super) fn is_portable(self) -> bool {
        matches!(self, Self::Key | Self::Ball | Self::Box)
    }

    pub(super) fn is_transparent(self) -> bool {
        !matches!(self, Self::Wall | Self::ClosedDoor | Self::LockedDoor)
    }

    /// MiniGrid's codes for the object and its state.
    pub(super) fn codes(self) -> (f32, f32) {
        match self {
            Self::Empty => (1.0, 0.0),
            Self::Wall => (2.0, 0.0),
            Self::OpenDoor => (4.0, 0.0),
            Self::ClosedDoor => (4.0, 1.0),
            Self::LockedDoor => (4.0, 2.0),
            Self::Key => (5.0, 0.0),
            Self::Ball => (6.0, 0.0),
            Self::Box => (7.0, 0.0),
            Self::Goal => (8.0, 0.0),
            Self::Lava => (9.0, 0.0),
        }
    }
}

impl Colour {
    pub(super) const ALL: [Self; 6] =
        [Self::Red, Self::Green, Self::Blue, Self::Purple, Self::Yellow, Self::Grey];

    pub(super) fn random(rng: &mut Rng) -> Self {
        Self::ALL[rng.random_range(0..Self::ALL.len())]
    }
}

impl Cell {
    /// Red only because an empty cell's colour code is 0.
    pub(super) const EMPTY: Self = Kind::Empty.coloured(Colour::Red);
    pub(super) const WALL: Self = Kind::Wall.coloured(Colour::Grey);
    pub(super) const GOAL: Self = Kind::Goal.coloured(Colour::Green);
    pub(super) const LAVA: Self = Kind::Lava.coloured(Colour::Red);

    /// The three channels of an observation: object, colour and state.
    pub(super) fn encode(self) -> [f32; 3] {
        let (object, state) = self.kind.codes();
        [object, f32::from(self.colour as u8), state]
    }

    /// The cell that has these three `codes`. An unseen one has none.
    pub(super) fn decode(codes: &[f32]) -> Option<Self> {
        use Kind::*;
        let kinds = [Empty, OpenDoor, Goal, Lava, Key, Ball, Box, Wall, ClosedDoor, LockedDoor];
        let kind = kinds.into_iter().find(|kind| kind.codes() == (codes[0], codes[2]))?;
        Some(kind.coloured(*Colour::ALL.get(codes[1] as usize)?))
    }
}

/// A position or an offset, with `y` growing downwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Point {
    pub(super) x: i32,
    pub(super) y: i32,
}

pub(super) const fn at(x: i32, y: i32) -> Point {
    Point { x, y }
}

impl Point {
    /// East, south, west and north: the order of MiniGrid's direction codes.
    pub(super) const DIRECTIONS: [Self; 4] = [at(1, 0), at(0, 1), at(-1, 0), at(0, -1)];
    pub(super) const EAST: Self = Self::DIRECTIONS[0];

    pub(super) fn turned_left(self) -> Self {
        at(self.y, -self.x)
    }

    pub(super) fn turned_right(self) -> Self {
        at(-self.y, self.x)
    }

    pub(super) fn times(self, factor: i32) -> Self {
        at(self.x * factor, self.y * factor)
    }
}

impl Add for Point {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        at(self.x + other.x, self.y + other.y)
    }
}

/// A rectangle of cells, its walls included.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    pub(super) corner: Point,
    pub(super) size: Point,
}

impl Room {
    pub(super) const fn new(x: i32, y: i32, width: i32, height: i32) -> Self {
        Self { corner: at(x, y), size: at(width, height) }
    }

    pub(super) fn columns(self) -> Range<i32> {
        self.corner.x..self.corner.x + self.size.x
    }

    pub(super) fn rows(self) -> Range<i32> {
        self.corner.y..self.corner.y + self.size.y
    }

    /// The room without its walls.
    pub(super) fn inside(self) -> Self {
        Self { corner: self.corner + at(1, 1), size: self.size + at(-2, -2) }
    }

    pub(super) fn contains(self, point: Point) -> bool {
        self.columns().contains(&point.x) && self.rows().contains(&point.y)
    }

    pub(super) fn points(self) -> impl Iterator<Item = Point> {
        self.rows().flat_map(move |y| self.columns().map(move |x| at(x, y)))
    }

    pub(super) fn random_point(self, rng: &mut Rng) -> Point {
        at(rng.random_range(self.columns()), rng.random_range(self.rows()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Grid {
    size: Point,
    /// Row by row, the margin included.
    cells: Vec<Cell>,
}

impl Grid {
    /// A grid of solid wall.
    pub(super) fn new(size: Point) -> Self {
        let count = (size.x + 2 * MARGIN) * (size.y + 2 * MARGIN);
        Self { size, cells: vec![Cell::WALL; count as usize] }
    }

    pub(super) fn bounds(&self) -> Room {
        Room { corner: at(0, 0), size: self.size }
    }

    pub(super) fn fill(&mut self, room: Room, cell: Cell) {
        for y in room.rows() {
            let start = self.index_of(at(room.corner.x, y));
            self.cells[start..][..room.size.x as usize].fill(cell);
        }
    }

    /// Draws the walls of `room` and leaves its inside as it is.
    pub(super) fn enclose(&mut self, room: Room) {
        let Room { corner: Point { x, y }, size: Point { x: width, y: height } } = room;
        self.fill(Room::new(x, y, width, 1), Cell::WALL);
        self.fill(Room::new(x, y + height - 1, width, 1), Cell::WALL);
        self.fill(Room::new(x, y, 1, height), Cell::WALL);
        self.fill(Room::new(x + width - 1, y, 1, height), Cell::WALL);
    }

    /// A uniformly drawn empty cell of `room` that is `allowed`. The caller ensures that there is one.
    pub(super) fn random_empty(
        &self,
        room: Room,
        rng: &mut Rng,
        allowed: impl Fn(Point) -> bool,
    ) -> Point {
        loop {
            let point = room.random_point(rng);
            if self[point] == Cell::EMPTY && allowed(point) {
                return point;
            }
        }
    }

    fn index_of(&self, point: Point) -> usize {
        ((point.y + MARGIN) * (self.size.x + 2 * MARGIN) + point.x + MARGIN) as usize
    }
}

impl Index<Point> for Grid {
    type Output = Cell;

    fn index(&self, point: Point) -> &Cell {
        &self.cells[self.index_of(point)]
    }
}

impl IndexMut<Point> for Grid {
    fn index_mut(&mut self, point: Point) -> &mut Cell {
        let index = self.index_of(point);
        &mut self.cells[index]
    }
}

//! The rules: what each action does, and what ends an episode.

use serde::{Deserialize, Serialize};

use super::grid::{Cell, Grid, Kind, Point, at};
use crate::{Result, tasks::foreign_state};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Left,
    Right,
    Forward,
    PickUp,
    Drop,
    Toggle,
    Done,
}

impl Action {
    pub(super) const ALL: [Self; 7] = [
        Self::Left,
        Self::Right,
        Self::Forward,
        Self::PickUp,
        Self::Drop,
        Self::Toggle,
        Self::Done,
    ];
}

/// What the agent must do to be paid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Mission {
    ReachGoal,
    Open(Point),
    Fetch(Cell),
    OpenInOrder { first: Point, second: Point },
    Choose { right: Point, wrong: Point },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Ending {
    Success,
    Failure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Agent {
    pub(super) position: Point,
    /// One of [`Point::DIRECTIONS`].
    pub(super) direction: Point,
    /// [`Cell::EMPTY`] for nothing.
    pub(super) carrying: Cell,
}

impl Agent {
    pub(super) fn new(position: Point, direction: Point) -> Self {
        Self { position, direction, carrying: Cell::EMPTY }
    }

    pub(super) fn front(&self) -> Point {
        self.position + self.direction
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct World {
    pub(super) grid: Grid,
    pub(super) agent: Agent,
    pub(super) mission: Mission,
    /// What opening the box leaves behind. No task has two boxes.
    pub(super) box_contents: Cell,
}

/// A [`World`] without its grid's margin.
#[derive(Serialize, Deserialize)]
pub(super) struct Snapshot {
    pub(super) cells: Vec<Cell>,
    pub(super) agent: Agent,
    pub(super) mission: Mission,
    pub(super) box_contents: Cell,
}

impl World {
    pub(super) fn new(size: Point) -> Self {
        Self {
            grid: Grid::new(size),
            agent: Agent::new(at(1, 1), Point::EAST),
            mission: Mission::ReachGoal,
            box_contents: Cell::EMPTY,
        }
    }

    /// Takes `action`, and says how the episode ends if it does.
    pub(super) fn act(&mut self, action: Action) -> Option<Ending> {
        let Self { grid, agent, mission, box_contents } = self;
        let front = &mut grid[agent.front()];
        match action {
            Action::Left => agent.direction = agent.direction.turned_left(),
            Action::Right => agent.direction = agent.direction.turned_right(),
            Action::Forward if front.kind.is_walkable() => agent.position = agent.front(),
            // The Memory tasks let nothing be carried, or the cue could be taken along.
            Action::PickUp if matches!(mission, Mission::Choose { .. }) => {}
            Action::PickUp if front.kind.is_portable() && agent.carrying == Cell::EMPTY => {
                std::mem::swap(front, &mut agent.carrying);
            }
            Action::Drop if *front == Cell::EMPTY => std::mem::swap(front, &mut agent.carrying),
            Action::Toggle => match front.kind {
                Kind::OpenDoor => front.kind = Kind::ClosedDoor,
                Kind::ClosedDoor => front.kind = Kind::OpenDoor,
                Kind::LockedDoor if agent.carrying == Kind::Key.coloured(front.colour) => {
                    front.kind = Kind::OpenDoor;
                }
                Kind::Box => *front = *box_contents,
                _ => {}
            },
            _ => {}
        }
        self.ending()
    }

    fn ending(&self) -> Option<Ending> {
        let Agent { position, carrying, .. } = self.agent;
        let is_open = |door| self.grid[door].kind == Kind::OpenDoor;
        let (over, won) = match self.mission {
            Mission::ReachGoal => {
                let ground = self.grid[position].kind;
                (matches!(ground, Kind::Goal | Kind::Lava), ground == Kind::Goal)
            }
            Mission::Open(door) => (is_open(door), true),
            Mission::Fetch(object) => (carrying == object, true),
            Mission::OpenInOrder { first, second } => (is_open(second), is_open(first)),
            Mission::Choose { right, wrong } => {
                (position == right || position == wrong, position == right)
            }
        };
        over.then_some(if won { Ending::Success } else { Ending::Failure })
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let Self { ref grid, agent, mission, box_contents } = *self;
        let cells = grid.bounds().points().map(|point| grid[point]).collect();
        Snapshot { cells, agent, mission, box_contents }
    }

    /// Returns to `snapshot`, unless it does not fit this grid.
    pub(super) fn restore(&mut self, snapshot: Snapshot) -> Result<()> {
        let Snapshot { cells, agent, mission, box_contents } = snapshot;
        let bounds = self.grid.bounds();
        let doors_fit = match mission {
            Mission::Open(door) => bounds.contains(door),
            Mission::OpenInOrder { first, second } => {
                bounds.contains(first) && bounds.contains(second)
            }
            _ => true,
        };
        let agent_fits =
            bounds.contains(agent.position) && Point::DIRECTIONS.contains(&agent.direction);
        if !(doors_fit && agent_fits && cells.len() == bounds.points().count()) {
            return Err(foreign_state());
        }
        for (point, cell) in bounds.points().zip(cells) {
            self.grid[point] = cell;
        }
        (self.agent, self.mission, self.box_contents) = (agent, mission, box_contents);
        Ok(())
    }
}

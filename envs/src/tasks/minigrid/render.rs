//! Pictures of the whole grid and of the agent's view. The cells that it sees are lighter.

use super::{
    grid::{Cell, Colour, Kind, Point, VIEW, at},
    world::{Agent, World},
};
use crate::{
    Picture,
    tasks::canvas::{Rgb, paint},
};

const TILE: usize = 24;
const FLOOR: Rgb = [16, 16, 20];
const UNSEEN: Rgb = [0, 0, 0];
const GRID_LINE: Rgb = [48, 48, 54];
const AGENT: Rgb = [255, 255, 255];
const LAVA: Rgb = [255, 128, 0];

/// Draws `world`, given the `observation` that the agent has of it.
pub(super) fn render(world: &World, observation: &[f32]) -> Picture {
    let Point { x: columns, y: rows } = world.grid.bounds().size;
    let agent = world.agent;
    paint(columns as usize * TILE, rows as usize * TILE, |x, y| {
        let (x, y) = (x / TILE as f64, y / TILE as f64);
        let point = at(x as i32, y as i32);
        // From here on, coordinates run from -1 to 1 across the tile.
        let (x, y) = (2.0 * x.fract() - 1.0, 2.0 * y.fract() - 1.0);
        let figure =
            agent_colour(agent.direction, agent.carrying, x, y).filter(|_| point == agent.position);
        let colour = figure.or(cell_colour(world.grid[point], x, y)).unwrap_or(floor(x, y));
        if is_seen(agent, point, observation) { lit(colour) } else { colour }
    })
}

/// Draws an `observation` from its codes alone. The agent is at the bottom, and faces up.
pub(super) fn render_view(observation: &[f32]) -> Picture {
    paint(VIEW * TILE, VIEW * TILE, |x, y| {
        let (column, row) = (x as usize / TILE, y as usize / TILE);
        let [x, y] = [x, y].map(|of| 2.0 * (of / TILE as f64).fract() - 1.0);
        let Some(cell) = Cell::decode(&observation[3 * (column * VIEW + row)..][..3]) else {
            return UNSEEN;
        };
        let figure = match (column, row) == (VIEW / 2, VIEW - 1) {
            true => agent_colour(at(0, -1), cell, x, y),
            false => cell_colour(cell, x, y),
        };
        lit(figure.unwrap_or(floor(x, y)))
    })
}

fn floor(x: f64, y: f64) -> Rgb {
    if x.min(y) < -0.92 { GRID_LINE } else { FLOOR }
}

fn lit(colour: Rgb) -> Rgb {
    colour.map(|channel| channel + (255 - channel) / 5)
}

fn is_seen(agent: Agent, point: Point, observation: &[f32]) -> bool {
    let offset = point + agent.position.times(-1);
    let along = |axis: Point| offset.x * axis.x + offset.y * axis.y;
    let view = VIEW as i32;
    let column = view / 2 + along(agent.direction.turned_right());
    let row = view - 1 - along(agent.direction);
    (0..view).contains(&column)
        && (0..view).contains(&row)
        && observation[3 * (column * view + row) as usize] != 0.0
}

/// An arrowhead, with a dot in the colour of what the agent carries.
fn agent_colour(direction: Point, carrying: Cell, x: f64, y: f64) -> Option<Rgb> {
    let (dx, dy) = (f64::from(direction.x), f64::from(direction.y));
    let (ahead, aside) = (x * dx + y * dy, y * dx - x * dy);
    if carrying != Cell::EMPTY && (ahead + 0.25).hypot(aside) < 0.3 {
        return Some(rgb(carrying.colour));
    }
    (ahead > -0.7 && aside.abs() < 0.45 * (0.8 - ahead)).then_some(AGENT)
}

fn cell_colour(cell: Cell, x: f64, y: f64) -> Option<Rgb> {
    let square = x.abs().max(y.abs());
    let is_inked = match cell.kind {
        Kind::Empty => false,
        Kind::Wall | Kind::Goal => true,
        Kind::Lava => return Some(LAVA),
        Kind::OpenDoor => square > 0.85,
        Kind::ClosedDoor => square > 0.6 || (x - 0.3).hypot(y) < 0.17,
        Kind::LockedDoor => x.abs() > 0.12 || y.abs() > 0.35,
        Kind::Ball => x.hypot(y) < 0.62,
        Kind::Box => square < 0.7 && (square > 0.52 || y.abs() < 0.09),
        Kind::Key => {
            let bow = (0.15..0.38).contains(&x.hypot(y + 0.42));
            let shaft = x.abs() < 0.1 && (-0.1..0.8).contains(&y);
            let teeth = (0.0..0.4).contains(&x) && (0.08..0.25).contains(&(y - 0.55).abs());
            bow || shaft || teeth
        }
    };
    is_inked.then(|| rgb(cell.colour))
}

fn rgb(colour: Colour) -> Rgb {
    match colour {
        Colour::Red => [230, 40, 40],
        Colour::Green => [40, 200, 70],
        Colour::Blue => [50, 90, 255],
        Colour::Purple => [150, 70, 220],
        Colour::Yellow => [240, 210, 30],
        Colour::Grey => [110, 110, 110],
    }
}

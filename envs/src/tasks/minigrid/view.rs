//! The agent's view: a 7×7 square ahead of it, in which walls and shut doors cast shadows.

use super::{grid::VIEW, world::World};
use crate::{BoxSpace, Space};

const CHANNELS: usize = 3;

/// One bit for each column of a row of the view.
type RowBits = u32;
const WHOLE_ROW: RowBits = (1 << VIEW) - 1;

pub(super) fn space() -> Space {
    let image = BoxSpace {
        shape: vec![VIEW, VIEW, CHANNELS],
        low: vec![0.0; VIEW * VIEW * CHANNELS],
        high: [10.0, 5.0, 2.0].repeat(VIEW * VIEW),
        integer: true,
    };
    Space::Dict([("image".into(), Space::Box(image))].into())
}

/// Writes the view as `[column, row, channel]`, with the agent in the middle of the last row and
/// zeros for what it cannot see.
pub(super) fn observe(world: &World, see_through_walls: bool, observation: &mut [f32]) {
    let (image, _) = observation[..VIEW * VIEW * CHANNELS].as_chunks_mut::<CHANNELS>();
    image.fill([0.0; CHANNELS]);
    let (ahead, right) = (world.agent.direction, world.agent.direction.turned_right());
    let mut leftmost = world.agent.position + right.times(-(VIEW as i32 / 2));
    let mut reached: RowBits = 1 << (VIEW / 2);
    for row in (0..VIEW).rev() {
        let cells: [_; VIEW] =
            std::array::from_fn(|column| world.grid[leftmost + right.times(column as i32)]);
        let mut clear = if see_through_walls { WHOLE_ROW } else { 0 };
        for (column, cell) in cells.iter().enumerate() {
            clear |= RowBits::from(cell.kind.is_transparent()) << column;
        }
        // Light passes from each clear cell to its neighbours in this row and in the next.
        let lit = flood(reached & clear, clear);
        let spilt = (lit | lit << 1 | lit >> 1) & WHOLE_ROW;
        for (column, cell) in cells.iter().enumerate() {
            if (reached | spilt) >> column & 1 == 1 {
                image[column * VIEW + row] = cell.encode();
            }
        }
        if spilt == 0 {
            break;
        }
        reached = spilt;
        leftmost = leftmost + ahead;
    }
    image[VIEW / 2 * VIEW + VIEW - 1] = world.agent.carrying.encode();
}

/// The runs of set bits in `clear` that hold a bit of `sources`, found by doubling the reach.
fn flood(sources: RowBits, clear: RowBits) -> RowBits {
    let (mut lit, mut open_up, mut open_down) = (sources, clear, clear);
    for reach in [1, 2, 4] {
        lit |= (lit << reach & open_up) | (lit >> reach & open_down);
        open_up &= open_up << reach;
        open_down &= open_down >> reach;
    }
    lit
}

//! Sums across the units of a cube, and down the columns of a matrix.

use cubecl::prelude::*;

use super::launch::{Buffer, Gpu, SIDE, UNITS, cubes, launch};

/// The rows that one cube adds up.
const ROWS: usize = 1024;

/// The `value` of each unit in the caller's line of the cube, reduced by sum or else by maximum. Every
/// unit of the cube must call it.
#[cube]
pub(super) fn across(value: f32, #[comptime] is_sum: bool) -> f32 {
    let mut values = Shared::<[f32]>::new_slice(UNITS);
    values[UNIT_POS as usize] = value;
    sync_cube();
    let first = UNIT_POS_Y as usize * SIDE;
    let mut total = values[first];
    #[unroll]
    for lane in 1..SIDE {
        if is_sum {
            total += values[first + lane];
        } else {
            total = total.max(values[first + lane]);
        }
    }
    sync_cube();
    total
}

/// A line of the cube sums one column over a band of rows.
#[cube(launch)]
fn band_sums(x: &[f32], sums: &mut [f32], rows: usize, width: usize, band_rows: usize) {
    let columns = (width + SIDE - 1) / SIDE;
    let (band, column) = (CUBE_POS / columns, CUBE_POS % columns * SIDE + UNIT_POS_Y as usize);
    let end = ((band + 1) * band_rows).min(rows);
    let mut row = band * band_rows + UNIT_POS_X as usize;
    let mut sum = 0.0f32;
    while row < end && column < width {
        sum += x[row * width + column];
        row += SIDE;
    }
    let total = across(sum, true);
    if UNIT_POS_X == 0 && column < width && band * band_rows < rows {
        sums[band * width + column] = total;
    }
}

/// Writes the sum of each column of `x` to `sums`.
pub(super) fn column_sums(gpu: &Gpu, x: &Buffer, [rows, width]: [usize; 2], sums: &Buffer) {
    let bands = rows.div_ceil(ROWS);
    let partial = if bands > 1 { gpu.empty([bands, width]) } else { sums.clone() };
    launch!(gpu, band_sums, cubes(bands * width.div_ceil(SIDE)), [x, partial], rows, width, ROWS);
    if bands > 1 {
        column_sums(gpu, &partial, [bands, width], sums);
    }
}

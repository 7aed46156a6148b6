//! The matrix products of a dense layer.
//!
//! Burn's own rounds to TF32 on CUDA, and needs further launches for the bias, the activation and the
//! bias's gradient.

use cubecl::prelude::*;

use super::{
    launch::{Buffer, Gpu, SIDE, cubes, launch, unit, units},
    math::activate,
};

/// With fewer cubes than this, a large GPU is partly idle.
const ENOUGH_CUBES: usize = 128;
/// The least rows of a batch that one cube sums a weight's gradient over.
const LEAST_DEPTH: usize = 256;

/// `c = activation(a · b + bias)` for an `a` of `[rows, depth]` and a `b` of `[depth, width]`, each
/// read by its two strides. The rows of `a` from `ones` on are all 1. Each `part` of the depth has its
/// own `c`. A cube makes a tile, of which each unit holds `DOWN × ACROSS` elements.
#[cube(launch)]
fn tiles(
    a: &[f32],
    b: &[f32],
    bias: &[f32],
    c: &mut [f32],
    rows: usize,
    width: usize,
    depth: usize,
    a_row: usize,
    a_deep: usize,
    b_deep: usize,
    b_column: usize,
    ones: usize,
    part: usize,
    biased: usize,
    activation: u32,
    #[comptime] down: usize,
    #[comptime] across: usize,
) {
    // An odd pitch keeps a transposing store off one memory bank.
    let a_pitch = comptime!(down * SIDE + 1);
    let b_pitch = comptime!(across * SIDE + 1);
    let mut a_tile = Shared::<[f32]>::new_slice(comptime!(SIDE * a_pitch));
    let mut b_tile = Shared::<[f32]>::new_slice(comptime!(SIDE * b_pitch));
    let mut sums = Array::<f32>::new(comptime!(down * across));
    #[unroll]
    for at in 0..comptime!(down * across) {
        sums[at] = 0.0;
    }

    let (x, y) = (UNIT_POS_X as usize, UNIT_POS_Y as usize);
    let tiles_across = (width + across * SIDE - 1) / (across * SIDE);
    let tiles_down = (rows + down * SIDE - 1) / (down * SIDE);
    let left = CUBE_POS % tiles_across * across * SIDE;
    let top = CUBE_POS / tiles_across % tiles_down * down * SIDE;
    let split = CUBE_POS / tiles_across / tiles_down;
    let end = ((split + 1) * part).min(depth);
    // Neighbouring units load neighbouring floats, whichever way a matrix lies.
    let (a_k, a_at) = (select(a_deep == 1, x, y), select(a_deep == 1, y, x));
    let (b_k, b_at) = (select(b_deep == 1, x, y), select(b_deep == 1, y, x));
    let mut first = split * part;
    while first < end {
        #[unroll]
        for i in 0..down {
            let row = top + i * SIDE + a_at;
            let mut value = 0.0f32;
            if first + a_k < end {
                if row < ones {
                    value = a[row * a_row + (first + a_k) * a_deep];
                } else {
                    value = 1.0;
                }
            }
            a_tile[a_k * a_pitch + i * SIDE + a_at] = value;
        }
        #[unroll]
        for j in 0..across {
            let column = left + j * SIDE + b_at;
            let mut value = 0.0f32;
            if first + b_k < end && column < width {
                value = b[(first + b_k) * b_deep + column * b_column];
            }
            b_tile[b_k * b_pitch + j * SIDE + b_at] = value;
        }
        sync_cube();
        for k in 0..SIDE {
            let mut right = Array::<f32>::new(across);
            #[unroll]
            for j in 0..across {
                right[j] = b_tile[k * b_pitch + j * SIDE + x];
            }
            #[unroll]
            for i in 0..down {
                let factor = a_tile[k * a_pitch + i * SIDE + y];
                #[unroll]
                for j in 0..across {
                    sums[comptime!(i * across + j)] += factor * right[j];
                }
            }
        }
        sync_cube();
        first += SIDE;
    }

    #[unroll]
    for j in 0..across {
        let column = left + j * SIDE + x;
        let mut offset = 0.0f32;
        if column < biased {
            offset = bias[column];
        }
        #[unroll]
        for i in 0..down {
            let row = top + i * SIDE + y;
            if row < rows && column < width && split * part < depth {
                let sum = sums[comptime!(i * across + j)] + offset;
                c[(split * rows + row) * width + column] = activate(sum, activation);
            }
        }
    }
}

/// The elements of a tile that a unit holds, down and across, and the number of tiles.
fn tiling(gpu: &Gpu, [rows, width]: [usize; 2], splits: usize) -> ([usize; 2], usize) {
    let count =
        |[down, across]: [usize; 2]| rows.div_ceil(down * SIDE) * width.div_ceil(across * SIDE);
    if gpu.is_software() {
        // It has few cores to fill, and pays for every load.
        let held = [rows, width]
            .map(|length| [8, 4].into_iter().find(|side| length > side * SIDE / 2).unwrap_or(1));
        return (held, count(held));
    }
    // Larger tiles load less for each product, as long as there are enough of them.
    let suits = |&side: &usize| {
        rows.min(width) > side * SIDE / 2 && count([side; 2]) * splits >= side * ENOUGH_CUBES / 8
    };
    let held = [[8, 4].into_iter().find(suits).unwrap_or(1); 2];
    (held, count(held))
}

/// `y = activation(x · weight + bias)`, for the `[rows, inputs, outputs]` of a layer.
pub(super) fn forward(
    gpu: &Gpu,
    [x, weight, bias, y]: [&Buffer; 4],
    [rows, inputs, outputs]: [usize; 3],
    activation: u32,
) {
    let ([down, across], count) = tiling(gpu, [rows, outputs], 1);
    #[rustfmt::skip]
    launch!(
        gpu, tiles, cubes(count), [x, weight, bias, y], rows, outputs, inputs,
        inputs, 1, outputs, 1, rows, inputs, outputs, activation, down, across,
    );
}

/// `dx = dz · weightᵀ`.
pub(super) fn input_gradient(
    gpu: &Gpu,
    [dz, weight, dx]: [&Buffer; 3],
    [rows, inputs, outputs]: [usize; 3],
) {
    let ([down, across], count) = tiling(gpu, [rows, inputs], 1);
    #[rustfmt::skip]
    launch!(
        gpu, tiles, cubes(count), [dz, weight, weight, dx], rows, inputs, outputs,
        outputs, 1, 1, outputs, rows, outputs, 0, 0, down, across,
    );
}

/// `dweight = xᵀ · dz`, and `dbias` as the same for an input that is always 1. The batch is cut into
/// parts, as a weight has too few tiles to fill a GPU.
pub(super) fn parameter_gradients(
    gpu: &Gpu,
    [x, dz, dweight, dbias]: [&Buffer; 4],
    [rows, inputs, outputs]: [usize; 3],
) {
    let (most, size) = (rows.div_ceil(LEAST_DEPTH), (inputs + 1) * outputs);
    let ([down, across], count) = tiling(gpu, [inputs + 1, outputs], most);
    let part = rows.div_ceil(most.min((4 * ENOUGH_CUBES).div_ceil(count))).next_multiple_of(SIDE);
    let splits = rows.div_ceil(part);
    let parts = gpu.empty([splits, size]);
    #[rustfmt::skip]
    launch!(
        gpu, tiles, cubes(count * splits), [x, dz, dz, parts], inputs + 1, outputs, rows,
        1, inputs, outputs, 1, inputs, part, 0, 0, down, across,
    );
    launch!(gpu, add_parts, units(size), [parts, dweight, dbias], splits, inputs * outputs, size);
}

#[cube(launch)]
fn add_parts(
    parts: &[f32],
    dweight: &mut [f32],
    dbias: &mut [f32],
    splits: usize,
    weights: usize,
    size: usize,
) {
    let at = unit();
    if at < size {
        let mut sum = 0.0f32;
        for split in 0..splits {
            sum += parts[split * size + at];
        }
        if at < weights {
            dweight[at] = sum;
        } else {
            dbias[at - weights] = sum;
        }
    }
}

//! The matrix product, for the small matrices of RL networks.
//!
//! Operands are read where they lie. General libraries repack both on every call, which costs as
//! much as the product itself when a recurrent step has only a few rows.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn)] // The inner tile cannot afford bounds checks.

use crate::{Isa, isa::Level, lanes::Lanes};

const TILE_ROWS: usize = 6;
/// Block sizes that keep both operands of a run of tiles in the level-2 cache.
const BLOCK_DEPTH: usize = 256;
const BLOCK_ROWS: usize = 16 * TILE_ROWS;

/// The left operand, `[rows, depth]`.
#[derive(Clone, Copy)]
pub(crate) struct Left<'a> {
    values: &'a [f32],
    rows: usize,
    depth: usize,
    row_stride: usize,
    depth_stride: usize,
}

impl<'a> Left<'a> {
    /// A row-major matrix with `width` columns.
    pub(crate) fn plain(values: &'a [f32], width: usize) -> Self {
        let rows = values.len() / width;
        Self { values, rows, depth: width, row_stride: width, depth_stride: 1 }
    }

    /// The transpose of a row-major matrix with `width` columns.
    pub(crate) fn transposed(values: &'a [f32], width: usize) -> Self {
        Self::plain(values, width).transpose()
    }

    /// Rows of `depth` values that start `stride` apart, and so may overlap.
    pub(crate) fn windows(values: &'a [f32], depth: usize, stride: usize) -> Self {
        let rows = values.len().checked_sub(depth).map_or(0, |spare| spare / stride + 1);
        Self { values, rows, depth, row_stride: stride, depth_stride: 1 }
    }

    pub(crate) fn transpose(self) -> Self {
        let Self { values, rows, depth, row_stride, depth_stride } = self;
        Self {
            values,
            rows: depth,
            depth: rows,
            row_stride: depth_stride,
            depth_stride: row_stride,
        }
    }
}

/// What the product is added to.
#[derive(Clone, Copy)]
pub(crate) enum Onto<'a> {
    /// The same row for every row of the output.
    Bias(&'a [f32]),
    /// The output as it stands.
    Output,
}

/// `output = onto + left · right`, where `right` is `[depth, width]` and `output` `[rows, width]`.
pub(crate) fn gemm(isa: Isa, left: Left, right: &[f32], onto: Onto, output: &mut [f32]) {
    if output.is_empty() || left.depth == 0 {
        return;
    }
    let width = output.len() / left.rows;
    assert!(output.len() == left.rows * width && right.len() == left.depth * width);
    let output = output.as_mut_ptr();
    let (start, start_stride) = match onto {
        Onto::Bias(bias) => (bias[..width].as_ptr(), 0),
        Onto::Output => (output.cast_const(), width),
    };
    let whole = Block {
        left: left.values.as_ptr(),
        row_stride: left.row_stride,
        depth_stride: left.depth_stride,
        right: right.as_ptr(),
        start,
        start_stride,
        output,
        stride: width,
        rows: left.rows,
        depth: left.depth,
        columns: width,
    };
    // SAFETY: `Left`'s constructors and the assertion bound every pointer, and an `Isa` exists
    // only for instructions that the CPU has.
    unsafe {
        match isa.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => avx512(whole),
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => avx2(whole),
            Level::Baseline => blocks::<[f32; 4]>(whole),
        }
    }
}

/// The transpose of a row-major matrix with `width` columns.
pub(crate) fn transpose(values: &[f32], width: usize) -> Vec<f32> {
    const BAND: usize = 16;
    let rows = values.len() / width;
    let mut transposed = vec![0.0; values.len()];
    // A band of rows fills one cache line of each output row.
    for (band, source) in values.chunks(BAND * width).enumerate() {
        for (column, target) in transposed.chunks_exact_mut(rows).enumerate() {
            for (slot, row) in target[band * BAND..].iter_mut().zip(source.chunks_exact(width)) {
                *slot = row[column];
            }
        }
    }
    transposed
}

/// A part of the product. `right` and `output` have `stride` floats in a row.
#[derive(Clone, Copy)]
struct Block {
    left: *const f32,
    row_stride: usize,
    depth_stride: usize,
    right: *const f32,
    start: *const f32,
    start_stride: usize,
    output: *mut f32,
    stride: usize,
    rows: usize,
    depth: usize,
    columns: usize,
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
unsafe fn avx512(whole: Block) {
    blocks::<std::arch::x86_64::__m512>(whole);
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,fma")]
unsafe fn avx2(whole: Block) {
    blocks::<std::arch::x86_64::__m256>(whole);
}

#[inline(always)]
unsafe fn blocks<V: Lanes>(whole: Block) {
    let panel = V::WIDTH * V::TILE_VECTORS;
    for level in (0..whole.depth).step_by(BLOCK_DEPTH) {
        let (start, start_stride) = match level {
            0 => (whole.start, whole.start_stride),
            _ => (whole.output.cast_const(), whole.stride),
        };
        for first_row in (0..whole.rows).step_by(BLOCK_ROWS) {
            let end = whole.rows.min(first_row + BLOCK_ROWS);
            for column in (0..whole.columns).step_by(panel) {
                let mut row = first_row;
                while row < end {
                    // Seven or eight rows go as two even tiles; a thin one would wait on loads.
                    let rows = match end - row {
                        7 | 8 => 4,
                        left => left.min(TILE_ROWS),
                    };
                    any_tile::<V>(Block {
                        left: whole.left.add(row * whole.row_stride + level * whole.depth_stride),
                        right: whole.right.add(level * whole.stride + column),
                        start: start.add(row * start_stride + column),
                        start_stride,
                        output: whole.output.add(row * whole.stride + column),
                        rows,
                        depth: BLOCK_DEPTH.min(whole.depth - level),
                        columns: panel.min(whole.columns - column),
                        ..whole
                    });
                    row += rows;
                }
            }
        }
    }
}

#[inline(always)]
unsafe fn any_tile<V: Lanes>(block: Block) {
    match block.rows {
        1 => tile_of_height::<V, 1>(block),
        2 => tile_of_height::<V, 2>(block),
        3 => tile_of_height::<V, 3>(block),
        4 => tile_of_height::<V, 4>(block),
        5 => tile_of_height::<V, 5>(block),
        _ => tile_of_height::<V, TILE_ROWS>(block),
    }
}

#[inline(always)]
unsafe fn tile_of_height<V: Lanes, const ROWS: usize>(block: Block) {
    let full = block.columns == V::WIDTH * V::TILE_VECTORS;
    match block.columns.div_ceil(V::WIDTH) {
        1 => tile::<V, ROWS, 1, true>(block),
        2 if full => tile::<V, ROWS, 2, false>(block),
        2 => tile::<V, ROWS, 2, true>(block),
        3 if V::TILE_VECTORS > 2 => tile::<V, ROWS, 3, true>(block),
        4 if V::TILE_VECTORS > 2 && full => tile::<V, ROWS, 4, false>(block),
        4 if V::TILE_VECTORS > 2 => tile::<V, ROWS, 4, true>(block),
        _ => unreachable!("a panel is at most TILE_VECTORS wide"),
    }
}

/// One tile, held in registers. If `RAGGED`, its last vector may be only partly inside the matrix.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // Constant ranges are what the compiler unrolls.
unsafe fn tile<V: Lanes, const ROWS: usize, const VECTORS: usize, const RAGGED: bool>(at: Block) {
    let last = at.columns - (VECTORS - 1) * V::WIDTH;
    let mut sums = [[V::splat(0.0); VECTORS]; ROWS];
    for row in 0..ROWS {
        sums[row] = load_row::<V, VECTORS, RAGGED>(at.start.add(row * at.start_stride), last);
    }
    for level in 0..at.depth {
        let right = load_row::<V, VECTORS, RAGGED>(at.right.add(level * at.stride), last);
        let left = at.left.add(level * at.depth_stride);
        for row in 0..ROWS {
            let factor = V::splat(*left.add(row * at.row_stride));
            for vector in 0..VECTORS {
                sums[row][vector] = sums[row][vector].add_product(factor, right[vector]);
            }
        }
    }
    for row in 0..ROWS {
        for vector in 0..VECTORS {
            let to = at.output.add(row * at.stride + vector * V::WIDTH);
            if RAGGED && vector == VECTORS - 1 {
                sums[row][vector].store_first(to, last);
            } else {
                sums[row][vector].store(to);
            }
        }
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop)]
unsafe fn load_row<V: Lanes, const VECTORS: usize, const RAGGED: bool>(
    from: *const f32,
    last: usize,
) -> [V; VECTORS] {
    let mut row = [V::splat(0.0); VECTORS];
    for vector in 0..VECTORS {
        let from = from.add(vector * V::WIDTH);
        let ragged = RAGGED && vector == VECTORS - 1;
        row[vector] = if ragged { V::load_first(from, last) } else { V::load(from) };
    }
    row
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Small whole numbers, so that every order of summation gives the same floats.
    fn integers(count: usize, salt: usize) -> Vec<f32> {
        (0..count)
            .map(|index| ((index * 7 + salt) * 2_654_435_761 % 1009 % 9) as f32 - 4.0)
            .collect()
    }

    #[test]
    fn every_tile_shape_matches_the_triple_loop() {
        let small = (1..=13).flat_map(|rows| (1..=66).map(move |width| (rows, 3, width)));
        for (rows, depth, width) in small.chain([(101, 300, 131), (200, 513, 7)]) {
            let (a, b) = (integers(rows * depth, 1), integers(depth * width, 2));
            let bias = integers(width, 3);
            let expected: Vec<f32> = (0..rows * width)
                .map(|at| {
                    let (row, column) = (at / width, at % width);
                    let terms = (0..depth).map(|k| a[row * depth + k] * b[k * width + column]);
                    bias[column] + terms.sum::<f32>()
                })
                .collect();
            for isa in Isa::available() {
                let mut output = vec![f32::NAN; rows * width];
                gemm(isa, Left::plain(&a, depth), &b, Onto::Bias(&bias), &mut output);
                assert_eq!(output, expected, "{isa:?} {rows}x{depth}x{width}");

                let mut output = bias.repeat(rows);
                let stored = transpose(&a, depth);
                gemm(isa, Left::transposed(&stored, rows), &b, Onto::Output, &mut output);
                assert_eq!(output, expected, "{isa:?} transposed {rows}x{depth}x{width}");
            }
        }
    }
}

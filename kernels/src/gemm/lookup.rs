//! Products whose left operand is looked up through two tables, as an image's patches are.
//!
//! They are in f32 at either precision, since rounding would need the copy that the tables spare.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn)] // The inner loop cannot afford bounds checks.
#![allow(clippy::needless_range_loop)] // Constant ranges are what the compiler unrolls.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{__m256, __m512};
use std::array::from_fn;

use super::{Right, right::LINE, tiles::load};
use crate::{Isa, isa::Level, lanes::Product, parallel::Unwritten};

/// The patches that are correlated at a time, so that their pixels stay in the cache.
const BLOCK_DEPTH: usize = 256;

/// The matrix whose entry `[i, j]` is `values[rows[i] + columns[j]]`.
#[derive(Clone, Copy)]
pub(crate) struct Lookup<'a> {
    values: &'a [f32],
    rows: &'a [u32],
    columns: &'a [u32],
}

/// `output = start + left · right`, where the rows of `start` are `start_stride` apart.
struct Job<'a> {
    left: Lookup<'a>,
    right: &'a Right<'a>,
    start: *const f32,
    start_stride: usize,
    output: *mut f32,
}

impl<'a> Lookup<'a> {
    pub(crate) fn new(values: &'a [f32], rows: &'a [u32], columns: &'a [u32]) -> Self {
        let last = |offsets: &[u32]| offsets.iter().fold(0, |most, &of| of.max(most)) as usize;
        assert!(last(rows) + last(columns) < values.len());
        Self { values, rows, columns }
    }

    /// Writes `self · right + bias` to the next rows of `output`, which are returned.
    pub(crate) fn multiply<'b>(
        self,
        isa: Isa,
        right: &Right,
        bias: &[f32],
        output: &mut Unwritten<'b>,
    ) -> &'b mut [f32] {
        let start = bias[..right.width].as_ptr();
        let job = |output| Job { left: self, right, start, start_stride: 0, output };
        // SAFETY: the room is as large as the product, which writes all of it and reads none.
        unsafe {
            output.write(self.rows.len() * right.width, |to| job(to.as_mut_ptr().cast()).run(isa))
        }
    }

    /// Adds `selfᵀ · values` to `sums`.
    pub(crate) fn correlate(self, isa: Isa, values: &[f32], sums: &mut [f32]) {
        let width = sums.len() / self.columns.len();
        let depth = self.rows.len().div_ceil(self.rows.len().div_ceil(BLOCK_DEPTH));
        let output = sums.as_mut_ptr();
        for (rows, values) in self.rows.chunks(depth).zip(values.chunks(depth * width)) {
            let left = Self { rows: self.columns, columns: rows, ..self };
            let right = &Right::plain(values, width);
            // SAFETY: `sums` has a row of `width` for each row of `left`.
            unsafe { Job { left, right, start: output, start_stride: width, output }.run(isa) };
        }
    }
}

macro_rules! tiles {
    ($name:ident, $vector:ty, $rows:literal $(, $features:literal)?) => {
        $(#[target_feature(enable = $features)])?
        unsafe fn $name(job: &Job) {
            let (mut column, width) = (0, job.right.width);
            while column < width {
                let lanes = <$vector as crate::lanes::Lanes>::WIDTH;
                column += match width - column {
                    left if left >= 2 * lanes => job.panel::<$vector, $rows, 2, false>(column),
                    left if left >= lanes => job.panel::<$vector, 10, 1, false>(column),
                    _ => job.panel::<$vector, 10, 1, true>(column),
                };
            }
        }
    };
}

#[cfg(not(target_arch = "aarch64"))]
tiles!(baseline, [f32; 4], 6);
#[cfg(target_arch = "aarch64")]
tiles!(baseline, std::arch::aarch64::float32x4_t, 10);
#[cfg(target_arch = "x86_64")]
tiles!(avx2, __m256, 6, "avx2,fma");
#[cfg(target_arch = "x86_64")]
tiles!(avx512, __m512, 10, "avx512f");

impl Job<'_> {
    /// # Safety
    /// `start` and `output` must be valid for a row of the product for each row of `left`.
    unsafe fn run(self, isa: Isa) {
        assert!(self.right.depth == self.left.columns.len() && !self.right.paired);
        // An `Isa` exists only for instructions that the CPU has.
        match isa.level {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => avx512(&self),
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => avx2(&self),
            Level::Baseline => baseline(&self),
        }
    }

    /// Finds `VECTORS` vectors of columns from `column` on, and returns their number.
    #[inline(always)]
    unsafe fn panel<
        V: Product<false>,
        const ROWS: usize,
        const VECTORS: usize,
        const RAGGED: bool,
    >(
        &self,
        column: usize,
    ) -> usize {
        let (Lookup { values, rows, columns: levels }, width) = (self.left, self.right.width);
        let (first, [level_stride, line_stride]) = self.right.layout();
        let columns: [_; VECTORS] = from_fn(|vector| column + vector * V::WIDTH);
        let offsets = columns.map(|column| column / LINE * line_stride + column % LINE);
        let count = width - column;
        for top in (0..rows.len()).step_by(ROWS) {
            // The last tile repeats its last row, and so writes that more than once.
            let own: [_; ROWS] = from_fn(|row| (top + row).min(rows.len() - 1));
            let mut left = [values.as_ptr(); ROWS];
            let mut sums = [[V::splat(0.0); VECTORS]; ROWS];
            for row in 0..ROWS {
                left[row] = left[row].add(rows[own[row]] as usize);
                for vector in 0..VECTORS {
                    let from = self.start.add(own[row] * self.start_stride + columns[vector]);
                    sums[row][vector] = load(from, RAGGED, count);
                }
            }
            let mut right = first;
            for &level in levels {
                for row in 0..ROWS {
                    let factor = V::splat(*left[row].add(level as usize));
                    for vector in 0..VECTORS {
                        let factors = load(right.add(offsets[vector]), RAGGED, count);
                        sums[row][vector] = sums[row][vector].add_product(factor, factors);
                    }
                }
                right = right.wrapping_add(level_stride);
            }
            for row in 0..ROWS {
                for vector in 0..VECTORS {
                    let to = self.output.add(own[row] * width + columns[vector]);
                    match RAGGED {
                        true => sums[row][vector].store_first(to, count),
                        false => sums[row][vector].store(to),
                    }
                }
            }
        }
        VECTORS * V::WIDTH
    }
}

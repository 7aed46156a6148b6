//! The product, cut into tiles whose sums stay in registers.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn)] // The inner loop cannot afford bounds checks.
#![allow(clippy::needless_range_loop)] // Constant ranges are what the compiler unrolls.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{__m256, __m512};

use super::right::LINE;
use crate::{
    Isa,
    isa::Level,
    lanes::{Lanes, Product},
};

const TILE_ROWS: usize = 6;
/// A tile that is one vector wide needs more rows to keep the multipliers busy.
const NARROW_TILE_ROWS: usize = 10;
/// Block sizes that keep a strip of the right operand in the level-1 cache, and the rows that it
/// meets in the level-2 cache.
pub(super) const BLOCK_DEPTH: usize = 256;
const BLOCK_ROWS: usize = 24 * TILE_ROWS;

/// A part of the product.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) left: *const f32,
    pub(super) row_stride: usize,
    pub(super) depth_stride: usize,
    pub(super) right: *const f32,
    pub(super) level_stride: usize,
    pub(super) line_stride: usize,
    /// What the product is added to; `None` is zero.
    pub(super) start: Option<*const f32>,
    pub(super) start_stride: usize,
    pub(super) output: *mut f32,
    pub(super) stride: usize,
    pub(super) rows: usize,
    pub(super) depth: usize,
    pub(super) columns: usize,
}

impl Block {
    /// The distance in `right` to a column.
    #[inline(always)]
    fn offset(&self, column: usize) -> usize {
        column / LINE * self.line_stride + column % LINE
    }

    /// The part with `rows` rows and `columns` columns from `[row, column]`.
    #[inline(always)]
    unsafe fn part(&self, [row, column]: [usize; 2], [rows, columns]: [usize; 2]) -> Self {
        Self {
            left: self.left.add(row * self.row_stride),
            right: self.right.add(self.offset(column)),
            start: self.start.map(|start| start.add(row * self.start_stride + column)),
            output: self.output.add(row * self.stride + column),
            rows,
            columns,
            ..*self
        }
    }
}

/// The tiles of one instruction set and precision.
trait Kernel {
    type Vector: Lanes;

    /// The whole tiles of `ROWS` rows down a block that is `VECTORS` wide. If `RAGGED`, the last
    /// vector may be only partly inside the matrix.
    unsafe fn tiles<const ROWS: usize, const VECTORS: usize, const RAGGED: bool>(block: &Block);
}

macro_rules! kernel {
    ($name:ident, $vector:ty, $paired:literal $(, $features:literal)?) => {
        struct $name;

        impl Kernel for $name {
            type Vector = $vector;

            // Inlined into one large function, the sums would be spilled from their registers.
            #[inline(never)]
            $(#[target_feature(enable = $features)])?
            unsafe fn tiles<const ROWS: usize, const VECTORS: usize, const RAGGED: bool>(
                block: &Block,
            ) {
                for row in (0..block.rows).step_by(ROWS) {
                    let part = block.part([row, 0], [ROWS, block.columns]);
                    // One of the strides is 1, and as a constant it saves the address arithmetic.
                    if block.depth_stride == 1 {
                        let part = Block { depth_stride: 1, ..part };
                        tile::<$vector, $paired, ROWS, VECTORS, RAGGED>(part);
                    } else {
                        let part = Block { row_stride: 1, ..part };
                        tile::<$vector, $paired, ROWS, VECTORS, RAGGED>(part);
                    }
                }
            }
        }
    };
}

#[cfg(not(target_arch = "aarch64"))]
kernel!(Baseline, [f32; 4], false);
#[cfg(target_arch = "aarch64")]
kernel!(Baseline, std::arch::aarch64::float32x4_t, false);
kernel!(BaselinePairs, [f32; 4], true);
#[cfg(target_arch = "x86_64")]
kernel!(Avx2, __m256, false, "avx2,fma");
#[cfg(target_arch = "x86_64")]
kernel!(Avx2Pairs, __m256, true, "avx2,fma");
#[cfg(target_arch = "x86_64")]
kernel!(Avx512, __m512, false, "avx512f");
#[cfg(target_arch = "x86_64")]
kernel!(Avx512Pairs, __m512, true, "avx512f,avx512bf16");

/// If `paired`, each float of both operands holds two bf16 numbers.
///
/// # Safety
/// Every pointer must be valid for the block's sizes and strides, and one of the left operand's
/// strides must be 1.
pub(super) unsafe fn run(isa: Isa, paired: bool, whole: Block) {
    // An `Isa` exists only for instructions that the CPU has, and AVX-512 only beside AVX2.
    match (isa.level, paired) {
        #[cfg(target_arch = "x86_64")]
        (Level::Avx512, true) if isa.has_bf16() => blocks::<Avx512Pairs>(whole),
        #[cfg(target_arch = "x86_64")]
        (Level::Avx512, false) => blocks::<Avx512>(whole),
        #[cfg(target_arch = "x86_64")]
        (Level::Avx512 | Level::Avx2, true) => blocks::<Avx2Pairs>(whole),
        #[cfg(target_arch = "x86_64")]
        (Level::Avx2, false) => blocks::<Avx2>(whole),
        (Level::Baseline, true) => blocks::<BaselinePairs>(whole),
        (Level::Baseline, false) => blocks::<Baseline>(whole),
    }
}

unsafe fn blocks<K: Kernel>(whole: Block) {
    for level in (0..whole.depth).step_by(BLOCK_DEPTH) {
        let mut slab = Block {
            left: whole.left.add(level * whole.depth_stride),
            right: whole.right.add(level * whole.level_stride),
            depth: BLOCK_DEPTH.min(whole.depth - level),
            ..whole
        };
        if level > 0 {
            (slab.start, slab.start_stride) = (Some(whole.output.cast_const()), whole.stride);
        }
        for row in (0..whole.rows).step_by(BLOCK_ROWS) {
            band::<K>(slab.part([row, 0], [BLOCK_ROWS.min(whole.rows - row), whole.columns]));
        }
    }
}

unsafe fn band<K: Kernel>(band: Block) {
    // Few rows need wide tiles, or each sum would wait for its own last term.
    let done = match (band.rows, K::Vector::TILE_VECTORS) {
        (1, _) => wide_tiles::<K, 1, 8>(&band),
        (2, 2) => wide_tiles::<K, 2, 4>(&band),
        (3, 2) => wide_tiles::<K, 3, 4>(&band),
        _ => 0,
    };
    // For the same reason the rows are shared evenly: some tiles of `height`, the rest one lower.
    let narrow = band.columns <= K::Vector::WIDTH;
    let count = band.rows.div_ceil(if narrow { NARROW_TILE_ROWS } else { TILE_ROWS });
    let height = band.rows.div_ceil(count);
    let tall = band.rows - (count * height - band.rows) * (height - 1);
    let panel = K::Vector::WIDTH * K::Vector::TILE_VECTORS;
    for column in (done..band.columns).step_by(panel) {
        let columns = panel.min(band.columns - column);
        any_tiles::<K>(&band.part([0, column], [tall, columns]), height);
        if tall < band.rows {
            any_tiles::<K>(&band.part([tall, column], [band.rows - tall, columns]), height - 1);
        }
    }
}

/// Covers as many columns as whole tiles can, and returns their number.
unsafe fn wide_tiles<K: Kernel, const ROWS: usize, const VECTORS: usize>(band: &Block) -> usize {
    let columns = VECTORS * K::Vector::WIDTH;
    let covered = band.columns / columns * columns;
    for column in (0..covered).step_by(columns) {
        K::tiles::<ROWS, VECTORS, false>(&band.part([0, column], [ROWS, columns]));
    }
    covered
}

#[inline(always)]
unsafe fn any_tiles<K: Kernel>(block: &Block, height: usize) {
    match height {
        1 => tiles_of_height::<K, 1>(block),
        2 => tiles_of_height::<K, 2>(block),
        3 => tiles_of_height::<K, 3>(block),
        4 => tiles_of_height::<K, 4>(block),
        5 => tiles_of_height::<K, 5>(block),
        TILE_ROWS => tiles_of_height::<K, TILE_ROWS>(block),
        7 => K::tiles::<7, 1, true>(block),
        8 => K::tiles::<8, 1, true>(block),
        9 => K::tiles::<9, 1, true>(block),
        _ => K::tiles::<NARROW_TILE_ROWS, 1, true>(block),
    }
}

#[inline(always)]
unsafe fn tiles_of_height<K: Kernel, const ROWS: usize>(block: &Block) {
    let (width, most) = (K::Vector::WIDTH, K::Vector::TILE_VECTORS);
    let full = block.columns == width * most;
    match block.columns.div_ceil(width) {
        1 => K::tiles::<ROWS, 1, true>(block),
        2 if full => K::tiles::<ROWS, 2, false>(block),
        2 => K::tiles::<ROWS, 2, true>(block),
        3 if most > 2 => K::tiles::<ROWS, 3, true>(block),
        4 if most > 2 && full => K::tiles::<ROWS, 4, false>(block),
        4 if most > 2 => K::tiles::<ROWS, 4, true>(block),
        _ => unreachable!("a panel is at most TILE_VECTORS wide"),
    }
}

#[inline(always)]
unsafe fn tile<
    V: Product<PAIRED>,
    const PAIRED: bool,
    const ROWS: usize,
    const VECTORS: usize,
    const RAGGED: bool,
>(
    at: Block,
) {
    let last = at.columns - (VECTORS - 1) * V::WIDTH;
    let mut sums = [[V::splat(0.0); VECTORS]; ROWS];
    if let Some(start) = at.start {
        for row in 0..ROWS {
            for vector in 0..VECTORS {
                let from = start.add(row * at.start_stride + vector * V::WIDTH);
                sums[row][vector] = load(from, RAGGED && vector == VECTORS - 1, last);
            }
        }
    }
    for level in 0..at.depth {
        let (left, right) =
            (at.left.add(level * at.depth_stride), at.right.add(level * at.level_stride));
        // The shorter side stays in registers while the longer one passes.
        for outer in 0..ROWS.max(VECTORS) {
            for inner in 0..ROWS.min(VECTORS) {
                let (row, vector) = if ROWS < VECTORS { (inner, outer) } else { (outer, inner) };
                let from = right.add(at.offset(vector * V::WIDTH));
                let factors = load(from, RAGGED && vector == VECTORS - 1, last);
                let factor = V::splat(*left.add(row * at.row_stride));
                sums[row][vector] = sums[row][vector].add_product(factor, factors);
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
pub(super) unsafe fn load<V: Lanes>(from: *const f32, ragged: bool, count: usize) -> V {
    if ragged { V::load_first(from, count) } else { V::load(from) }
}

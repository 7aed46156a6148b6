//! Four states at a time, in a form that the compiler turns into SIMD instructions.
//!
//! Nothing here fuses a multiply with an add, so every instruction set gives the same bits.

use std::ops::{Add, AddAssign, Mul, Sub};

use bytemuck::{Pod, Zeroable};

use crate::dense::Matrix;

pub(crate) const LANES: usize = 4;

/// One number for each of four states. A row of several blocks covers all states, with padding.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C, align(32))]
pub(crate) struct Block(pub [f64; LANES]);

impl Block {
    pub const ZERO: Self = Self([0.0; LANES]);

    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Self([value; LANES])
    }

    #[inline(always)]
    pub fn map(self, f: impl Fn(f64) -> f64) -> Self {
        let [a, b, c, d] = self.0;
        Self([f(a), f(b), f(c), f(d)])
    }

    #[inline(always)]
    pub fn zip(self, other: Self, f: impl Fn(f64, f64) -> f64) -> Self {
        let (a, b) = (self.0, other.0);
        Self([f(a[0], b[0]), f(a[1], b[1]), f(a[2], b[2]), f(a[3], b[3])])
    }

    #[inline(always)]
    pub fn reduce(self, f: impl Fn(f64, f64) -> f64) -> f64 {
        f(f(self.0[0], self.0[2]), f(self.0[1], self.0[3]))
    }
}

macro_rules! elementwise {
    ($($name:ident $method:ident),*) => {$(
        impl $name for Block {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, f64::$method)
            }
        }
    )*};
}
elementwise!(Add add, Sub sub, Mul mul);

impl AddAssign for Block {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// `f64::max` without its care for NaN, which costs instructions.
#[inline(always)]
pub(super) fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// A row of `value(state)`, filled up with `padding`.
pub(super) fn pack(states: usize, padding: f64, value: impl Fn(usize) -> f64) -> Vec<Block> {
    let lane = |state| if state < states { value(state) } else { padding };
    let block = |index| Block(std::array::from_fn(|offset| lane(index * LANES + offset)));
    (0..states.div_ceil(LANES)).map(block).collect()
}

#[inline(always)]
pub(crate) fn flat(blocks: &[Block]) -> &[f64] {
    bytemuck::cast_slice(blocks)
}

#[inline(always)]
pub(super) fn flat_mut(blocks: &mut [Block]) -> &mut [f64] {
    bytemuck::cast_slice_mut(blocks)
}

/// Four rows of a matrix, cut to four columns.
pub(super) type Tile = [Block; LANES];

/// `matrix` as `[column block][row block]`.
pub(super) fn tiles(matrix: &Matrix) -> Vec<Tile> {
    let blocks = matrix.len().div_ceil(LANES);
    let rows: Vec<_> = matrix.iter().map(|row| pack(row.len(), 0.0, |j| row[j])).collect();
    let tile = |index: usize| {
        let row = |offset| rows.get(index % blocks * LANES + offset);
        std::array::from_fn(|offset| row(offset).map_or(Block::ZERO, |row| row[index / blocks]))
    };
    (0..blocks * blocks).map(tile).collect()
}

/// One block of `Mᵀ v`, from the tiles of that column block.
#[inline(always)]
pub(super) fn product(column: &[Tile], vector: &[Block]) -> Block {
    let mut sum = tile_product(&column[0], vector[0]);
    // Not `zip` and `skip`, which the compiler leaves as calls.
    for block in 1..vector.len() {
        sum += tile_product(&column[block], vector[block]);
    }
    sum
}

#[inline(always)]
fn tile_product(tile: &Tile, Block([a, b, c, d]): Block) -> Block {
    (tile[0] * Block::splat(a) + tile[1] * Block::splat(b))
        + (tile[2] * Block::splat(c) + tile[3] * Block::splat(d))
}

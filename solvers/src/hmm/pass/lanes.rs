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

/// `e^x` for `x` from -700 to 0, without branches, to a relative 1e-14.
#[inline(always)]
pub(super) fn exp(x: f64) -> f64 {
    // Adding 1.5 · 2^52 rounds to a whole number, and leaves it in the low bits.
    const ROUND: f64 = 6_755_399_441_055_744.0;
    // ln 2 in two parts, the first short enough that its multiples are exact.
    const LN_2_HIGH: f64 = 0.693_145_751_953_125;
    const LN_2_LOW: f64 = 1.428_606_820_309_417_3e-6;
    let rounded = x * std::f64::consts::LOG2_E + ROUND;
    let power = rounded - ROUND;
    let r = (x - power * LN_2_HIGH) - power * LN_2_LOW;
    // Taylor's series to r^11, grouped by Estrin's scheme.
    let pair = |even: f64, odd: f64| 1.0 / even + r * (1.0 / odd);
    let (r2, r4) = (r * r, (r * r) * (r * r));
    let low = pair(1.0, 1.0) + r2 * pair(2.0, 6.0);
    let middle = pair(24.0, 120.0) + r2 * pair(720.0, 5040.0);
    let high = pair(40_320.0, 362_880.0) + r2 * pair(3_628_800.0, 39_916_800.0);
    (low + r4 * (middle + r4 * high)) * f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52)
}

#[cfg(test)]
mod tests {
    #[test]
    fn exp_matches_the_standard_library() {
        for x in (0..100_000).map(|index| f64::from(index) * -0.007) {
            assert!((super::exp(x) / x.exp() - 1.0).abs() < 1e-14, "at {x}");
        }
    }
}

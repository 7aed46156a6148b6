//! The matrix product, for the small matrices of RL networks.
//!
//! General libraries repack both operands on every call, which costs as much as the product itself
//! when a recurrent step has only a few rows. Here the left one is read where it lies, and
//! weights are packed once for all the products until they change.
#![allow(unsafe_code)] // Hands raw pointers to the tiles.

mod kept;
mod left;
mod lookup;
mod right;
mod tiles;
mod transpose;

use std::mem::MaybeUninit;

pub use self::kept::keep_packed;
use self::tiles::{BLOCK_DEPTH, Block};
pub(crate) use self::{left::Left, lookup::Lookup, right::Right};
use crate::{Isa, parallel::Unwritten};

/// From this many rows on the left, packing the right operand pays.
pub(crate) const MANY_ROWS: usize = 24;
/// Rows this long fall into so few sets of the level-1 cache that they evict each other.
const ALIASING_WIDTH: usize = 128;

/// What the product is added to.
#[derive(Clone, Copy)]
pub(crate) enum Onto<'a> {
    Zero,
    /// The same row for every row of the output.
    Bias(&'a [f32]),
    /// The output as it stands.
    Output,
}

/// `output = onto + left · right`.
pub(crate) fn gemm(isa: Isa, left: Left, right: &Right, onto: Onto, output: &mut [f32]) {
    // SAFETY: the output is initialised, and only floats are written to it.
    unsafe { product(isa, left, right, onto, &mut *(std::ptr::from_mut(output) as *mut _)) }
}

/// The same into the next rows of `output`, which are returned.
pub(crate) fn gemm_into<'a>(
    isa: Isa,
    left: Left,
    right: &Right,
    onto: Onto,
    output: &mut Unwritten<'a>,
) -> &'a mut [f32] {
    assert!(!matches!(onto, Onto::Output), "nothing is written there yet");
    // SAFETY: `product` writes every float, and reads none first unless it adds onto the output.
    unsafe { output.write(left.rows * right.width, |room| product(isa, left, right, onto, room)) }
}

/// # Safety
/// With [`Onto::Output`], `output` must be initialised.
unsafe fn product(
    isa: Isa,
    left: Left,
    right: &Right,
    mut onto: Onto,
    output: &mut [MaybeUninit<f32>],
) {
    if output.is_empty() {
        return;
    }
    if left.depth == 0 {
        return match onto {
            Onto::Zero => output.fill(MaybeUninit::new(0.0)),
            Onto::Bias(bias) => {
                let row = bias[..right.width].iter().cycle();
                output.iter_mut().zip(row).for_each(|(to, of)| _ = to.write(*of))
            }
            Onto::Output => {}
        };
    }
    assert!(output.len() == left.rows * right.width && right.depth == left.depth);
    let repack = left.rows >= MANY_ROWS && (isa.bf16 || right.width >= ALIASING_WIDTH);
    match right.unpacked() {
        Some(values) if repack => {
            for (block, values) in values.chunks(BLOCK_DEPTH * right.width).enumerate() {
                let right = Right::packed(isa, &[values], right.width);
                let left = left.columns(block * BLOCK_DEPTH..block * BLOCK_DEPTH + right.depth);
                let onto = std::mem::replace(&mut onto, Onto::Output);
                // SAFETY: the first block initialises the output for the others.
                unsafe { product(isa, left, &right, onto, output) };
            }
        }
        _ if right.paired => left.paired(isa, |left| multiply(isa, left, right, onto, output)),
        _ => multiply(isa, left, right, onto, output),
    }
}

fn multiply(isa: Isa, left: Left, right: &Right, onto: Onto, output: &mut [MaybeUninit<f32>]) {
    let (output, width) = (output.as_mut_ptr().cast::<f32>(), right.width);
    let (start, start_stride) = match onto {
        Onto::Zero => (None, 0),
        Onto::Bias(bias) => (Some(bias[..width].as_ptr()), 0),
        Onto::Output => (Some(output.cast_const()), width),
    };
    let (first, [level_stride, line_stride]) = right.layout();
    let whole = Block {
        left: left.values.as_ptr(),
        row_stride: left.row_stride,
        depth_stride: left.depth_stride,
        right: first,
        level_stride,
        line_stride,
        start,
        start_stride,
        output,
        stride: width,
        rows: left.rows,
        depth: left.depth,
        columns: width,
    };
    // SAFETY: the operands' constructors and the assertion in `gemm` bound every pointer.
    unsafe { tiles::run(isa, right.paired, whole) }
}

/// Two numbers, rounded to the nearest bf16, in the bits of one float. The first is the low half.
#[inline(always)]
fn pair(first: f32, second: f32) -> f32 {
    let round = |bits: u32| bits.wrapping_add(0x7fff + (bits >> 16 & 1)) & 0xffff_0000;
    f32::from_bits(round(first.to_bits()) >> 16 | round(second.to_bits()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Small whole numbers, so that every precision and order of summation gives the same floats.
    fn integers(count: usize, salt: usize) -> Vec<f32> {
        (0..count)
            .map(|index| ((index * 7 + salt) * 2_654_435_761 % 1009 % 9) as f32 - 4.0)
            .collect()
    }

    fn transpose(values: &[f32], width: usize) -> Vec<f32> {
        (0..width).flat_map(|column| values[column..].iter().step_by(width).copied()).collect()
    }

    fn every_isa() -> impl Iterator<Item = Isa> {
        Isa::available().into_iter().flat_map(|isa| [isa, isa.with_bf16(true)])
    }

    #[test]
    fn a_product_of_no_terms_is_what_it_is_added_to() {
        let (left, right) = (Left::plain(&[0.0; 2], 1).columns(0..0), Right::plain(&[], 2));
        let bias = Onto::Bias(&[1.0, 2.0]);
        for (onto, row) in [(Onto::Zero, [0.0; 2]), (bias, [1.0, 2.0]), (Onto::Output, [9.0; 2])] {
            let mut output = [9.0; 4];
            gemm(Isa::current(), left, &right, onto, &mut output);
            assert_eq!(output, *row.repeat(2));
        }
    }

    #[test]
    fn every_tile_shape_and_layout_matches_the_triple_loop() {
        let widths = || (1..=66).chain([128, 200]);
        let small = (1..=21).flat_map(|rows| widths().map(move |width| (rows, 3, width)));
        for (rows, depth, width) in
            small.chain([(101, 300, 131), (200, 513, 7), (2, 600, 150), (3, 16, 40)])
        {
            let (a, b) = (integers(rows * depth, 1), integers(depth * width, 2));
            let bias = integers(width, 3);
            let product: Vec<f32> = (0..rows * width)
                .map(|at| (at / width, at % width))
                .map(|(i, j)| (0..depth).map(|k| a[i * depth + k] * b[k * width + j]).sum())
                .collect();
            let expected: Vec<_> =
                product.iter().zip(bias.iter().cycle()).map(|(sum, bias)| sum + bias).collect();
            let (turned_a, turned_b) = (transpose(&a, depth), transpose(&b, width));
            for isa in every_isa() {
                let (head, tail) = b.split_at(width);
                for right in [
                    Right::plain(&b, width),
                    Right::packed(isa, &[head, tail], width),
                    Right::transposed(isa, &turned_b, depth),
                ] {
                    let what = format!("{isa:?} {rows}x{depth}x{width}");
                    let mut output = vec![f32::NAN; rows * width];
                    gemm(isa, Left::plain(&a, depth), &right, Onto::Zero, &mut output);
                    assert_eq!(output, product, "{what}");
                    gemm(isa, Left::plain(&a, depth), &right, Onto::Bias(&bias), &mut output);
                    assert_eq!(output, expected, "{what}");

                    let mut output = bias.repeat(rows);
                    gemm(isa, Left::transposed(&turned_a, rows), &right, Onto::Output, &mut output);
                    assert_eq!(output, expected, "transposed {what}");
                }
            }
        }
    }

    #[test]
    fn bf16_rounds_both_operands_to_eight_bits_and_sums_in_f32() {
        // 257 and 259 lie halfway between two bf16 numbers, and go to the even one.
        let (a, b) = ([257.0, 259.0, 1.0].repeat(MANY_ROWS), [1.0, 513.0, 0.25]);
        for isa in every_isa() {
            let mut output = [0.0; MANY_ROWS];
            gemm(isa, Left::plain(&a, 3), &Right::plain(&b, 1), Onto::Zero, &mut output);
            let exact = if isa.bf16 { 256.0 + 260.0 * 512.0 } else { 257.0 + 259.0 * 513.0 };
            assert_eq!(output, [exact + 0.25; MANY_ROWS], "{isa:?}");
        }
    }
}

//! Products with inputs that are mostly zeros, as one-hot ones are: a look-up for each other value.

use crate::{Isa, math::add_scaled};

/// Look-ups pay if at most one input in this many is not zero.
const SPARSE: usize = 8;

/// Whether `x` is mostly zeros. Its first and last rows stand for the rest.
pub(crate) fn is_sparse(x: &[f32], width: usize) -> bool {
    let few = |row: &[f32]| row.iter().filter(|value| **value != 0.0).count() * SPARSE <= width;
    let rows = || x.chunks_exact(width);
    width >= 3 * SPARSE && rows().take(2).chain(rows().next_back()).all(few)
}

/// Adds `x · weight` to `y`, where the rows of `x` are `stride` apart and those of `y` are `outputs` long.
pub(crate) fn multiply(
    isa: Isa,
    (x, stride): (&[f32], usize),
    (weight, outputs): (&[f32], usize),
    y: &mut [f32],
) {
    for_nonzeros(
        isa,
        x,
        [stride, weight.len() / outputs],
        #[inline(always)]
        |row, input, value| {
            let weight = &weight[input * outputs..][..outputs];
            add_scaled(&mut y[row * outputs..][..outputs], value, weight);
        },
    );
}

/// Adds `xᵀ · dsum` to `dweight`, likewise.
pub(crate) fn correlate(
    isa: Isa,
    (x, stride): (&[f32], usize),
    (dsum, outputs): (&[f32], usize),
    dweight: &mut [f32],
) {
    for_nonzeros(
        isa,
        x,
        [stride, dweight.len() / outputs],
        #[inline(always)]
        |row, input, value| {
            let dsum = &dsum[row * outputs..][..outputs];
            add_scaled(&mut dweight[input * outputs..][..outputs], value, dsum);
        },
    );
}

/// Calls `visit` with the row, column and value of each entry that is not zero, among the first
/// `width` of each row of `x`.
#[inline(always)]
fn for_nonzeros(
    isa: Isa,
    x: &[f32],
    [stride, width]: [usize; 2],
    mut visit: impl FnMut(usize, usize, f32),
) {
    const RUN: usize = 32;
    isa.vectorize(
        #[inline(always)]
        |_| {
            for (row, values) in x.chunks_exact(stride).enumerate() {
                for (index, run) in values[..width].chunks(RUN).enumerate() {
                    let bit = |(at, value): (usize, &f32)| u32::from(*value != 0.0) << at;
                    let mut found = run.iter().enumerate().map(bit).fold(0, |all, bit| all | bit);
                    while found != 0 {
                        let at = found.trailing_zeros() as usize;
                        visit(row, index * RUN + at, run[at]);
                        found &= found - 1;
                    }
                }
            }
        },
    );
}

//! The left operand of a product.

use std::ops::Range;

use super::pair;
use crate::Isa;

/// `[rows, depth]`, read where it lies. One of its strides is 1.
#[derive(Clone, Copy)]
pub(crate) struct Left<'a> {
    pub(super) values: &'a [f32],
    pub(super) rows: usize,
    pub(super) depth: usize,
    pub(super) row_stride: usize,
    pub(super) depth_stride: usize,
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

    pub(crate) fn columns(self, range: Range<usize>) -> Self {
        assert!(range.end <= self.depth);
        Self { values: &self.values[range.start * self.depth_stride..], depth: range.len(), ..self }
    }

    /// Shows `multiply` a copy of half the depth, with two bf16 numbers in each float.
    pub(super) fn paired(self, isa: Isa, multiply: impl FnOnce(Left)) {
        let (rows, depth) = (self.rows, self.depth.div_ceil(2));
        let mut pairs = vec![0.0; rows * depth];
        if self.depth_stride == 1 {
            isa.vectorize(
                #[inline(always)]
                |_| {
                    for (row, pairs) in pairs.chunks_exact_mut(depth).enumerate() {
                        let row = &self.values[row * self.row_stride..][..self.depth];
                        pairs[depth - 1] = pair(row[self.depth - 1], 0.0);
                        for (slot, [first, second]) in pairs.iter_mut().zip(row.as_chunks().0) {
                            *slot = pair(*first, *second);
                        }
                    }
                },
            );
            return multiply(Left::plain(&pairs, depth));
        }
        let zeros = vec![0.0; rows];
        let column = |at: usize| match at < self.depth {
            true => &self.values[at * self.depth_stride..][..rows],
            false => &zeros[..],
        };
        isa.vectorize(
            #[inline(always)]
            |_| {
                for (level, pairs) in pairs.chunks_exact_mut(rows).enumerate() {
                    let both = column(2 * level).iter().zip(column(2 * level + 1));
                    for (slot, (first, second)) in pairs.iter_mut().zip(both) {
                        *slot = pair(*first, *second);
                    }
                }
            },
        );
        multiply(Left::transposed(&pairs, rows));
    }
}

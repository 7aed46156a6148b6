//! The right operand of a product.

use std::array::from_fn;

use super::{
    MANY_ROWS,
    kept::{self, Form, Strips},
    pair, transpose,
};
use crate::Isa;

/// The floats in a cache line.
pub(super) const LINE: usize = 16;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Line(pub(super) [f32; LINE]);

enum Storage<'a> {
    Rows(&'a [f32]),
    /// The first 16 columns of every row, then the next 16, padded with zeros. A tile reads these
    /// from one end to the other.
    Strips(Strips),
}

/// `[depth, width]`.
pub(crate) struct Right<'a> {
    storage: Storage<'a>,
    pub(crate) depth: usize,
    pub(super) width: usize,
    /// Whether each float holds the bf16 numbers of two rows.
    pub(super) paired: bool,
}

impl<'a> Right<'a> {
    /// A row-major matrix with `width` columns, read where it lies.
    pub(crate) fn plain(values: &'a [f32], width: usize) -> Self {
        Self { storage: Storage::Rows(values), depth: values.len() / width, width, paired: false }
    }

    /// The same, packed if `rows` rows in all are to be multiplied by it.
    pub(crate) fn serving(isa: Isa, values: &'a [f32], width: usize, rows: usize) -> Self {
        if rows < MANY_ROWS {
            Self::plain(values, width)
        } else {
            Self::packed(isa, &[values], width)
        }
    }

    /// Row-major `parts` with `width` columns, one below the other.
    pub(crate) fn packed(isa: Isa, parts: &[&[f32]], width: usize) -> Self {
        let depth = parts.iter().map(|part| part.len() / width).sum();
        let form = Form { columns: width, transposed: false, paired: isa.bf16 };
        let strips = kept::packed(parts, form, || {
            let mut lines = Vec::with_capacity(depth * width.div_ceil(LINE));
            isa.vectorize(
                #[inline(always)]
                |_| {
                    for column in (0..width).step_by(LINE) {
                        for row in parts.iter().flat_map(|part| part.chunks_exact(width)) {
                            lines.push(Line(match row[column..].first_chunk() {
                                Some(whole) => *whole,
                                None => from_fn(|at| row.get(column + at).copied().unwrap_or(0.0)),
                            }));
                        }
                    }
                },
            );
            in_precision(isa, lines, depth)
        });
        Self { storage: Storage::Strips(strips), depth, width, paired: isa.bf16 }
    }

    /// The transpose of a row-major matrix with `depth` columns.
    pub(crate) fn transposed(isa: Isa, values: &[f32], depth: usize) -> Self {
        let width = values.len() / depth;
        let form = Form { columns: depth, transposed: true, paired: isa.bf16 };
        let strips = kept::packed(&[values], form, || {
            let zeros = vec![0.0; depth];
            let mut lines = Vec::with_capacity(depth * width.div_ceil(LINE));
            for band in values.chunks(LINE * depth) {
                let mut rows = band.chunks_exact(depth);
                let rows: [_; LINE] = from_fn(|_| &rows.next().unwrap_or(&zeros)[..depth]);
                transpose::append_columns(isa, &rows, &mut lines);
            }
            in_precision(isa, lines, depth)
        });
        Self { storage: Storage::Strips(strips), depth, width, paired: isa.bf16 }
    }

    pub(super) fn unpacked(&self) -> Option<&'a [f32]> {
        if let Storage::Rows(values) = self.storage { Some(values) } else { None }
    }

    /// The first float, and the distances to the next row and to the same row 16 columns on.
    pub(super) fn layout(&self) -> (*const f32, [usize; 2]) {
        match &self.storage {
            Storage::Rows(values) => (values.as_ptr(), [self.width, LINE]),
            Storage::Strips(lines) => {
                (lines.as_ptr().cast(), [LINE, LINE * lines.len() / self.width.div_ceil(LINE)])
            }
        }
    }
}

/// Strips of `depth` lines as they are, or for bf16 with two lines in one.
fn in_precision(isa: Isa, lines: Vec<Line>, depth: usize) -> Vec<Line> {
    if !isa.bf16 {
        return lines;
    }
    let mut pairs = Vec::with_capacity(depth.div_ceil(2) * lines.len() / depth);
    isa.vectorize(
        #[inline(always)]
        |_| {
            for two in lines.chunks(depth).flat_map(|strip| strip.chunks(2)) {
                let second = two.get(1).map_or([0.0; LINE], |line| line.0);
                pairs.push(Line(from_fn(|at| pair(two[0].0[at], second[at]))));
            }
        },
    );
    pairs
}

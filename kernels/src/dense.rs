//! Dense layers with their activations, `y = f(x · weight + bias)`, one after the other.
//!
//! A block of rows passes through all the layers while it is in the cache.

use std::ops::Range;

pub use crate::activation::Activation;
use crate::{
    Isa,
    gemm::{Left, Onto, Right, gemm, gemm_into},
    math::add_rows,
    parallel::{self, Unwritten, append, rows},
    sparse::{self, is_sparse},
};

/// Rows taken at a time, so that the activation finds the product still in the cache.
pub(crate) const BLOCK: usize = 96;

/// A layer's parameters.
#[derive(Clone, Copy)]
pub struct Dense<'a> {
    /// `[inputs, outputs]`.
    pub weight: &'a [f32],
    /// `[outputs]`.
    pub bias: &'a [f32],
    /// The function after the product.
    pub activation: Activation,
}

/// What [`backward`] needs of the forward pass: each share's rows, and its hidden layers' outputs.
pub struct Tape(Vec<(Range<usize>, Vec<Vec<f32>>)>);

impl Dense<'_> {
    fn inputs(&self) -> usize {
        self.weight.len() / self.bias.len()
    }

    fn outputs(&self) -> usize {
        self.bias.len()
    }

    /// Writes the next rows of `y`. Without a `packed` weight, `x` is sparse.
    fn apply(&self, isa: Isa, packed: Option<&Right>, x: &[f32], y: &mut Unwritten) {
        let (inputs, outputs) = (self.inputs(), self.outputs());
        let y = if let Some(weight) = packed {
            gemm_into(isa, Left::plain(x, inputs), weight, Onto::Bias(self.bias), y)
        } else {
            let y = y.repeat(self.bias, x.len() / inputs);
            sparse::multiply(isa, (x, inputs), (self.weight, outputs), y);
            y
        };
        isa.vectorize(
            #[inline(always)]
            |math| self.activation.apply(math, y),
        );
    }

    /// Adds `xᵀ · dsum` to `dweight`, which is empty at first.
    fn correlate(&self, isa: Isa, sparse: bool, x: &[f32], dsum: &[f32], dweight: &mut Vec<f32>) {
        let (inputs, outputs) = (self.inputs(), self.outputs());
        if sparse {
            dweight.resize(self.weight.len(), 0.0);
            return sparse::correlate(isa, (x, inputs), (dsum, outputs), dweight);
        }
        let (left, right) = (Left::transposed(x, inputs), Right::plain(dsum, outputs));
        if dweight.is_empty() {
            append(dweight, self.weight.len(), |to| {
                _ = gemm_into(isa, left, &right, Onto::Zero, to)
            });
        } else {
            gemm(isa, left, &right, Onto::Output, dweight);
        }
    }
}

fn blocks(count: usize) -> impl Iterator<Item = Range<usize>> {
    let size = count.div_ceil(count.div_ceil(BLOCK)).next_multiple_of(6);
    (0..count).step_by(size).map(move |start| start..count.min(start + size))
}

/// `[rows, inputs]` to `[rows, outputs]`. Unless `taped`, the tape is of no use.
pub fn forward(layers: &[Dense], x: &[f32], taped: bool) -> (Vec<f32>, Tape) {
    let (isa, inputs, last) = (Isa::current(), layers[0].inputs(), layers.len() - 1);
    let (total, work) = (x.len() / inputs, layers.iter().map(|layer| layer.weight.len()).sum());
    let count = if taped { parallel::share_count } else { parallel::free_count }(total, work);
    let pack = |index: usize| {
        let (layer, dense) = (layers[index], index > 0 || !is_sparse(x, inputs));
        dense.then(|| Right::serving(isa, layer.weight, layer.outputs(), total))
    };
    let weights: Vec<_> = (0..=last).map(pack).collect();
    let jobs = parallel::split(total, count).map(|of| (of.len() * layers[last].outputs(), of));
    let (y, tape) = parallel::build_in_order(jobs, |share, y| {
        let x = rows(x, &share, inputs);
        let kept = if taped { share.len() } else { share.len().min(BLOCK) };
        let mut hidden: Vec<_> =
            layers[..last].iter().map(|layer| Vec::with_capacity(kept * layer.outputs())).collect();
        for block in blocks(share.len()) {
            let mut x = rows(x, &block, inputs);
            for ((layer, weight), all) in layers.iter().zip(&weights).zip(&mut hidden) {
                if !taped {
                    all.clear();
                }
                let (start, count) = (all.len(), block.len() * layer.outputs());
                append(all, count, |to| layer.apply(isa, weight.as_ref(), x, to));
                x = &all[start..];
            }
            layers[last].apply(isa, weights[last].as_ref(), x, y);
        }
        (share, hidden)
    });
    (y, Tape(tape))
}

/// The gradients of `x` and of each layer's weight and bias, given that of `y`. Those that are not
/// `wanted`, in the same order, are left empty.
pub fn backward(
    layers: &[Dense],
    tape: Tape,
    [x, y, dy]: [&[f32]; 3],
    wanted: &[bool],
) -> Vec<Vec<f32>> {
    let (isa, inputs, last) = (Isa::current(), layers[0].inputs(), layers.len() - 1);
    let dx_width = if wanted[0] { inputs } else { 0 };
    let reverse = |(index, layer): (usize, &Dense)| {
        (index > 0 || wanted[0]).then(|| Right::transposed(isa, layer.weight, layer.outputs()))
    };
    let reversed: Vec<_> = layers.iter().enumerate().map(reverse).collect();
    let sparse = is_sparse(x, inputs);
    let jobs = tape.0.into_iter().map(|job| (job.0.len() * dx_width, job));
    let (dx, shares) = parallel::build_in_order(jobs, |(share, hidden), dx| {
        let [y, dy] = [y, dy].map(|of| rows(of, &share, layers[last].outputs()));
        let mut values = vec![rows(x, &share, inputs)];
        values.extend(hidden.iter().map(Vec::as_slice).chain([y]));
        let lengths = layers.iter().flat_map(|layer| [0, layer.outputs()]);
        let zeros = |(length, &wanted)| vec![0.0; if wanted { length } else { 0 }];
        let mut gradients: Vec<_> = lengths.zip(&wanted[1..]).map(zeros).collect();
        let (mut dsum, mut below) = (Vec::new(), Vec::new());
        for block in blocks(share.len()) {
            dsum.clear();
            dsum.extend_from_slice(rows(dy, &block, layers[last].outputs()));
            let steps = layers.iter().zip(gradients.as_chunks_mut().0).enumerate();
            for (index, (layer, [dweight, dbias])) in steps.rev() {
                isa.vectorize(
                    #[inline(always)]
                    |_| {
                        let y = rows(values[index + 1], &block, layer.outputs());
                        layer.activation.chain(y, &mut dsum);
                        if !dbias.is_empty() {
                            add_rows(dbias, &dsum);
                        }
                    },
                );
                if wanted[1 + 2 * index] {
                    let x = rows(values[index], &block, layer.inputs());
                    layer.correlate(isa, sparse && index == 0, x, &dsum, dweight);
                }
                let Some(reversed) = &reversed[index] else { continue };
                let left = Left::plain(&dsum, layer.outputs());
                let back = |to: &mut Unwritten| _ = gemm_into(isa, left, reversed, Onto::Zero, to);
                if index == 0 {
                    back(dx);
                } else {
                    below.clear();
                    append(&mut below, block.len() * layer.inputs(), back);
                }
                std::mem::swap(&mut dsum, &mut below);
            }
        }
        gradients
    });
    std::iter::once(dx).chain(parallel::sum_shares(shares)).collect()
}

//! Dense layers with their activations, `y = f(x · weight + bias)`, one after the other.
//!
//! A block of rows passes through all the layers while it is in the cache.

use std::ops::Range;

pub use crate::activation::Activation;
use crate::{
    Isa,
    gemm::{Left, Onto, Right, gemm},
    math::{add_rows, add_scaled},
    parallel::{self, rows},
};

/// Rows taken at a time, so that the activation finds the product still in the cache.
pub(crate) const BLOCK: usize = 96;
/// A layer looks up rows of its weight if at most one input in this many is not zero.
const SPARSE: usize = 12;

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

    /// Without a `packed` weight, `x` is sparse.
    fn apply(&self, isa: Isa, packed: Option<&Right>, x: &[f32], y: &mut [f32]) {
        let (inputs, outputs) = (self.inputs(), self.outputs());
        if let Some(weight) = packed {
            gemm(isa, Left::plain(x, inputs), weight, Onto::Bias(self.bias), y);
        } else {
            y.chunks_exact_mut(outputs).for_each(|row| row.copy_from_slice(self.bias));
            for_nonzeros(
                isa,
                (x, inputs),
                #[inline(always)]
                |row, input, value| {
                    let weight = &self.weight[input * outputs..][..outputs];
                    add_scaled(&mut y[row * outputs..][..outputs], value, weight);
                },
            );
        }
        isa.vectorize(
            #[inline(always)]
            |math| self.activation.apply(math, y),
        );
    }

    /// Adds `xᵀ · dsum` to `dweight`.
    fn correlate(&self, isa: Isa, sparse: bool, x: &[f32], dsum: &[f32], dweight: &mut [f32]) {
        let (inputs, outputs) = (self.inputs(), self.outputs());
        if !sparse {
            let dsum = Right::plain(dsum, outputs);
            return gemm(isa, Left::transposed(x, inputs), &dsum, Onto::Output, dweight);
        }
        for_nonzeros(
            isa,
            (x, inputs),
            #[inline(always)]
            |row, input, value| {
                let dsum = &dsum[row * outputs..][..outputs];
                add_scaled(&mut dweight[input * outputs..][..outputs], value, dsum);
            },
        );
    }
}

/// Whether `x` is mostly zeros, as one-hot inputs are. Its first rows stand for the rest.
fn is_sparse(x: &[f32], width: usize) -> bool {
    let sample = &x[..x.len().min(2 * width)];
    let nonzeros = || sample.iter().filter(|value| **value != 0.0).count();
    width >= 4 * SPARSE && nonzeros() * SPARSE <= sample.len()
}

/// Calls `visit` with the row, column and value of each entry of `x` that is not zero.
#[inline(always)]
fn for_nonzeros(isa: Isa, (x, width): (&[f32], usize), mut visit: impl FnMut(usize, usize, f32)) {
    const RUN: usize = 32;
    isa.vectorize(
        #[inline(always)]
        |_| {
            for (index, run) in x.chunks(RUN).enumerate() {
                let bit = |(at, value): (usize, &f32)| u32::from(*value != 0.0) << at;
                let mut found = run.iter().enumerate().map(bit).fold(0, |all, bit| all | bit);
                while found != 0 {
                    let at = index * RUN + found.trailing_zeros() as usize;
                    visit(at / width, at % width, x[at]);
                    found &= found - 1;
                }
            }
        },
    );
}

fn blocks(count: usize) -> impl Iterator<Item = Range<usize>> {
    let size = count.div_ceil(count.div_ceil(BLOCK)).next_multiple_of(6);
    (0..count).step_by(size).map(move |start| start..count.min(start + size))
}

/// `[rows, inputs]` to `[rows, outputs]`. Unless `taped`, the tape is of no use.
pub fn forward(layers: &[Dense], x: &[f32], taped: bool) -> (Vec<f32>, Tape) {
    let (isa, inputs, last) = (Isa::current(), layers[0].inputs(), layers.len() - 1);
    let work = layers.iter().map(|layer| layer.weight.len()).sum();
    let shares = parallel::row_shares(x.len() / inputs, work);
    let jobs = shares.map(|share| (share.len() * layers[last].outputs(), share));
    let (y, tape) = parallel::build(jobs, |share, y| {
        let x = rows(x, &share, inputs);
        let pack = |(index, layer): (usize, &'_ Dense<'_>)| {
            let dense = index > 0 || !is_sparse(x, inputs);
            dense.then(|| Right::serving(isa, layers[index].weight, layer.outputs(), share.len()))
        };
        let weights: Vec<_> = layers.iter().enumerate().map(pack).collect();
        let kept = if taped { share.len() } else { share.len().min(BLOCK) };
        let mut hidden: Vec<_> =
            layers[..last].iter().map(|layer| vec![0.0; kept * layer.outputs()]).collect();
        for block in blocks(share.len()) {
            let place = if taped { block.clone() } else { 0..block.len() };
            let targets = hidden.iter_mut().map(|all| (&mut all[..], &place));
            let mut x = rows(x, &block, inputs);
            let steps = layers.iter().zip(&weights).zip(targets.chain([(&mut *y, &block)]));
            for ((layer, weight), (all, place)) in steps {
                let y = &mut all[place.start * layer.outputs()..place.end * layer.outputs()];
                layer.apply(isa, weight.as_ref(), x, y);
                x = y;
            }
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
    let jobs = tape.0.into_iter().map(|job| (job.0.len() * dx_width, job));
    let (dx, shares) = parallel::build(jobs, |(share, hidden), dx| {
        let [y, dy] = [y, dy].map(|of| rows(of, &share, layers[last].outputs()));
        let mut values = vec![rows(x, &share, inputs)];
        values.extend(hidden.iter().map(Vec::as_slice).chain([y]));
        let reverse = |(index, layer): (usize, &Dense)| {
            (index > 0 || wanted[0]).then(|| Right::transposed(isa, layer.weight, layer.outputs()))
        };
        let reversed: Vec<_> = layers.iter().enumerate().map(reverse).collect();
        let lengths = layers.iter().flat_map(|layer| [layer.weight.len(), layer.outputs()]);
        let zeros = |(length, &wanted)| vec![0.0; if wanted { length } else { 0 }];
        let mut gradients: Vec<_> = lengths.zip(&wanted[1..]).map(zeros).collect();
        let (sparse, mut dsum, mut below) = (is_sparse(values[0], inputs), Vec::new(), Vec::new());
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
                if !dweight.is_empty() {
                    let x = rows(values[index], &block, layer.inputs());
                    layer.correlate(isa, sparse && index == 0, x, &dsum, dweight);
                }
                let Some(reversed) = &reversed[index] else { continue };
                let target = if index == 0 {
                    &mut dx[block.start * inputs..block.end * inputs]
                } else {
                    below.resize(block.len() * layer.inputs(), 0.0);
                    &mut below
                };
                gemm(isa, Left::plain(&dsum, layer.outputs()), reversed, Onto::Zero, target);
                std::mem::swap(&mut dsum, &mut below);
            }
        }
        gradients
    });
    std::iter::once(dx).chain(parallel::sum_shares(shares)).collect()
}

//! A dense layer with its activation: `y = f(x · weight + bias)`.

use crate::{
    Isa,
    gemm::{Left, Onto, gemm, transpose},
    math::{add_rows, add_scaled, exp, tanh},
    parallel::{self, rows},
};

/// Rows taken at a time, so that the activation finds the product still in the cache.
pub(crate) const BLOCK: usize = 96;

/// The function after the product.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activation {
    /// `x`.
    Identity,
    /// `max(x, 0)`.
    Relu,
    /// `x` if positive, else `e^x - 1`.
    Elu,
    /// `tanh x`.
    Tanh,
}

impl Activation {
    #[inline(always)]
    pub(crate) fn apply(self, values: &mut [f32]) {
        #[inline(always)]
        fn map(values: &mut [f32], f: impl Fn(f32) -> f32) {
            for value in values {
                *value = f(*value);
            }
        }
        match self {
            Self::Identity => {}
            Self::Relu => map(values, |x| if x < 0.0 { 0.0 } else { x }),
            Self::Elu => map(
                values,
                #[inline(always)]
                |x| if x > 0.0 { x } else { exp(x) - 1.0 },
            ),
            Self::Tanh => map(values, tanh),
        }
    }

    /// Turns the gradient of the outputs into that of the sums. Each slope follows from the output.
    #[inline(always)]
    pub(crate) fn chain(self, outputs: &[f32], gradient: &mut [f32]) {
        #[inline(always)]
        fn scale(outputs: &[f32], gradient: &mut [f32], slope: impl Fn(f32) -> f32) {
            for (gradient, output) in gradient.iter_mut().zip(outputs) {
                *gradient *= slope(*output);
            }
        }
        match self {
            Self::Identity => {}
            Self::Relu => scale(outputs, gradient, |y| if y > 0.0 { 1.0 } else { 0.0 }),
            Self::Elu => scale(outputs, gradient, |y| if y > 0.0 { 1.0 } else { y + 1.0 }),
            Self::Tanh => scale(outputs, gradient, |y| 1.0 - y * y),
        }
    }
}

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

impl Dense<'_> {
    fn widths(&self) -> (usize, usize) {
        (self.weight.len() / self.bias.len(), self.bias.len())
    }

    /// `[rows, inputs]` to `[rows, outputs]`.
    pub fn forward(&self, x: &[f32]) -> Vec<f32> {
        let (isa, (inputs, outputs)) = (Isa::current(), self.widths());
        let shares = parallel::row_shares(x.len() / inputs, self.weight.len());
        let jobs = shares.map(|share| (share.len() * outputs, rows(x, &share, inputs)));
        let (y, _) = parallel::build(jobs, |x, y| {
            for (x, y) in x.chunks(BLOCK * inputs).zip(y.chunks_mut(BLOCK * outputs)) {
                gemm(isa, Left::plain(x, inputs), self.weight, Onto::Bias(self.bias), y);
                isa.vectorize(
                    #[inline(always)]
                    || self.activation.apply(y),
                );
            }
        });
        y
    }

    /// The gradients of `x`, the weight and the bias, given that of `y`. What is not `wanted` is
    /// left empty.
    pub fn backward(&self, x: &[f32], y: &[f32], dy: &[f32], wanted: [bool; 3]) -> [Vec<f32>; 3] {
        let (isa, (inputs, outputs)) = (Isa::current(), self.widths());
        let [dx_width, weights, biases] = [0, 1, 2]
            .map(|index| [inputs, self.weight.len(), outputs][index] * usize::from(wanted[index]));
        let shares = parallel::row_shares(x.len() / inputs, self.weight.len());
        let jobs = shares.map(|share| (share.len() * dx_width, share));
        let (dx, shares) = parallel::build(jobs, |share, dx| {
            let transposed = if wanted[0] { transpose(self.weight, outputs) } else { Vec::new() };
            let (mut dweight, mut dbias) = (vec![0.0; weights], vec![0.0; biases]);
            let mut dsum = Vec::new();
            for start in share.clone().step_by(BLOCK) {
                let block = start..share.end.min(start + BLOCK);
                dsum.clear();
                dsum.extend_from_slice(rows(dy, &block, outputs));
                isa.vectorize(
                    #[inline(always)]
                    || {
                        self.activation.chain(rows(y, &block, outputs), &mut dsum);
                        if wanted[2] {
                            add_rows(&mut dbias, &dsum);
                        }
                    },
                );
                let x = Left::transposed(rows(x, &block, inputs), inputs);
                gemm(isa, x, &dsum, Onto::Output, &mut dweight);
                let dx = &mut dx[(start - share.start) * dx_width..][..block.len() * dx_width];
                gemm(isa, Left::plain(&dsum, outputs), &transposed, Onto::Output, dx);
            }
            [dweight, dbias]
        });
        let [dweight, dbias] = parallel::sum_shares(shares);
        [dx, dweight, dbias]
    }
}

/// `f(left[i] + right[j])` for each pair `[i, j]` of rows: a dense layer on two joined inputs,
/// whose products were taken once for each row and not once for each pair.
#[derive(Clone, Copy)]
pub struct PairSums<'a> {
    /// A row of `left` and a row of `right` for each row of the output.
    pub pairs: &'a [[usize; 2]],
    /// The floats in a row.
    pub width: usize,
    /// The function after the sum.
    pub activation: Activation,
}

impl PairSums<'_> {
    /// `[pairs, width]`.
    pub fn forward(&self, [left, right]: [&[f32]; 2]) -> Vec<f32> {
        let (width, mut y) = (self.width, Vec::with_capacity(self.pairs.len() * self.width));
        Isa::current().vectorize(
            #[inline(always)]
            || {
                for [i, j] in self.pairs {
                    let terms = left[i * width..][..width].iter().zip(&right[j * width..][..width]);
                    y.extend(terms.map(|(left, right)| left + right));
                }
                self.activation.apply(&mut y);
            },
        );
        y
    }

    /// The gradients of both inputs, given that of `y`.
    pub fn backward(&self, inputs: [&[f32]; 2], y: &[f32], dy: &[f32]) -> [Vec<f32>; 2] {
        let (width, mut gradients) = (self.width, inputs.map(|input| vec![0.0; input.len()]));
        let mut dsum = vec![0.0; width];
        Isa::current().vectorize(
            #[inline(always)]
            || {
                let outputs = y.chunks_exact(width).zip(dy.chunks_exact(width));
                for (pair, (y, dy)) in self.pairs.iter().zip(outputs) {
                    dsum.copy_from_slice(dy);
                    self.activation.chain(y, &mut dsum);
                    for (gradient, row) in gradients.iter_mut().zip(pair) {
                        add_scaled(&mut gradient[row * width..][..width], 1.0, &dsum);
                    }
                }
            },
        );
        gradients
    }
}

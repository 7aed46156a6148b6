//! A dense layer over pairs of rows.

use crate::{Isa, dense::Activation, math::add_scaled};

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
            |math| {
                for [i, j] in self.pairs {
                    let terms = left[i * width..][..width].iter().zip(&right[j * width..][..width]);
                    y.extend(terms.map(|(left, right)| left + right));
                }
                self.activation.apply(math, &mut y);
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
            |_| {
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

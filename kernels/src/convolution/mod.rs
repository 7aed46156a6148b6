//! A convolution and its transpose, as matrix products over an image's patches.

mod images;
mod patches;

use std::ops::Range;

use self::{images::Reader, patches::blocks};
pub use self::{
    images::{Images, Pixels},
    patches::Patches,
};
use crate::{
    Isa,
    dense::{Activation, BLOCK},
    gemm::{Left, Onto, Right, gemm},
    math::add_rows,
    parallel::{self, rows},
};

/// A layer's parameters.
#[derive(Clone, Copy)]
pub struct Convolution<'a> {
    /// Of the input, or of the output if it is `transposed`.
    pub patches: Patches,
    /// Whether it maps a grid of patches back to an image.
    pub transposed: bool,
    /// `[patch size, outputs]`, or `[inputs, patch size]` if it is `transposed`.
    pub weight: &'a [f32],
    /// One for each channel of the output.
    pub bias: &'a [f32],
    /// The function after the sum.
    pub activation: Activation,
}

impl Convolution<'_> {
    /// The channels of the grid of patches.
    fn depth(&self) -> usize {
        self.weight.len() / self.patches.size()
    }

    /// The floats in a row of the input and of the output.
    fn widths(&self) -> (usize, usize) {
        let (image, grid) = (self.patches.image_size(), self.patches.count() * self.depth());
        if self.transposed { (grid, image) } else { (image, grid) }
    }

    fn shares(
        &self,
        x: Images,
        count: fn(usize, usize) -> usize,
    ) -> impl Iterator<Item = Range<usize>> + use<> {
        let images = x.len() / self.widths().0;
        parallel::split(images, count(images * self.patches.count(), self.weight.len()))
    }

    fn activate(&self, isa: Isa, y: &mut [f32]) {
        isa.vectorize(
            #[inline(always)]
            |math| self.activation.apply(math, y),
        );
    }

    /// The output for each image of `x`, as `[height, width, channels]`. A transposed layer reads
    /// only floats.
    pub fn forward(&self, x: Images) -> Vec<f32> {
        if self.transposed {
            return self.forward_transposed(floats(x));
        }
        let (isa, reader) = (Isa::current(), Reader::new(x, self.patches));
        let weight = Right::packed(isa.with_bf16(false), &[self.weight], self.depth());
        let jobs = self.shares(x, parallel::free_count).map(|of| (of.len() * self.widths().1, of));
        let (y, _) = parallel::build_in_order(jobs, |share, y| {
            let mut buffer = Vec::new();
            for group in reader.groups(share) {
                let patches = reader.read(isa, &group, &mut buffer);
                self.activate(isa, patches.multiply(isa, &weight, self.bias, y));
            }
        });
        y
    }

    fn forward_transposed(&self, x: &[f32]) -> Vec<f32> {
        let (isa, (inputs, outputs), patches) = (Isa::current(), self.widths(), self.patches);
        let weight = Right::serving(isa, self.weight, patches.size(), x.len() / self.depth());
        let shares = self.shares(Images::Floats(x), parallel::free_count);
        let jobs = shares.map(|share| (share.len() * outputs, rows(x, &share, inputs)));
        let (y, _) = parallel::build_in_order(jobs, |x, y| {
            let y = y.repeat(&self.bias.repeat(outputs / self.bias.len()), x.len() / inputs);
            patches.spread(isa, x, &weight, y, &mut Vec::new());
            self.activate(isa, y);
        });
        y
    }

    /// The gradients of `x`, the weight and the bias, given that of `y`. That of `x` is left empty
    /// unless it is `wanted`.
    pub fn backward(&self, x: Images, y: &[f32], dy: &[f32], wanted: bool) -> [Vec<f32>; 3] {
        let (isa, (inputs, outputs), patches) = (Isa::current(), self.widths(), self.patches);
        let columns = if self.transposed { patches.size() } else { self.depth() };
        let reversed = wanted.then(|| Right::transposed(isa, self.weight, columns));
        let reader = (!self.transposed).then(|| Reader::new(x, patches));
        let dx_width = if wanted { inputs } else { 0 };
        let jobs = self.shares(x, parallel::share_count).map(|of| (of.len() * dx_width, of));
        let (dx, shares) = parallel::build_in_order(jobs, |share, dx| {
            // Summing whole rows first keeps the vectors full however few the channels are.
            let (mut by_place, mut dweight) = (vec![0.0; outputs], vec![0.0; self.weight.len()]);
            let mut chain = |images: &Range<usize>| {
                let mut dsum = rows(dy, images, outputs).to_vec();
                isa.vectorize(
                    #[inline(always)]
                    |_| {
                        self.activation.chain(rows(y, images, outputs), &mut dsum);
                        add_rows(&mut by_place, &dsum);
                    },
                );
                dsum
            };
            if let Some(reader) = &reader {
                let (mut padded, mut buffer) = (Vec::new(), Vec::new());
                for group in reader.groups(share) {
                    let dsum = chain(&group);
                    let seen = reader.read(isa, &group, &mut padded);
                    seen.correlate(isa, &dsum, &mut dweight);
                    if let Some(reversed) = &reversed {
                        let dx = dx.zeros(group.len() * inputs);
                        patches.spread(isa, &dsum, reversed, dx, &mut buffer);
                    }
                }
            } else {
                let (x, dx) = (rows(floats(x), &share, inputs), dx.zeros(share.len() * dx_width));
                self.retreat_transposed(x, &chain(&share), reversed.as_ref(), [dx, &mut dweight]);
            }
            let mut dbias = vec![0.0; self.bias.len()];
            isa.vectorize(
                #[inline(always)]
                |_| add_rows(&mut dbias, &by_place),
            );
            [dweight, dbias]
        });
        let [dweight, dbias] = parallel::sum_shares(shares);
        [dx, dweight, dbias]
    }

    /// Adds to a transposed layer's gradients, given that of its sums. `dx` needs the `reversed` weight.
    fn retreat_transposed(
        &self,
        x: &[f32],
        dsum: &[f32],
        reversed: Option<&Right>,
        [dx, dweight]: [&mut [f32]; 2],
    ) {
        let (isa, size, depth) = (Isa::current(), self.patches.size(), self.depth());
        let mut buffer = vec![0.0; BLOCK * size];
        for block in blocks(x.len() / depth) {
            let gathered = self.patches.gather(dsum, &block, &mut buffer);
            let left = Left::transposed(rows(x, &block, depth), depth);
            gemm(isa, left, &Right::plain(gathered, size), Onto::Output, dweight);
            if let Some(reversed) = reversed {
                let dx = &mut dx[block.start * depth..block.end * depth];
                gemm(isa, Left::plain(gathered, size), reversed, Onto::Output, dx);
            }
        }
    }
}

fn floats(x: Images<'_>) -> &[f32] {
    let Images::Floats(values) = x else { panic!("a transposed layer reads no bytes") };
    values
}

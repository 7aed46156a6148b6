//! A convolution and its transpose, as matrix products over an image's patches.
//!
//! A row holds one image as `[height, width, channels]`, so each line of a patch is contiguous.

use std::ops::Range;

use crate::{
    Isa,
    dense::{Activation, BLOCK},
    gemm::{Left, Onto, Right, gemm},
    math::{add_rows, add_scaled},
    parallel::{self, rows},
};

/// How square patches cover an image. The last ones may hang over its bottom and right edges, where
/// they read zeros, so that no pixel is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patches {
    /// The image's height, width and channels.
    pub image: [usize; 3],
    /// The side of a patch.
    pub kernel: usize,
    /// The distance between patches, at most `kernel`.
    pub stride: usize,
}

impl Patches {
    /// The patches down and across.
    pub fn grid(&self) -> [usize; 2] {
        [0, 1].map(|axis| self.image[axis].saturating_sub(self.kernel).div_ceil(self.stride) + 1)
    }

    /// The patches of one image.
    pub fn count(&self) -> usize {
        self.grid().iter().product()
    }

    /// The floats in a patch.
    pub fn size(&self) -> usize {
        self.kernel * self.kernel * self.image[2]
    }

    /// The floats in an image.
    pub fn image_size(&self) -> usize {
        self.image.iter().product()
    }

    /// Whether products should read the image where it lies. Small ones gain more from gathering.
    fn in_place(&self) -> bool {
        let fits =
            |side: usize| side >= self.kernel && (side - self.kernel).is_multiple_of(self.stride);
        let large = self.grid()[1] >= 16 && self.kernel * self.image[2] >= 24;
        fits(self.image[0]) && fits(self.image[1]) && large
    }

    /// Each line of the patches in one `band`: a row of the grid, counted through all `images`.
    fn band<'a>(&self, images: &'a [f32], band: usize) -> impl Iterator<Item = Left<'a>> {
        let ([height, width, channels], [down, _]) = (self.image, self.grid());
        let top = band / down * height + band % down * self.stride;
        let (line, stride) = (self.kernel * channels, self.stride * channels);
        let pixels = rows(images, &(top..top + self.kernel), width * channels);
        pixels.chunks_exact(width * channels).map(move |row| Left::windows(row, line, stride))
    }

    /// Calls `visit` with the place among `patches` and among the images of each line of those
    /// patches, and with the length of the part that lies inside the image.
    #[inline(always)]
    fn lines(&self, patches: &Range<usize>, mut visit: impl FnMut(usize, usize, usize)) {
        let ([height, width, channels], [down, across]) = (self.image, self.grid());
        let (line, first) = (self.kernel * channels, patches.start);
        let (mut image, mut y, mut x) =
            (first / (down * across), first / across % down, first % across);
        for patch in 0..patches.len() {
            let (top, left) = (y * self.stride, x * self.stride);
            let inside = self.kernel.min(width - left) * channels;
            for row in 0..self.kernel {
                let from = ((image * height + top + row) * width + left) * channels;
                let (from, length) = if top + row < height { (from, inside) } else { (0, 0) };
                visit((patch * self.kernel + row) * line, from, length);
            }
            x += 1;
            if x == across {
                (x, y) = (0, y + 1);
            }
            if y == down {
                (y, image) = (0, image + 1);
            }
        }
    }

    /// The `patches` of `images`, one in each row of `buffer`.
    fn gather<'a>(
        &self,
        images: &[f32],
        patches: &Range<usize>,
        buffer: &'a mut [f32],
    ) -> &'a [f32] {
        let line = self.kernel * self.image[2];
        self.lines(patches, |to, from, length| {
            buffer[to..][..length].copy_from_slice(&images[from..][..length]);
            if length < line {
                buffer[to + length..to + line].fill(0.0);
            }
        });
        &buffer[..patches.len() * self.size()]
    }

    /// Adds `patchesᵀ · values` onto `sums`, where `values` has a row for each patch of `images`.
    fn correlate(&self, isa: Isa, images: &[f32], values: &[f32], sums: &mut [f32]) {
        let (depth, line) = (sums.len() / self.size(), sums.len() / self.kernel);
        if self.in_place() {
            for (band, values) in values.chunks(self.grid()[1] * depth).enumerate() {
                for (left, sums) in self.band(images, band).zip(sums.chunks_mut(line)) {
                    gemm(isa, left.transpose(), &Right::plain(values, depth), Onto::Output, sums);
                }
            }
            return;
        }
        let mut buffer = vec![0.0; BLOCK * self.size()];
        for block in blocks(values.len() / depth) {
            let left = Left::transposed(self.gather(images, &block, &mut buffer), self.size());
            gemm(isa, left, &Right::plain(rows(values, &block, depth), depth), Onto::Output, sums);
        }
    }

    /// Adds `values · weight`, a row for each of `patches`, onto `images`.
    fn spread(&self, isa: Isa, values: &[f32], weight: &Right, images: &mut [f32]) {
        let (size, depth) = (self.size(), weight.depth);
        let mut buffer = vec![0.0; BLOCK * size];
        for block in blocks(values.len() / depth) {
            let (left, buffer) = (
                Left::plain(rows(values, &block, depth), depth),
                &mut buffer[..block.len() * size],
            );
            gemm(isa, left, weight, Onto::Zero, buffer);
            isa.vectorize(
                #[inline(always)]
                |_| {
                    self.lines(
                        &block,
                        #[inline(always)]
                        |from, to, length| {
                            add_scaled(&mut images[to..][..length], 1.0, &buffer[from..][..length])
                        },
                    )
                },
            );
        }
    }
}

fn blocks(count: usize) -> impl Iterator<Item = Range<usize>> {
    (0..count).step_by(BLOCK).map(move |start| start..count.min(start + BLOCK))
}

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
        x: &[f32],
        count: fn(usize, usize) -> usize,
    ) -> impl Iterator<Item = Range<usize>> + use<> {
        let images = x.len() / self.widths().0;
        parallel::split(images, count(images * self.patches.count(), self.weight.len()))
    }

    /// The output for each row of `x`.
    pub fn forward(&self, x: &[f32]) -> Vec<f32> {
        let (isa, (inputs, outputs), patches) = (Isa::current(), self.widths(), self.patches);
        let activate = |y: &mut [f32]| {
            isa.vectorize(
                #[inline(always)]
                |math| self.activation.apply(math, y),
            )
        };
        let parts = if !self.transposed && patches.in_place() { patches.kernel } else { 1 };
        let width = if self.transposed { patches.size() } else { self.depth() };
        let pack = |part| Right::serving(isa, part, width, x.len() / inputs * patches.count());
        let weights: Vec<_> = self.weight.chunks(self.weight.len() / parts).map(pack).collect();
        let shares = self.shares(x, parallel::free_count);
        let jobs = shares.map(|share| (share.len() * outputs, rows(x, &share, inputs)));
        let (y, _) = parallel::build(jobs, |x, y| {
            if self.transposed {
                let bias = self.bias.repeat(outputs / self.bias.len());
                y.chunks_exact_mut(outputs).for_each(|image| image.copy_from_slice(&bias));
                patches.spread(isa, x, &weights[0], y);
                return activate(y);
            }
            if patches.in_place() {
                for (band, y) in y.chunks_mut(patches.grid()[1] * self.depth()).enumerate() {
                    let mut onto = Onto::Bias(self.bias);
                    for (left, weight) in patches.band(x, band).zip(&weights) {
                        gemm(isa, left, weight, std::mem::replace(&mut onto, Onto::Output), y);
                    }
                    activate(y);
                }
                return;
            }
            let (depth, mut buffer) = (self.depth(), vec![0.0; BLOCK * patches.size()]);
            for (block, y) in blocks(y.len() / depth).zip(y.chunks_mut(BLOCK * depth)) {
                let left = Left::plain(patches.gather(x, &block, &mut buffer), patches.size());
                gemm(isa, left, &weights[0], Onto::Bias(self.bias), y);
                activate(y);
            }
        });
        y
    }

    /// The gradients of `x`, the weight and the bias, given that of `y`. That of `x` is left empty
    /// unless it is `wanted`.
    pub fn backward(&self, x: &[f32], y: &[f32], dy: &[f32], wanted: bool) -> [Vec<f32>; 3] {
        let (isa, (inputs, outputs), patches) = (Isa::current(), self.widths(), self.patches);
        let (size, depth) = (patches.size(), self.depth());
        let reversed =
            Right::transposed(isa, self.weight, if self.transposed { size } else { depth });
        let shares = self.shares(x, parallel::share_count);
        let jobs = shares.map(|share| (share.len() * inputs * usize::from(wanted), share));
        let (dx, shares) = parallel::build(jobs, |share, dx| {
            let (x, mut dsum) = (rows(x, &share, inputs), rows(dy, &share, outputs).to_vec());
            // Summing whole rows first keeps the vectors full however few the channels are.
            let (mut by_place, mut dbias) = (vec![0.0; outputs], vec![0.0; self.bias.len()]);
            isa.vectorize(
                #[inline(always)]
                |_| {
                    self.activation.chain(rows(y, &share, outputs), &mut dsum);
                    add_rows(&mut by_place, &dsum);
                    add_rows(&mut dbias, &by_place);
                },
            );
            let mut dweight = vec![0.0; self.weight.len()];
            if !self.transposed {
                patches.correlate(isa, x, &dsum, &mut dweight);
                if wanted {
                    patches.spread(isa, &dsum, &reversed, dx);
                }
                return [dweight, dbias];
            }
            let mut buffer = vec![0.0; BLOCK * size];
            for block in blocks(share.len() * patches.count()) {
                let gathered = patches.gather(&dsum, &block, &mut buffer);
                let left = Left::transposed(rows(x, &block, depth), depth);
                gemm(isa, left, &Right::plain(gathered, size), Onto::Output, &mut dweight);
                if wanted {
                    let dx = &mut dx[block.start * depth..block.end * depth];
                    gemm(isa, Left::plain(gathered, size), &reversed, Onto::Output, dx);
                }
            }
            [dweight, dbias]
        });
        let [dweight, dbias] = parallel::sum_shares(shares);
        [dx, dweight, dbias]
    }
}

//! How patches cover an image, and copying between the two.

use std::ops::Range;

use crate::{
    Isa,
    dense::BLOCK,
    gemm::{Left, Onto, Right, gemm},
    math::add_scaled,
    parallel::rows,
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
    pub(super) fn gather<'a>(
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

    /// Adds `values · weight`, a row for each of `patches`, onto `images`.
    pub(super) fn spread(
        &self,
        isa: Isa,
        values: &[f32],
        weight: &Right,
        images: &mut [f32],
        buffer: &mut Vec<f32>,
    ) {
        let (size, depth) = (self.size(), weight.depth);
        buffer.resize(BLOCK * size, 0.0);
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

pub(super) fn blocks(count: usize) -> impl Iterator<Item = Range<usize>> {
    (0..count).step_by(BLOCK).map(move |start| start..count.min(start + BLOCK))
}

//! The input of a convolution, and where each patch lies in it.

use std::ops::Range;

use super::Patches;
use crate::{Isa, gemm::Lookup, parallel::rows};

/// Small images are taken together until they have this many patches, which fill whole tiles.
const GROUP_PATCHES: usize = 100;
/// The floats in a cache line.
const LINE: usize = 16;

/// Images, one after the other.
#[derive(Clone, Copy)]
pub enum Images<'a> {
    /// Each is `[height, width, channels]`.
    Floats(&'a [f32]),
    /// Each is as its [`Pixels`] say.
    Bytes(&'a [u8], Pixels),
}

/// How an image of bytes is laid out, and what a byte stands for.
#[derive(Clone, Copy, Debug)]
pub struct Pixels {
    /// An image is `[channels / run, height, width, run]`.
    pub run: usize,
    /// A byte's value is `(byte - mean) * scale`.
    pub mean: f32,
    /// See `mean`.
    pub scale: f32,
    /// The largest magnitude of a value.
    pub clip: f32,
}

impl Images<'_> {
    /// The numbers in all images.
    pub(super) fn len(self) -> usize {
        match self {
            Self::Floats(values) => values.len(),
            Self::Bytes(bytes, _) => bytes.len(),
        }
    }
}

/// Shows a group of images at a time as the matrix of their patches, without building that.
///
/// Floats are read where they lie. Bytes, and images that patches hang over, are first copied to a
/// padded buffer that stays in the cache.
pub(super) struct Reader<'a> {
    images: Images<'a>,
    patches: Patches,
    /// The images in a group.
    group: usize,
    /// The floats from one row, plane and image to the next, as they are read.
    strides: [usize; 3],
    /// Where each patch of a group starts, and where each of its values lies from there.
    starts: Vec<u32>,
    places: Vec<u32>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(images: Images<'a>, patches: Patches) -> Self {
        let Patches { image: [height, width, channels], kernel, stride } = patches;
        let run = if let Images::Bytes(_, pixels) = images { pixels.run } else { channels };
        let [down, across] = patches.grid();
        let row = width.max((across - 1) * stride + kernel) * run;
        let mut plane = height.max((down - 1) * stride + kernel) * row;
        if run < channels {
            // Planes an odd number of cache lines apart do not evict each other.
            plane = plane.next_multiple_of(LINE) | LINE;
        }
        let size = plane * (channels / run);
        let group = (GROUP_PATCHES.div_ceil(patches.count()))
            .min(images.len() / patches.image_size())
            .max(1);
        assert!(u32::try_from(group * size).is_ok(), "an offset has 32 bits");
        let starts = offsets([(group, size), (down, stride * row), (across, stride * run)]);
        let places = offsets([(kernel, row), (kernel, run), (channels / run, plane), (run, 1)]);
        Self { images, patches, group, strides: [row, plane, size], starts, places }
    }

    /// `images`, cut into groups.
    pub(super) fn groups(&self, images: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let end = images.end;
        images.step_by(self.group).map(move |start| start..end.min(start + self.group))
    }

    /// The patches of one of those groups, one in each row. `buffer` is empty at the first call.
    pub(super) fn read<'b>(
        &'b self,
        isa: Isa,
        group: &Range<usize>,
        buffer: &'b mut Vec<f32>,
    ) -> Lookup<'b> {
        let size = self.patches.image_size();
        let values = match self.images {
            Images::Floats(all) if self.strides[2] == size => rows(all, group, size),
            Images::Floats(all) => {
                self.pad(isa, rows(all, group, size), self.patches.image[2], buffer, |of| of)
            }
            Images::Bytes(all, Pixels { run, mean, scale, clip }) => self.pad(
                isa,
                &all[group.start * size..group.end * size],
                run,
                buffer,
                #[inline(always)]
                move |byte| ((f32::from(byte) - mean) * scale).max(-clip).min(clip),
            ),
        };
        Lookup::new(values, &self.starts[..group.len() * self.patches.count()], &self.places)
    }

    /// Writes the `value` of each number of `images` to `buffer`, whose padding stays zero.
    fn pad<'b, T: Copy>(
        &self,
        isa: Isa,
        images: &[T],
        run: usize,
        buffer: &'b mut Vec<f32>,
        value: impl Fn(T) -> f32,
    ) -> &'b [f32] {
        let ([height, width, _], [row, plane, size]) = (self.patches.image, self.strides);
        let whole = height * width * run;
        // Rows without padding are one long run.
        let (line, step) = if row == width * run { (whole, plane) } else { (width * run, row) };
        buffer.resize(self.group * size, 0.0);
        isa.vectorize(
            #[inline(always)]
            |_| {
                // A local copy cannot alias the buffer, which would keep the loop scalar.
                let value = value;
                for (from, to) in images.chunks(whole).zip(buffer.chunks_mut(plane)) {
                    for (from, to) in from.chunks(line).zip(to.chunks_mut(step)) {
                        for (to, &from) in to.iter_mut().zip(from) {
                            *to = value(from);
                        }
                    }
                }
            },
        );
        buffer
    }
}

/// The offset of each index of an array with these lengths and strides, in row-major order.
fn offsets<const AXES: usize>(axes: [(usize, usize); AXES]) -> Vec<u32> {
    let mut all = Vec::with_capacity(axes.iter().map(|axis| axis.0).product());
    all.push(0);
    for (length, stride) in axes.into_iter().rev() {
        let inner = all.len();
        for index in 1..length {
            all.extend_from_within(..inner);
            all[index * inner..].iter_mut().for_each(|of| *of += (index * stride) as u32);
        }
    }
    all
}

//! Convolutions, as dense layers over the patches of images.

use burn::tensor::Tensor;
use cubecl::prelude::*;
use halflight_kernels::{convolution::Patches, dense::Activation};

use super::{
    dense::layer,
    graph::attach,
    launch::{launch, run, unit, units},
};
use crate::nn::ops::{Form, plain::activate};

pub(in crate::nn::ops) fn convolution([x, weight, bias]: [Tensor<2>; 3], form: Form) -> Tensor<2> {
    let (Form { patches, activation, .. }, rows) = (form, x.dims()[0] as i64);
    if !form.transposed {
        let cut = attach([x.clone()], unfolded(&x, patches), move |pass| {
            [Some(folded(&pass.dy, patches))]
        });
        return layer([cut, weight, bias], activation).reshape([rows, -1]);
    }
    let no_bias = Tensor::zeros([1, patches.size()], &x.device().without_autodiff());
    let by_patch = x.reshape([-1, weight.dims()[0] as i64]);
    let cut = layer([by_patch, weight, no_bias], Activation::Identity);
    let images = attach([cut.clone()], folded(&cut, patches), move |pass| {
        [Some(unfolded(&pass.dy, patches))]
    });
    activate(images.reshape([-1, patches.image[2] as i64]) + bias, activation).reshape([rows, -1])
}

/// One row for each patch of `images`.
fn unfolded(images: &Tensor<2>, patches: Patches) -> Tensor<2> {
    let shape = [images.dims()[0] * patches.count(), patches.size()];
    let [cut] = run([images], [shape], move |gpu, [images], [cut]| {
        let count = shape[0] * shape[1];
        launch!(gpu, unfold, units(count), [images, cut], count, Geometry::of(patches));
    });
    cut
}

/// Images in which each pixel is the sum of the patches that cover it.
fn folded(cut: &Tensor<2>, patches: Patches) -> Tensor<2> {
    let shape = [cut.dims()[0] / patches.count(), patches.image_size()];
    let [images] = run([cut], [shape], move |gpu, [cut], [images]| {
        let count = shape[0] * shape[1];
        launch!(gpu, fold, units(count), [cut, images], count, Geometry::of(patches));
    });
    images
}

/// Known when a kernel is compiled, so that its divisions are by constants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Geometry {
    height: usize,
    width: usize,
    channels: usize,
    kernel: usize,
    stride: usize,
    down: usize,
    across: usize,
}

impl Geometry {
    fn of(patches: Patches) -> Self {
        let (Patches { image: [height, width, channels], kernel, stride }, [down, across]) =
            (patches, patches.grid());
        Self { height, width, channels, kernel, stride, down, across }
    }
}

#[cube(launch)]
fn unfold(images: &[f32], cut: &mut [f32], count: usize, #[comptime] of: Geometry) {
    let at = unit();
    if at < count {
        let (pixel, channel) = (at / of.channels, at % of.channels);
        let patch = pixel / of.kernel / of.kernel;
        let x = patch % of.across * of.stride + pixel % of.kernel;
        let y = patch / of.across % of.down * of.stride + pixel / of.kernel % of.kernel;
        let image = patch / of.across / of.down;
        let mut value = 0.0f32;
        if x < of.width && y < of.height {
            value = images[((image * of.height + y) * of.width + x) * of.channels + channel];
        }
        cut[at] = value;
    }
}

#[cube(launch)]
fn fold(cut: &[f32], images: &mut [f32], count: usize, #[comptime] of: Geometry) {
    let at = unit();
    if at < count {
        let (pixel, channel) = (at / of.channels, at % of.channels);
        let (x, y) = (pixel % of.width, pixel / of.width % of.height);
        let image = pixel / of.width / of.height;
        let mut sum = 0.0f32;
        let mut line = y % of.stride;
        while line < of.kernel && line <= y {
            let mut place = x % of.stride;
            while place < of.kernel && place <= x {
                let (down, across) = ((y - line) / of.stride, (x - place) / of.stride);
                if down < of.down && across < of.across {
                    let patch = (image * of.down + down) * of.across + across;
                    sum += cut
                        [((patch * of.kernel + line) * of.kernel + place) * of.channels + channel];
                }
                place += of.stride;
            }
            line += of.stride;
        }
        images[at] = sum;
    }
}

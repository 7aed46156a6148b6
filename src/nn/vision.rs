//! Convolutions over the images in a row of inputs, and their mirror image.

use std::ops::Range;

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_envs::{BoxSpace, Error, Result, Space};
use halflight_kernels::{convolution::Patches, dense::Activation};
use serde::{Deserialize, Serialize};

use super::{Features, Init, ops};
use crate::{
    agent::settings::in_range,
    onnx::{Attribute::List, Node},
};

const MAX_LAYERS: usize = 16;
/// The most floats that a layer may make of one image, and the most weights that it may have.
const MAX_SIZE: usize = 1 << 22;
/// The default layers shrink an image to at most this many places.
const DEFAULT_PLACES: usize = 64;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Layer {
    channels: usize,
    kernel: usize,
    stride: usize,
}

impl Layer {
    fn patches(self, image: [usize; 3]) -> (Patches, [usize; 3]) {
        let patches = Patches { image, kernel: self.kernel, stride: self.stride };
        (patches, [patches.grid()[0], patches.grid()[1], self.channels])
    }
}

/// A `convolutions` list. With none, images are flattened like any other box.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Convolutions(Vec<Layer>);

fn boxes(space: &Space) -> impl Iterator<Item = &BoxSpace> {
    space.leaves().into_iter().filter_map(|leaf| match leaf {
        Space::Box(array) => Some(array),
        _ => None,
    })
}

/// The height, width and channels of a box, with any frames among the channels.
pub(super) fn folded(array: &BoxSpace) -> Option<[usize; 3]> {
    array.image_layout().map(|of| [of.height, of.width, of.frames * of.channels])
}

impl Convolutions {
    /// Layers that suit the largest image in `space`, if it has one.
    pub(crate) fn suiting(space: &Space) -> Self {
        let images = boxes(space).filter(|array| array.is_image()).filter_map(folded);
        let Some(mut image) = images.max_by_key(|image| image[0] * image[1]) else {
            return Self::default();
        };
        let stride = if image[0].min(image[1]) >= 64 { 4 } else { 2 };
        let (mut layers, mut next) =
            (Vec::new(), Layer { channels: 16, kernel: 2 * stride, stride });
        while layers.len() < 2 || image[0] * image[1] > DEFAULT_PLACES {
            image = next.patches(image).1;
            layers.push(std::mem::replace(&mut next, Layer { channels: 32, kernel: 4, stride: 2 }));
        }
        Self(layers)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the layers read `array`, a part of `space`. If that has no image, they read every
    /// box that can be laid out as one.
    pub(super) fn read(&self, array: &BoxSpace, space: &Space) -> bool {
        !self.is_empty()
            && array.image_layout().is_some()
            && (array.is_image() || !boxes(space).any(BoxSpace::is_image))
    }

    /// `key` names the list.
    pub(crate) fn validate(&self, key: &str, space: &Space) -> Result<()> {
        in_range(&format!("{key}: its length"), self.0.len(), 0..=MAX_LAYERS)?;
        let read = boxes(space).filter(|array| self.read(array, space));
        let mut images: Vec<_> = read.filter_map(folded).collect();
        if images.is_empty() && !self.is_empty() {
            let cause =
                format!("the observations {space} hold no box of 2 to 4 axes; set this to []");
            return Err(Error::setting(key, cause));
        }
        for (index, layer) in self.0.iter().enumerate() {
            in_range(&format!("{key}[{index}].channels"), layer.channels, 1..=1024)?;
            in_range(&format!("{key}[{index}].kernel"), layer.kernel, 1..=32)?;
            in_range(&format!("{key}[{index}].stride"), layer.stride, 1..=layer.kernel)?;
            for image in &mut images {
                let patches;
                (patches, *image) = layer.patches(*image);
                if patches.count().max(patches.size()) * layer.channels > MAX_SIZE {
                    let cause =
                        format!("has over {MAX_SIZE} outputs or weights; use fewer channels");
                    return Err(Error::setting(format!("{key}[{index}]"), cause));
                }
            }
        }
        Ok(())
    }

    /// The patches and the output channels of each layer, for this `image`.
    fn plan(&self, mut image: [usize; 3]) -> Vec<(Patches, usize)> {
        let step = |layer: &Layer| {
            let patches;
            (patches, image) = layer.patches(image);
            (patches, layer.channels)
        };
        self.0.iter().map(step).collect()
    }
}

#[derive(Module, Debug)]
struct Convolution {
    weight: Param<Tensor<2>>,
    bias: Param<Tensor<2>>,
    #[module(skip)]
    form: ops::Form,
}

impl Convolution {
    fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        ops::convolution([x, self.weight.val(), self.bias.val()], self.form)
    }

    /// ONNX has the channels first. No policy has a transposed layer.
    fn trace<'a>(&self, x: Node<'a>) -> Node<'a> {
        let patches @ Patches { image, kernel, stride } = self.form.patches;
        let [down, across] =
            [0, 1].map(|axis| (patches.grid()[axis] - 1) * stride + kernel - image[axis]);
        let weight = x.graph.matrix(&self.weight.val().transpose());
        let inputs = [x.reshape(&image), weight.reshape(&[kernel, kernel, image[2]])];
        let settings = [List("strides", &[stride; 2]), List("pads", &[0, 0, down, across])];
        let sum = x.graph.apply("Conv", &inputs.map(|of| of.permute(&[0, 3, 1, 2])), &settings, 1);
        let bias = x.graph.matrix(&self.bias.val());
        let by_place = (sum.permute(&[0, 2, 3, 1]) + bias).activate(self.form.activation);
        by_place.reshape(&[patches.count() * bias.width])
    }
}

/// Convolutions, one after the other. A row is one image, as `[height, width, channels]`.
#[derive(Module, Debug)]
pub(crate) struct Tower {
    layers: Vec<Convolution>,
    /// The floats in the smallest grid: the output, or the input of a mirror.
    width: usize,
}

impl Tower {
    pub(crate) fn new(layers: &Convolutions, image: [usize; 3], init: &mut Init) -> Self {
        Self::build(layers, image, false, init)
    }

    /// From the output of [`new`](Self::new) back to an image, without a last activation.
    pub(crate) fn mirror(layers: &Convolutions, image: [usize; 3], init: &mut Init) -> Self {
        let mut tower = Self::build(layers, image, true, init);
        tower.layers[0].form.activation = Activation::Identity;
        tower.layers.reverse();
        // The picture, and the terms of a loss on each of its pixels.
        init.keeps(5 * image.iter().product::<usize>());
        tower
    }

    fn build(layers: &Convolutions, image: [usize; 3], transposed: bool, init: &mut Init) -> Self {
        let plan = layers.plan(image);
        let width = plan.last().map_or(0, |(patches, channels)| patches.count() * channels);
        let layer = |(patches, channels): (Patches, usize)| {
            let overlaps = patches.kernel.div_ceil(patches.stride).pow(2);
            let (shape, inputs, outputs) = match transposed {
                false => ([patches.size(), channels], patches.size(), channels),
                true => ([channels, patches.size()], channels * overlaps, patches.image[2]),
            };
            init.keeps(patches.count() * channels);
            init.spans(patches.count() * channels.max(patches.size()));
            init.shared_operations += ((patches.count() - 1) * shape[0] * shape[1]) as f64;
            Convolution {
                weight: init.uniform(shape, (3.0 / inputs as f32).sqrt()),
                bias: init.parameter(vec![0.0; outputs], outputs),
                form: ops::Form { patches, transposed, activation: init.activation.into() },
            }
        };
        Self { layers: plan.into_iter().map(layer).collect(), width }
    }

    pub(crate) fn width(&self) -> usize {
        self.width
    }

    pub(crate) fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        self.layers.iter().fold(x, |x, layer| layer.forward(x))
    }

    fn forward_bytes(&self, x: ops::ByteImages) -> Tensor<2> {
        let (first, rest) = self.layers.split_first().expect("a tower has a layer");
        let x = ops::byte_convolution(x, [first.weight.val(), first.bias.val()], first.form);
        rest.iter().fold(x, |x, layer| layer.forward(x))
    }
}

/// Replaces each image in a row by its tower's output. The other columns pass unchanged.
#[derive(Module, Debug)]
pub(crate) struct Vision {
    towers: Vec<Tower>,
    /// The columns that each tower reads.
    #[module(skip)]
    images: Vec<Range<usize>>,
    width: usize,
}

impl Vision {
    /// For rows of `inputs` floats that begin with `features`.
    pub(crate) fn new(features: &Features, inputs: usize, init: &mut Init) -> Self {
        let mut vision = Self::blind(inputs);
        init.keeps(inputs);
        init.spans(inputs);
        for (columns, image) in features.images() {
            let tower = Tower::new(&features.convolutions, *image, init);
            vision.width = vision.width - columns.len() + tower.width;
            vision.towers.push(tower);
            vision.images.push(columns.clone());
        }
        vision
    }

    /// For rows of `inputs` floats without images.
    pub(crate) fn blind(inputs: usize) -> Self {
        Self { towers: Vec::new(), images: Vec::new(), width: inputs }
    }

    /// The floats in a row of the output.
    pub(crate) fn width(&self) -> usize {
        self.width
    }

    /// The multiply-adds for a row.
    pub(super) fn work(&self) -> usize {
        let layers = self.towers.iter().flat_map(|tower| &tower.layers);
        layers.map(|of| of.form.patches.count() * of.weight.num_params()).sum()
    }

    pub(crate) fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        let (mut parts, mut done, inputs) = (Vec::new(), 0, x.dims()[1]);
        let columns = |range: Range<usize>| match range.len() {
            0 => None,
            all if all == inputs => Some(x.clone()),
            some => Some(x.clone().narrow(1, range.start, some)),
        };
        for (tower, image) in self.towers.iter().zip(&self.images) {
            parts.extend(columns(done..image.start));
            parts.extend(columns(image.clone()).map(|image| tower.forward(image)));
            done = image.end;
        }
        parts.extend(columns(done..inputs));
        if parts.len() == 1 { parts.remove(0) } else { Tensor::cat(parts, 1) }
    }

    /// The same for rows that are one of the `images` and then a row of `rest`.
    pub(super) fn forward_bytes(
        &self,
        images: ops::ByteImages,
        rest: Option<Tensor<2>>,
    ) -> Tensor<2> {
        let seen = self.towers[0].forward_bytes(images);
        rest.into_iter().fold(seen, |seen, rest| Tensor::cat(vec![seen, rest], 1))
    }

    pub(crate) fn trace<'a>(&self, x: Node<'a>) -> Node<'a> {
        let (mut parts, mut done) = (Vec::new(), 0);
        for (tower, image) in self.towers.iter().zip(&self.images) {
            parts.push(x.columns(done..image.start));
            parts.push(tower.layers.iter().fold(x.columns(image.clone()), |x, of| of.trace(x)));
            done = image.end;
        }
        parts.push(x.columns(done..x.width));
        parts.retain(|part| part.width > 0);
        Node::cat(&parts)
    }
}

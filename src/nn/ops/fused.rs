//! Calling kernels on slices as ops on CPU tensors.

use std::sync::Arc;

use burn::{
    backend::{Autodiff, Flex, TensorMetadata, autodiff::ops::NodeGuard, tensor::FloatTensor},
    tensor::{Shape, Tensor, TensorData},
};
use halflight_kernels::keep_packed;

use super::autodiff::link;
use crate::{device::is_cpu, nn::values};

type Primitive = FloatTensor<Flex>;

/// Whether the kernels can read this tensor.
pub(in crate::nn) fn on_cpu<const D: usize>(tensor: &Tensor<D>) -> bool {
    is_cpu(&tensor.device())
}

/// Shows `reader` the elements of a tensor, without a copy on the CPU.
pub(in crate::nn) fn read<T>(tensor: &Tensor<2>, reader: impl FnOnce(&[f32]) -> T) -> T {
    if on_cpu(tensor) { reader(slice(&primitive(tensor.clone()))) } else { reader(&values(tensor)) }
}

/// A CPU tensor whose elements are in one slice.
pub(in crate::nn) struct Host(Primitive);

impl Host {
    pub(in crate::nn) fn new(tensor: Tensor<2>) -> Self {
        Self(primitive(tensor))
    }

    pub(in crate::nn) fn values(&self) -> &[f32] {
        slice(&self.0)
    }

    /// They are copied first if another tensor shares them.
    pub(in crate::nn) fn values_mut(&mut self) -> &mut [f32] {
        let (start, end) = self.0.layout().contiguous_offsets().expect("made contiguous");
        &mut self.0.storage_mut()[start..end]
    }

    pub(in crate::nn) fn into_tensor(self) -> Tensor<2> {
        Tensor::from_primitive::<Flex>(self.0)
    }
}

fn primitive(tensor: Tensor<2>) -> Primitive {
    contiguous(tensor.without_autodiff().try_into_primitive::<Flex>().expect("a CPU tensor"))
}

fn contiguous(primitive: Primitive) -> Primitive {
    if primitive.is_contiguous() { primitive } else { primitive.to_contiguous() }
}

fn slice(primitive: &Primitive) -> &[f32] {
    primitive.as_slice().expect("a contiguous f32 tensor")
}

fn shaped(values: Vec<f32>, shape: impl Into<Shape>) -> Primitive {
    Primitive::from_data(TensorData::new(values, shape))
}

/// One use of a fused op on `N` CPU matrices.
pub(super) struct Call<const N: usize> {
    inputs: [Primitive; N],
    /// The inputs' places in the graph, if any of them needs a gradient.
    nodes: Option<[NodeGuard; N]>,
}

/// What a backward pass is given.
pub(super) struct Pass<'a, const N: usize> {
    pub(super) inputs: [&'a [f32]; N],
    pub(super) y: &'a [f32],
    pub(super) dy: &'a [f32],
    /// Which inputs need a gradient. The others may be given an empty one.
    pub(super) wanted: [bool; N],
}

impl<const N: usize> Call<N> {
    pub(super) fn new(inputs: [Tensor<2>; N]) -> Self {
        let tracked = inputs.iter().any(|input| input.is_autodiff() && input.is_tracked());
        let node = |input: &Tensor<2>| {
            let input = input.clone().autodiff().try_into_primitive::<Autodiff<Flex>>();
            input.expect("a CPU tensor").node()
        };
        Self { nodes: tracked.then(|| inputs.each_ref().map(node)), inputs: inputs.map(primitive) }
    }

    pub(super) fn inputs(&self) -> [&[f32]; N] {
        self.inputs.each_ref().map(slice)
    }

    /// Lets the kernels keep what they pack of the inputs at `places`, until those change.
    pub(super) fn with_weights(self, places: impl IntoIterator<Item = usize>) -> Self {
        for weight in places.into_iter().map(|place| &self.inputs[place]) {
            keep_packed(slice(weight), || Arc::downgrade(&weight.data_arc()) as _);
        }
        self
    }

    /// Whether a backward pass may follow.
    pub(super) fn is_tracked(&self) -> bool {
        self.nodes.is_some()
    }

    /// Wraps the kernel's output `y`, which has as many rows as the first input, and registers
    /// `backward` to give the inputs' gradients.
    pub(super) fn finish(
        self,
        y: Vec<f32>,
        backward: impl FnOnce(Pass<N>) -> [Vec<f32>; N] + Send + 'static,
    ) -> Tensor<2> {
        let rows = self.inputs[0].shape()[0];
        self.finish_rows(rows, y, backward)
    }

    /// The same for an output with its own number of `rows`.
    pub(super) fn finish_rows(
        self,
        rows: usize,
        y: Vec<f32>,
        backward: impl FnOnce(Pass<N>) -> [Vec<f32>; N] + Send + 'static,
    ) -> Tensor<2> {
        let width = y.len() / rows;
        let y = shaped(y, [rows, width]);
        let Some(nodes) = self.nodes else { return Tensor::from_primitive::<Flex>(y) };
        let (inputs, output) = (self.inputs, y.clone());
        let y = link::<Flex, N>(nodes, y, move |dy, wanted| {
            let (slices, dy) = (inputs.each_ref().map(slice), contiguous(dy));
            let mut found =
                backward(Pass { inputs: slices, y: slice(&output), dy: slice(&dy), wanted });
            std::array::from_fn(|at| {
                wanted[at].then(|| shaped(std::mem::take(&mut found[at]), inputs[at].shape()))
            })
        });
        Tensor::from_primitive::<Autodiff<Flex>>(y)
    }
}

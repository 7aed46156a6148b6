//! Putting a kernel's output into burn's autodiff graph.

use burn::{
    backend::{Autodiff, Cube, tensor::FloatTensor},
    tensor::Tensor,
};

use crate::nn::ops::autodiff::link;

/// The gradients of an op's inputs. Those that were not wanted may be missing.
pub(super) type Slopes<const N: usize> = [Option<Tensor<2>>; N];

/// `y` as a function of `inputs`. `backward` is given those, `y`, its gradient, and which inputs want one.
pub(super) fn attach<const N: usize>(
    inputs: [Tensor<2>; N],
    y: Tensor<2>,
    backward: impl FnOnce(Pass<N>) -> Slopes<N> + Send + 'static,
) -> Tensor<2> {
    if !inputs.iter().any(|input| input.is_autodiff() && input.is_tracked()) {
        return y;
    }
    let nodes = inputs.each_ref().map(|input| {
        let input = input.clone().autodiff().try_into_primitive::<Autodiff<Cube>>();
        input.expect("a GPU tensor").node()
    });
    let inputs = inputs.map(Tensor::without_autodiff);
    let y = link::<Cube, N>(nodes, primitive(y.clone()), move |dy, wanted| {
        let found = backward(Pass { inputs, y, dy: Tensor::from_primitive::<Cube>(dy), wanted });
        found.map(|gradient| gradient.map(primitive))
    });
    Tensor::from_primitive::<Autodiff<Cube>>(y)
}

/// What a backward pass is given.
pub(super) struct Pass<const N: usize> {
    pub(super) inputs: [Tensor<2>; N],
    pub(super) y: Tensor<2>,
    pub(super) dy: Tensor<2>,
    pub(super) wanted: [bool; N],
}

fn primitive(tensor: Tensor<2>) -> FloatTensor<Cube> {
    tensor.try_into_primitive::<Cube>().expect("a GPU tensor without autodiff")
}

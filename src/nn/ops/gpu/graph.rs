//! Putting a kernel's output into burn's autodiff graph.

use burn::{
    backend::{
        Autodiff, Cube,
        autodiff::{
            checkpoint::{base::Checkpointer, strategy::NoCheckpointing},
            grads::Gradients,
            ops::{Backward, Ops},
        },
        tensor::FloatTensor,
    },
    tensor::Tensor,
};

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
    let node = Node { inputs, y: y.clone(), backward: Box::new(backward) };
    let y = node.prepare::<NoCheckpointing>(nodes).compute_bound().stateless(primitive(y));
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

struct Node<const N: usize> {
    inputs: [Tensor<2>; N],
    y: Tensor<2>,
    backward: Box<dyn FnOnce(Pass<N>) -> Slopes<N> + Send>,
}

impl<const N: usize> std::fmt::Debug for Node<N> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Fused").field(&self.inputs).finish()
    }
}

impl<const N: usize> Backward<Cube, N> for Node<N> {
    type State = ();

    fn backward(self, ops: Ops<(), N>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let found = (self.backward)(Pass {
            inputs: self.inputs,
            y: self.y,
            dy: Tensor::from_primitive::<Cube>(gradients.consume::<Cube>(&ops.node)),
            wanted: ops.parents.each_ref().map(Option::is_some),
        });
        for (parent, gradient) in ops.parents.into_iter().zip(found) {
            if let Some(parent) = parent {
                gradients.register::<Cube>(parent.id, primitive(gradient.expect("it is wanted")));
            }
        }
    }
}

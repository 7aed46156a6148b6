//! The one bridge between our kernels, on any device, and burn's autodiff graph.

use burn::backend::{
    Autodiff, Backend,
    autodiff::{
        checkpoint::{base::Checkpointer, strategy::NoCheckpointing},
        grads::Gradients,
        ops::{Backward, NodeGuard, Ops},
    },
    tensor::FloatTensor,
};

/// The gradients of an op's inputs. Those that were not wanted may be missing.
type Slopes<B, const N: usize> = [Option<FloatTensor<B>>; N];
type BackwardFn<B, const N: usize> =
    Box<dyn FnOnce(FloatTensor<B>, [bool; N]) -> Slopes<B, N> + Send>;

/// `y` as a function of the `inputs`. `backward` is given its gradient, and which inputs want one.
pub(super) fn link<B: Backend, const N: usize>(
    inputs: [NodeGuard; N],
    y: FloatTensor<B>,
    backward: impl FnOnce(FloatTensor<B>, [bool; N]) -> Slopes<B, N> + Send + 'static,
) -> FloatTensor<Autodiff<B>> {
    Node::<B, N>(Box::new(backward)).prepare::<NoCheckpointing>(inputs).compute_bound().stateless(y)
}

struct Node<B: Backend, const N: usize>(BackwardFn<B, N>);

impl<B: Backend, const N: usize> std::fmt::Debug for Node<B, N> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Fused")
    }
}

impl<B: Backend, const N: usize> Backward<B, N> for Node<B, N> {
    type State = ();

    fn backward(self, ops: Ops<(), N>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let wanted = ops.parents.each_ref().map(Option::is_some);
        let found = (self.0)(gradients.consume::<B>(&ops.node), wanted);
        for (parent, gradient) in ops.parents.into_iter().zip(found) {
            if let Some(parent) = parent {
                gradients.register::<B>(parent.id, gradient.expect("it is wanted"));
            }
        }
    }
}

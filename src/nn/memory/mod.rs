//! Memory cores. Any core serves any agent.

mod config;
mod erased;
mod frame_stack;
mod gated;
mod gated_lru;
mod linear;
mod transformer;

use burn::{module::Module, tensor::Tensor};
use halflight_envs::Result;
use halflight_kernels::Sequences;
use serde::{Serialize, de::DeserializeOwned};

use super::Init;
use crate::onnx::Node;

pub(crate) use self::config::CoreKind;
pub use self::config::MemoryConfig;
pub(super) use self::erased::Core;

/// A recurrent layer. Add yours with [`Registry::with_core`](crate::Registry::with_core), and
/// `agent.memory.kind` can name it. It is then stacked, trained, saved and resumed like ours.
///
/// Its state is a row of floats for each sequence, and all zeros means that nothing has been seen.
/// A single step of acting is an unroll over sequences of length one.
///
/// ```
/// use halflight::{Registry, burn::{self, module::Module, tensor::Tensor}, nn::*};
///
/// /// A moving average of a layer's outputs.
/// #[derive(Module, Debug)]
/// struct Leaky { input: Mlp, size: usize }
///
/// impl MemoryCore for Leaky {
///     type Config = ();
///
///     fn new(_: &(), inputs: usize, size: usize, init: &mut Init) -> Self {
///         Self { input: init.trunk(inputs, &[size]), size }
///     }
///
///     fn state_width(&self) -> usize { self.size }
///
///     fn unroll(&self, x: Tensor<2>, steps: &Sequences, state: Tensor<2>) -> (Tensor<2>, Tensor<2>) {
///         scan(self.input.forward(x), steps, state, |x, h| {
///             let h = h * 0.9 + x * 0.1;
///             (h.clone(), h)
///         })
///     }
/// }
///
/// let registry = Registry::default().with_core::<Leaky>("leaky");
/// let text = "env.id = 'tiger'\nagent = { kind = 'ppo', memory.kind = 'leaky' }";
/// registry.validate(&halflight::Config::parse("example", text)?)?;
/// # Ok::<(), halflight::Error>(())
/// ```
pub trait MemoryCore: Module + Sync + 'static {
    /// Its own keys in `agent.memory`, or `()` for none. A struct should deny unknown fields.
    type Config: Default + Serialize + DeserializeOwned;

    /// The fewest sequences that are worth unrolling apart from the rest of their batch, on another
    /// thread. By default a batch stays whole, as each part would pay for a [`scan`](super::scan)'s
    /// ops at every step again.
    const LEAST_SHARD: usize = usize::MAX;

    /// Refuses settings that it cannot work with. `size` is `agent.memory.size`.
    fn validate(_config: &Self::Config, _size: usize) -> Result<()> {
        Ok(())
    }

    /// A layer from rows of `inputs` floats to rows of `size`.
    fn new(config: &Self::Config, inputs: usize, size: usize, init: &mut Init) -> Self;

    /// The cores for `agent.memory.layers`, each of which reads the one before.
    fn stack(
        config: &Self::Config,
        [inputs, size]: [usize; 2],
        layers: usize,
        init: &mut Init,
    ) -> Vec<Self> {
        let widths = std::iter::once(inputs).chain(std::iter::repeat(size)).take(layers);
        widths.map(|inputs| Self::new(config, inputs, size, init)).collect()
    }

    /// The floats of state for each sequence, of which there is at least one.
    fn state_width(&self) -> usize;

    /// Maps `x`, `[rows, inputs]`, to `[rows, size]`, from a row of `state` for each of `sequences`.
    /// Also returns the state after each one's last row. [`scan`](super::scan) makes this from a
    /// single step, and clears the state where an episode starts.
    fn unroll(
        &self,
        x: Tensor<2>,
        sequences: &Sequences,
        state: Tensor<2>,
    ) -> (Tensor<2>, Tensor<2>);

    /// One step for `halflight export --onnx`: the output, and the next state. A core without one
    /// cannot be exported.
    fn trace<'a>(&self, _x: Node<'a>, _state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        None
    }
}

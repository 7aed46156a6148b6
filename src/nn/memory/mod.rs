//! Memory cores. Any core serves any agent.
//!
//! A core has one method, `unroll`; a single step is an unroll over sequences of length one. Its
//! state is a row of floats for each sequence, and all zeros means that nothing has been seen.

mod config;
mod frame_stack;
mod gated;
mod linear;
mod transformer;

use burn::module::Module;
use halflight_kernels::{Sequences, recurrent::Cell};

use self::{
    frame_stack::FrameStack,
    gated::Gated,
    linear::{Lru, MinGru},
    transformer::Transformer,
};
use super::{Init, Matrix, ops::Unrolled};
use crate::onnx::Node;

pub(crate) use self::config::{MemoryConfig, MemoryKind};

#[derive(Module, Debug)]
#[allow(clippy::large_enum_variant)] // An agent holds one or two.
pub(super) enum Core {
    Gated(Gated),
    MinGru(MinGru),
    Lru(Lru),
    Transformer(Transformer),
    FrameStack(FrameStack),
}

impl Core {
    /// The core that a resolved `config` describes, with the width of its state.
    pub(super) fn new(
        config: &MemoryConfig,
        inputs: usize,
        init: &mut Init,
    ) -> Option<(Self, usize)> {
        let size = config.size?;
        Some(match config.kind {
            MemoryKind::None => return None,
            MemoryKind::Lstm => (Self::Gated(Gated::new(Cell::Lstm, inputs, size, init)), 2 * size),
            MemoryKind::Gru => (Self::Gated(Gated::new(Cell::Gru, inputs, size, init)), size),
            MemoryKind::MinGru => (Self::MinGru(MinGru::new(inputs, size, init)), size),
            MemoryKind::Lru => (Self::Lru(Lru::new(inputs, size, init)), 2 * size),
            MemoryKind::Transformer => {
                let (heads, window, layers) = (config.heads?, config.window?, config.layers?);
                let core = Transformer::new(inputs, size, [heads, window], layers, init);
                (Self::Transformer(core), layers * (2 * size * (window - 1) + 1))
            }
            MemoryKind::FrameStack => {
                let window = config.window?;
                let core = FrameStack::new(inputs, size, window, init);
                (Self::FrameStack(core), inputs * (window - 1) + 1)
            }
        })
    }

    /// `[rows, inputs]` to `[rows, size]`.
    pub(super) fn unroll(&self, x: Matrix, sequences: &Sequences, state: &[f32]) -> Unrolled {
        match self {
            Self::Gated(core) => core.unroll(x, sequences, state),
            Self::MinGru(core) => core.unroll(x, sequences, state),
            Self::Lru(core) => core.unroll(x, sequences, state),
            Self::Transformer(core) => core.unroll(x, sequences, state),
            Self::FrameStack(core) => core.unroll(x, sequences, state),
        }
    }

    /// One step: the output, and the next state.
    pub(super) fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> (Node<'a>, Node<'a>) {
        match self {
            Self::Gated(core) => core.trace(x, state),
            Self::MinGru(core) => core.trace(x, state),
            Self::Lru(core) => core.trace(x, state),
            Self::Transformer(core) => core.trace(x, state),
            Self::FrameStack(core) => core.trace(x, state),
        }
    }
}

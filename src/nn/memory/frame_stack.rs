//! The memory that is just the last few inputs, side by side.

use burn::module::Module;
use halflight_kernels::Sequences;

use crate::{
    nn::{
        Init, Matrix,
        layers::Dense,
        ops::{Unrolled, plain::windows},
    },
    onnx::Node,
};

#[derive(Module, Debug)]
pub(crate) struct FrameStack {
    output: Dense,
    window: usize,
}

impl FrameStack {
    pub(super) fn new(inputs: usize, size: usize, window: usize, init: &mut Init) -> Self {
        let activation = init.activation.into();
        Self { output: init.dense([window * inputs, size], 1.0, activation), window }
    }

    pub(super) fn unroll(&self, x: Matrix, sequences: &Sequences, state: &[f32]) -> Unrolled {
        let [rows, width] = x.dims();
        let ((frames, state), _) = windows(x, self.window, sequences, state);
        (self.output.forward(frames.reshape([rows, self.window * width])), state)
    }

    pub(super) fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> (Node<'a>, Node<'a>) {
        let (frames, state) = x.windows(state);
        (self.output.trace(frames), state)
    }
}

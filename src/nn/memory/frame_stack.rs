//! The memory that is just the last few inputs, side by side.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::Result;
use halflight_kernels::Sequences;
use serde::{Deserialize, Serialize};

use crate::{
    agent::settings::in_range,
    nn::{
        Init, MemoryCore,
        layers::Dense,
        ops::{Unrolled, plain::windows},
    },
    onnx::Node,
};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FrameStackConfig {
    /// The steps in view, the current one included.
    window: usize,
}

impl Default for FrameStackConfig {
    fn default() -> Self {
        Self { window: 8 }
    }
}

#[derive(Module, Debug)]
pub(crate) struct FrameStack {
    output: Dense,
    inputs: usize,
    window: usize,
}

impl MemoryCore for FrameStack {
    type Config = FrameStackConfig;

    const LEAST_SHARD: usize = 1;

    fn validate(config: &Self::Config, _: usize) -> Result<()> {
        in_range("agent.memory.window", config.window, 2..=1024)
    }

    fn new(
        &FrameStackConfig { window }: &Self::Config,
        inputs: usize,
        size: usize,
        init: &mut Init,
    ) -> Self {
        let activation = init.activation.into();
        init.keeps(window * inputs);
        Self { output: init.dense([window * inputs, size], 1.0, activation), inputs, window }
    }

    fn state_width(&self) -> usize {
        self.inputs * (self.window - 1) + 1
    }

    fn unroll(&self, x: Tensor<2>, sequences: &Sequences, state: Tensor<2>) -> Unrolled {
        let [rows, width] = x.dims();
        let ((frames, state), _) = windows(x, self.window, sequences, state);
        (self.output.forward(frames.reshape([rows, self.window * width])), state)
    }

    fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        let (frames, state) = x.windows(state);
        Some((self.output.trace(frames), state))
    }
}

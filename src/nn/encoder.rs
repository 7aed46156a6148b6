//! The history encoder: convolutions, dense layers, then a memory core.

use burn::module::Module;
use halflight_envs::Memory;
use halflight_kernels::Sequences;

use super::{Init, Matrix, MemoryConfig, Mlp, Vision, memory::Core, ops::Unrolled};
use crate::onnx::Node;

/// Maps an episode's inputs so far to the summary `z` that an agent's heads read.
#[derive(Module, Debug)]
pub(crate) struct Encoder {
    vision: Vision,
    embedding: Mlp,
    core: Option<Core>,
    width: usize,
    state_width: usize,
}

impl Encoder {
    pub(crate) fn new(
        vision: Vision,
        layers: &[usize],
        memory: &MemoryConfig,
        init: &mut Init,
    ) -> Self {
        let inputs = vision.width();
        let embedding = init.trunk(inputs, layers);
        let embedded = layers.last().copied().unwrap_or(inputs);
        let (core, state_width) = Core::new(memory, embedded, init).unzip();
        let width = memory.size.unwrap_or(embedded);
        Self { vision, embedding, core, width, state_width: state_width.unwrap_or(0) }
    }

    /// The width of `z`.
    pub(crate) fn width(&self) -> usize {
        self.width
    }

    /// The floats of state for each sequence.
    pub(crate) fn state_width(&self) -> usize {
        self.state_width
    }

    /// `[rows, inputs]` to `[rows, width]`, from one `state` for each sequence.
    pub(crate) fn unroll(&self, inputs: Matrix, sequences: &Sequences, state: &[f32]) -> Unrolled {
        let embedded = self.embedding.forward(self.vision.forward(inputs));
        match &self.core {
            Some(core) => core.unroll(embedded, sequences, state),
            None => (embedded, Vec::new()),
        }
    }

    /// One step of each slot.
    pub(crate) fn step(&self, inputs: Matrix, memory: &mut Memory) -> Matrix {
        let sequences = Sequences::new(vec![1; inputs.dims()[0]]);
        let (z, state) = self.unroll(inputs, &sequences, memory.values());
        memory.values_mut().copy_from_slice(&state);
        z
    }

    /// One step: `z`, and the next state.
    pub(crate) fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> (Node<'a>, Node<'a>) {
        let embedded = self.embedding.trace(self.vision.trace(x));
        self.core.as_ref().map_or((embedded, state), |core| core.trace(embedded, state))
    }
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;
    use halflight_envs::{EnvSpec, Space, rng};
    use rand::RngExt;

    use super::*;
    use crate::nn::{Activation, MemoryKind::*, matrix, ops::tests::assert_close, values};

    #[test]
    fn stepping_equals_unrolling_with_resets_for_every_core() {
        let (slots, length, inputs) = (3, 40, 5);
        let (device, mut rng) = (Device::flex(), rng::seeded(0));
        let x: Vec<f32> =
            (0..slots * length * inputs).map(|_| rng.random_range(-1.0..1.0)).collect();
        let resets: Vec<_> = (0..slots * length).map(|_| rng.random_bool(0.08)).collect();
        for kind in [None, Lstm, Gru, MinGru, Lru, Transformer, FrameStack] {
            let mut config = MemoryConfig::of(kind);
            config.layers = (kind == Transformer).then_some(2);
            config.resolve(&EnvSpec::new(Space::Discrete(1), Space::Discrete(1))).unwrap();
            let encoder = Encoder::new(
                Vision::blind(inputs),
                &[9],
                &config,
                &mut Init::new(0, Activation::Elu, &device),
            );
            let mut memory = Memory::new(slots, encoder.state_width());
            let sequences = Sequences::with_resets(vec![length; slots], resets.clone());
            let (z, state) =
                encoder.unroll(matrix(x.clone(), inputs, &device), &sequences, memory.values());
            let z = values(&z);

            for time in 0..length {
                let at_time = |all: &[f32], width| -> Vec<f32> {
                    all.chunks(width).skip(time).step_by(length).flatten().copied().collect()
                };
                memory
                    .forget(&resets.iter().copied().skip(time).step_by(length).collect::<Vec<_>>());
                let stepped =
                    encoder.step(matrix(at_time(&x, inputs), inputs, &device), &mut memory);
                let what = format!("{kind:?} at step {time}");
                assert_close(&values(&stepped), &at_time(&z, encoder.width()), &what);
            }
            assert_close(memory.values(), &state, &format!("the state of {kind:?}"));
        }
    }
}

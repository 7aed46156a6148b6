//! The history encoder: convolutions, dense layers, then a memory core.

use burn::{
    module::Module,
    tensor::{Device, Tensor},
};
use halflight_envs::{Memory, Result};
use halflight_kernels::Sequences;
use serde::{Deserialize, Serialize};

use super::{
    Activation, Convolutions, Init, Inputs, Mask, MemoryConfig, Mlp, Vision, filled, host_matrix,
    matrix, memory::Core, ops, transfer::HeldState, upload, values,
};
use crate::{
    agent::{Settings, Setup, settings::widths},
    device::is_cpu,
    onnx::Node,
};

/// The keys of an agent's table that describe its inputs and its encoder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EncoderConfig {
    /// Whether real observations are standardised by their running mean and deviation.
    pub normalize_observations: bool,
    /// The layers that read images.
    pub convolutions: Convolutions,
    /// The dense layers before the memory.
    pub embedding: Vec<usize>,
    /// The function between the hidden layers of the whole network.
    pub activation: Activation,
    /// The memory.
    pub memory: MemoryConfig,
}

impl EncoderConfig {
    /// One dense layer and an LSTM, after convolutions if the task has images.
    pub fn new(setup: &Setup) -> Self {
        Self {
            normalize_observations: true,
            convolutions: Convolutions::suiting(&setup.spec.observations),
            embedding: vec![64],
            activation: Activation::Relu,
            memory: MemoryConfig::of("lstm"),
        }
    }

    /// The user's keys laid over these defaults. Call it before [`Settings::resolve`].
    pub fn resolve(self, settings: &mut Settings, setup: &Setup) -> Result<Self> {
        settings.part(self, |config| config.validate(setup))
    }

    pub(crate) fn validate(&mut self, setup: &Setup) -> Result<()> {
        self.convolutions.validate("agent.convolutions", &setup.spec.observations)?;
        widths("agent.embedding", &self.embedding)?;
        self.memory.resolve_with_unit(setup)
    }
}

/// A row of recurrent state for each sequence. `None` means that nothing has been seen, which is
/// the same as zeros. No gradient passes through a state.
pub type State = Option<Tensor<2>>;

/// The elements of `state`, of which `None` has none.
pub(crate) fn state_values(state: &State) -> Vec<f32> {
    state.as_ref().map(values).unwrap_or_default()
}

/// Maps an episode's inputs so far to the summary `z` that an agent's heads read.
#[derive(Module, Debug)]
pub struct Encoder {
    vision: Vision,
    embedding: Mlp,
    /// Each reads the one before. Their states lie side by side.
    cores: Vec<Core>,
    width: usize,
    state_width: usize,
}

impl Encoder {
    /// The encoder of a resolved `config`.
    pub fn new(config: &EncoderConfig, inputs: &Inputs, init: &mut Init) -> Self {
        Self::of(inputs.vision(init), &config.embedding, &config.memory, init)
    }

    pub(crate) fn of(
        vision: Vision,
        layers: &[usize],
        memory: &MemoryConfig,
        init: &mut Init,
    ) -> Self {
        let inputs = vision.width();
        let embedding = init.trunk(inputs, layers);
        let embedded = layers.last().copied().unwrap_or(inputs);
        let cores = memory.build(embedded, init);
        let (width, state_width) =
            (memory.size.unwrap_or(embedded), cores.iter().map(Core::state_width).sum());
        let encoder = Self { vision, embedding, cores, width, state_width };
        init.least_shard = init.least_shard.max(encoder.least_shard());
        encoder
    }

    /// The width of `z`.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The floats of state for each sequence.
    pub fn state_width(&self) -> usize {
        self.state_width
    }

    /// The [`LEAST_SHARD`](super::MemoryCore::LEAST_SHARD) of its cores.
    pub(super) fn least_shard(&self) -> usize {
        self.cores.iter().map(Core::least_shard).fold(1, usize::max)
    }

    /// The multiply-adds that its convolutions spend on a row.
    pub(super) fn convolution_work(&self) -> usize {
        self.vision.work()
    }

    /// The state whose elements are `rows`.
    pub(crate) fn state(&self, rows: Vec<f32>, device: &Device) -> State {
        (!rows.is_empty()).then(|| matrix(rows, self.state_width, device))
    }

    /// `[rows, inputs]` to `[rows, width]`, and each sequence's state after its last row.
    pub fn unroll(
        &self,
        inputs: Tensor<2>,
        sequences: &Sequences,
        state: State,
    ) -> (Tensor<2>, State) {
        self.unroll_seen(self.vision.forward(inputs), sequences, state)
    }

    /// The same for rows that are one of the `images` and then a row of `rest`.
    pub(crate) fn unroll_bytes(
        &self,
        (images, rest): (ops::ByteImages, Option<Tensor<2>>),
        sequences: &Sequences,
        state: State,
    ) -> (Tensor<2>, State) {
        self.unroll_seen(self.vision.forward_bytes(images, rest), sequences, state)
    }

    /// The same from the output of the convolutions.
    fn unroll_seen(
        &self,
        seen: Tensor<2>,
        sequences: &Sequences,
        state: State,
    ) -> (Tensor<2>, State) {
        let mut x = self.embedding.forward(seen);
        let (mut start, mut last) = (0, Vec::new());
        for core in &self.cores {
            let (width, count) = (core.state_width(), sequences.lengths().len());
            let own = match &state {
                Some(state) if width == self.state_width => state.clone(),
                Some(state) => state.clone().narrow(1, start, width),
                None => filled([count, width], 0.0, &x.device()),
            };
            let next;
            (x, next) = core.unroll(x, sequences, own);
            last.push(next.without_autodiff());
            start += width;
        }
        (x, if last.len() > 1 { Some(Tensor::cat(last, 1)) } else { last.pop() })
    }

    /// One step of each slot, which updates the acting `memory`. On a device other than the CPU, that
    /// stays there.
    pub fn step(&self, inputs: Tensor<2>, memory: &mut Memory) -> Tensor<2> {
        let device = inputs.device();
        self.step_on(&device, inputs, &mut Mask::default(), memory)
    }

    /// The same from the `rows` of [`Inputs::rows`], which are uploaded together with the mask of the
    /// `allowed` actions.
    pub(crate) fn act(
        &self,
        inputs: &Inputs,
        (rows, allowed): (Vec<f32>, &[bool]),
        memory: &mut Memory,
    ) -> (Tensor<2>, Mask) {
        let (x, mut mask) = (host_matrix(rows, inputs.width()), inputs.host_mask(allowed));
        (self.step_on(&inputs.device, x, &mut mask, memory), mask)
    }

    fn step_on(
        &self,
        device: &Device,
        mut x: Tensor<2>,
        mask: &mut Mask,
        memory: &mut Memory,
    ) -> Tensor<2> {
        let lengths = vec![1; x.dims()[0]];
        let (mut state, sequences) = match HeldState::of(memory) {
            Some((held, cleared)) if held.state.device() == *device => {
                (Some(held.state.0.clone()), Sequences::with_resets(lengths, cleared.into()))
            }
            _ => (self.state(memory.values().into(), &Device::flex()), Sequences::new(lengths)),
        };
        upload([&mut x].into_iter().chain(&mut state).chain(mask.tensor()), &[&sequences], device);
        let (z, state) = self.unroll(x, &sequences, state);
        match state {
            Some(state) if is_cpu(device) => {
                ops::read(&state, |of| memory.values_mut().copy_from_slice(of))
            }
            Some(state) => HeldState::hold(state, memory),
            None => {}
        }
        z
    }

    /// One step: `z`, and the next state. `None` if the core has no ONNX form.
    pub(crate) fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        let (mut x, mut start, mut next) =
            (self.embedding.trace(self.vision.trace(x)), 0, Vec::new());
        for core in &self.cores {
            let own;
            (x, own) = core.trace(x, state.columns(start..start + core.state_width()))?;
            next.push(own);
            start += core.state_width();
        }
        Some((x, if next.is_empty() { state } else { Node::cat(&next) }))
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::{EnvSpec, Space, rng};
    use rand::RngExt;

    use super::*;
    use crate::agent::MemoryBudget;
    use crate::nn::ops::tests::assert_close;

    #[test]
    fn stepping_equals_unrolling_with_resets_for_every_core() {
        let (slots, length, inputs) = (3, 40, 5);
        let (device, mut rng) = (Device::flex(), rng::seeded(0));
        let x: Vec<f32> =
            (0..slots * length * inputs).map(|_| rng.random_range(-1.0..1.0)).collect();
        let resets: Vec<_> = (0..slots * length).map(|_| rng.random_bool(0.08)).collect();
        let kinds = ["lstm", "gru", "min-gru", "lru", "transformer", "frame-stack", "gated-lru"];
        let stacks = kinds.into_iter().flat_map(|kind| [(kind, Some(1)), (kind, Some(3))]);
        for (kind, layers) in stacks.chain([("none", None)]) {
            let mut config = MemoryConfig::of(kind);
            config.layers = layers;
            let (spec, budget) =
                (EnvSpec::new(Space::Discrete(1), Space::Discrete(1)), MemoryBudget::unlimited());
            config.resolve(&Setup::plain(&spec, &budget, 1, 1)).unwrap();
            let encoder = Encoder::of(
                Vision::blind(inputs),
                &[9],
                &config,
                &mut Init::new(0, Activation::Elu, &device),
            );
            let mut memory = Memory::new(slots, encoder.state_width());
            let sequences = Sequences::with_resets(vec![length; slots], resets.clone());
            let (z, state) = encoder.unroll(matrix(x.clone(), inputs, &device), &sequences, None);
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
            assert_close(memory.values(), &state_values(&state), &format!("the state of {kind:?}"));
        }
    }
}

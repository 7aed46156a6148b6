//! Cores whose recurrence is linear in the state.

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_kernels::{Sequences, dense::Activation::Identity};
use rand::RngExt;

use crate::{
    nn::{
        Init, MemoryCore,
        layers::Dense,
        ops::{self, Unrolled},
    },
    onnx::Node,
};

/// The minimal GRU of Feng et al., "Were RNNs All We Needed?": its gate reads the input alone.
#[derive(Module, Debug)]
pub(crate) struct MinGru {
    gate_and_candidate: Dense,
}

impl MinGru {
    /// With time scales from one step to `horizon`, evenly in their logs (Tallec and Ollivier, "Can
    /// Recurrent Neural Networks Warp Time?").
    pub(super) fn reaching(horizon: f32, inputs: usize, size: usize, init: &mut Init) -> Self {
        let mut gate_and_candidate = init.dense([inputs, 2 * size], 1.0, Identity);
        gate_and_candidate.weight =
            init.uniform([inputs, 2 * size], 3.0 * (3.0 / inputs as f32).sqrt());
        let gates = (0..size).map(|unit| -horizon.ln() * unit as f32 / size as f32);
        gate_and_candidate.bias = init.parameter(gates.chain(vec![0.0; size]).collect(), 2 * size);
        Self { gate_and_candidate }
    }
}

impl MemoryCore for MinGru {
    type Config = ();

    const LEAST_SHARD: usize = 1;

    fn new((): &(), inputs: usize, size: usize, init: &mut Init) -> Self {
        let mut gate_and_candidate = init.dense([inputs, 2 * size], 2.0, Identity);
        // The units start with time constants from 1 to about 20 steps.
        let gates = (0..size).map(|unit| 1.0 - 4.0 * unit as f32 / size as f32);
        let bias = gates.chain(std::iter::repeat_n(0.0, size)).collect();
        gate_and_candidate.bias = init.parameter(bias, 2 * size);
        Self { gate_and_candidate }
    }

    fn state_width(&self) -> usize {
        self.gate_and_candidate.bias.dims()[1] / 2
    }

    fn unroll(&self, x: Tensor<2>, sequences: &Sequences, state: Tensor<2>) -> Unrolled {
        ops::min_gru(self.gate_and_candidate.forward(x), sequences, state)
    }

    fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        let [gate, candidate] = self.gate_and_candidate.trace(x).blocks();
        let h = state + gate.map("Sigmoid") * (candidate - state);
        Some((h, h))
    }
}

/// The linear recurrent unit of Orvieto et al., "Resurrecting Recurrent Neural Networks for Long
/// Sequences": `h = λ h + √(1 - |λ|²) B x` with a complex diagonal `λ`, read out together with `x`.
#[derive(Module, Debug)]
pub(crate) struct Lru {
    input: Dense,
    /// `|λ| = exp(-exp(log_decay))`, which keeps the recurrence stable.
    log_decay: Param<Tensor<2>>,
    phase: Param<Tensor<2>>,
    output: Dense,
}

/// `λ h`.
pub(super) fn trace_lru<'a>(lambda: Node<'a>, h: Node<'a>) -> Node<'a> {
    let ([a, b], [re, im]) = (lambda.blocks(), h.blocks());
    Node::cat(&[re * a - im * b, im * a + re * b])
}

impl MemoryCore for Lru {
    type Config = ();

    const LEAST_SHARD: usize = 1;

    fn new((): &(), inputs: usize, size: usize, init: &mut Init) -> Self {
        let radius = |_| init.rng.random_range(0.5f32..0.99);
        let log_decay = (0..size).map(radius).map(|radius| (-radius.ln()).ln()).collect();
        let activation = init.activation.into();
        Self {
            input: init.dense([inputs, 2 * size], 1.0, Identity),
            log_decay: init.parameter(log_decay, size),
            phase: init.uniform([1, size], std::f32::consts::FRAC_PI_2),
            output: init.dense([2 * size + inputs, size], 1.0, activation),
        }
    }

    fn state_width(&self) -> usize {
        2 * self.phase.dims()[1]
    }

    fn unroll(&self, x: Tensor<2>, sequences: &Sequences, state: Tensor<2>) -> Unrolled {
        let [lambda, gain] = ops::lru_factors([self.log_decay.val(), self.phase.val()]);
        let (h, state) = ops::lru([self.input.forward(x.clone()) * gain, lambda], sequences, state);
        (self.output.forward(ops::join([h, x])), state)
    }

    fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        let [lambda, gain] = ops::lru_factors([self.log_decay.val(), self.phase.val()])
            .map(|of| x.graph.matrix(&of));
        let h = trace_lru(lambda, state) + self.input.trace(x) * gain;
        Some((self.output.trace(Node::cat(&[h, x])), h))
    }
}

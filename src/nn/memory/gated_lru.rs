//! The default core: a linear recurrent unit beside a minimal GRU.
//!
//! The LRU's rotations delay and count, but forget a cue. The GRU's gates hold one, but cannot delay.
//! Both start with time scales from one step to the `horizon`, and one layer reads them together.

use std::f32::consts::PI;

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_envs::Result;
use halflight_kernels::{Sequences, dense::Activation::Identity};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::linear::{MinGru, trace_lru};
use crate::{
    agent::settings::in_range,
    nn::{Init, MemoryCore, filled, layers::Dense, ops},
    onnx::Node,
};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GatedLruConfig {
    /// The longest time scale, in steps, that its units start with.
    horizon: usize,
}

impl Default for GatedLruConfig {
    fn default() -> Self {
        Self { horizon: 64 }
    }
}

#[derive(Module, Debug)]
pub(crate) struct GatedLru {
    gated: MinGru,
    input_weight: Param<Tensor<2>>,
    log_decay: Param<Tensor<2>>,
    phase: Param<Tensor<2>>,
    output: Dense,
}

impl GatedLru {
    /// `λ`, and the input's weights with their gain.
    fn factors(&self) -> [Tensor<2>; 2] {
        let [lambda, gain] = ops::lru_factors([self.log_decay.val(), self.phase.val()]);
        [lambda, self.input_weight.val() * gain]
    }
}

impl MemoryCore for GatedLru {
    type Config = GatedLruConfig;

    const LEAST_SHARD: usize = 1;

    fn validate(config: &Self::Config, _: usize) -> Result<()> {
        in_range("agent.memory.horizon", config.horizon, 2..=1_000_000)
    }

    fn new(config: &Self::Config, inputs: usize, size: usize, init: &mut Init) -> Self {
        let (horizon, gates) = (config.horizon as f32, size.div_ceil(2));
        // A delay needs slow units at every frequency, and a count needs some that hardly turn.
        let time_scale = |_| horizon.powf(init.rng.random::<f32>().sqrt()).max(1.5);
        let log_decay: Vec<f32> = (0..size).map(time_scale).map(|scale| -scale.ln()).collect();
        let phase: Vec<f32> =
            (0..size).map(|unit| PI * (unit as f32 / size as f32).powf(1.5)).collect();
        let activation = init.activation.into();
        Self {
            gated: MinGru::reaching(4.0 * horizon, inputs, gates, init),
            input_weight: init.uniform([inputs, 2 * size], (3.0 / inputs as f32).sqrt()),
            log_decay: init.parameter(log_decay, size),
            phase: init.parameter(phase, size),
            output: init.dense([2 * size + gates + inputs, size], 1.0, activation),
        }
    }

    fn state_width(&self) -> usize {
        2 * self.phase.dims()[1] + self.gated.state_width()
    }

    fn unroll(
        &self,
        x: Tensor<2>,
        sequences: &Sequences,
        state: Tensor<2>,
    ) -> (Tensor<2>, Tensor<2>) {
        let ([lambda, weight], turning) = (self.factors(), 2 * self.phase.dims()[1]);
        let held = state.clone().narrow(1, turning, self.gated.state_width());
        let no_bias = filled([1, turning], 0.0, &x.device());
        let driven = ops::dense([x.clone(), weight, no_bias], &[Identity]);
        let (turned, turned_state) =
            ops::lru([driven, lambda], sequences, state.narrow(1, 0, turning));
        let (held, held_state) = self.gated.unroll(x.clone(), sequences, held);
        // A slow gate lets in little, which the LRU's large sums would drown if it were not rescaled.
        let read = ops::join([turned, ops::join([ops::rms_norm(held), x])]);
        (ops::rms_norm(self.output.forward(read)), ops::join([turned_state, held_state]))
    }

    fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        let [lambda, weight] = self.factors().map(|of| x.constant(&of));
        let turned = trace_lru(lambda, state.columns(0..lambda.width)) + x.matmul(weight);
        let (held, _) = self.gated.trace(x, state.columns(lambda.width..state.width))?;
        let read = Node::cat(&[turned, held.rms_norm(), x]);
        Some((self.output.trace(read).rms_norm(), Node::cat(&[turned, held])))
    }
}

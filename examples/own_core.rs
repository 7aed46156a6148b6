//! A memory core of your own, in plain burn ops: the minimal gated unit of Zhou et al., "Minimal
//! Gated Unit for Recurrent Neural Networks". Once it is registered, any agent can use it.
//!
//! This program is the `halflight` command with that core added:
//!
//! ```sh
//! cargo run --release --example own_core -- train --env t-maze --set agent.memory.kind=mgu
//! ```

use std::process::ExitCode;

use halflight::{
    Registry, Result,
    burn::{
        self,
        module::{Module, Param},
        tensor::{Tensor, activation::sigmoid},
    },
    nn::{self, Init, MemoryCore, Mlp, Sequences},
    within,
};
use serde::{Deserialize, Serialize};

/// The core's own keys in `[agent.memory]`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct MguConfig {
    /// Added to the gate at first. The lower it is, the longer the state lasts.
    gate_bias: f64,
}

impl Default for MguConfig {
    fn default() -> Self {
        Self { gate_bias: -1.0 }
    }
}

#[derive(Module, Debug)]
struct Mgu {
    /// The input's part of the gate and of the candidate.
    input: Mlp,
    gate: Param<Tensor<2>>,
    gate_bias: Param<Tensor<2>>,
    candidate: Param<Tensor<2>>,
}

impl MemoryCore for Mgu {
    type Config = MguConfig;

    fn validate(config: &MguConfig, _size: usize) -> Result<()> {
        within("agent.memory.gate_bias", config.gate_bias, -10.0..=10.0)
    }

    fn new(config: &MguConfig, inputs: usize, size: usize, init: &mut Init) -> Self {
        let [gate, candidate] = [(); 2].map(|()| init.uniform([size; 2], (size as f32).powf(-0.5)));
        let gate_bias = init.parameter(vec![config.gate_bias as f32; size], size);
        // No hidden layers, and weights of the usual size.
        Self { input: init.head(inputs, &[], 2 * size, 1.0), gate, gate_bias, candidate }
    }

    fn state_width(&self) -> usize {
        self.gate.dims()[0]
    }

    fn unroll(&self, x: Tensor<2>, steps: &Sequences, state: Tensor<2>) -> (Tensor<2>, Tensor<2>) {
        let (size, bias) = (self.state_width(), self.gate_bias.val());
        nn::scan(self.input.forward(x), steps, state, |x, h| {
            let [to_gate, to_candidate] = [0, size].map(|start| x.clone().narrow(1, start, size));
            let f = sigmoid(to_gate + h.clone().matmul(self.gate.val()) + bias.clone());
            let new = (to_candidate + (f.clone() * h.clone()).matmul(self.candidate.val())).tanh();
            let h = h.clone() + f * (new - h);
            // The step's output, and the next state.
            (h.clone(), h)
        })
    }
}

/// The built-in cores, and `mgu`.
pub fn registry() -> Registry {
    Registry::default().with_core::<Mgu>("mgu")
}

fn main() -> ExitCode {
    registry().run_command_line()
}

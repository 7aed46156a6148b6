//! The parts that neural agents are made of.
//!
//! [`Inputs`] turns observations into rows of numbers, an [`Encoder`] turns an episode's rows so far
//! into a summary `z`, and heads such as a [`QHead`] or an [`Actor`] read that. Every tensor is a
//! matrix with one row for each step. [`Sequences`] says which rows follow one another.
//!
//! Modules are kept without autodiff, so that acting builds no graph. [`Gradients::of`] tracks a
//! copy for the length of one update, and [`Adam`] applies the result:
//!
//! ```
//! use halflight::{burn::tensor::Device, losses, nn::*};
//!
//! let device = Device::flex();
//! let mut line = Init::new(0, Activation::Relu, &device).head(1, &[], 1, 1.0);
//! let mut adam = Adam::new("line", &line, 10.0);
//! let [x, y] = [[0.0, 1.0], [1.0, 3.0]].map(|of| column(of, &device));
//! for _ in 0..500 {
//!     let loss = |line: &Mlp| (losses::mean_squared_error(line.forward(x.clone()), y.clone()), ());
//!     let (gradients, ()) = Gradients::of(&line, loss);
//!     adam.step(&mut line, &gradients, 0.05)?;
//! }
//! assert!((values(&line.forward(column([2.0], &device)))[0] - 5.0).abs() < 0.01);
//! # Ok::<(), halflight::Error>(())
//! ```
//!
//! `examples/pqn.rs` makes an agent of these parts, and `examples/own_core.rs` adds a [`MemoryCore`].

mod actions;
mod autoencoder;
mod distribution;
mod encoder;
mod features;
mod gaussian;
mod gradients;
mod heads;
mod inputs;
pub(crate) mod language;
mod layers;
mod mask;
mod memory;
pub(crate) mod ops;
mod optimizer;
mod privileged;
mod shards;
mod tensor;
mod transfer;
mod vision;

pub use halflight_kernels::Sequences;

pub use self::{
    actions::ActionLayout,
    distribution::{Distribution, Draw},
    encoder::{Encoder, EncoderConfig, State},
    gaussian::Gaussian,
    gradients::Gradients,
    heads::{Actor, Critics, Expectation, QHead, epsilon_greedy},
    inputs::Inputs,
    layers::{Activation, Init, Mlp},
    mask::Mask,
    memory::{MemoryConfig, MemoryCore},
    ops::{layer_norm, plain::scan},
    optimizer::{Adam, polyak_update},
    tensor::{column, matrix, pick_columns, select_rows, values},
    vision::Convolutions,
};
pub(crate) use self::{
    actions::{best_allowed, random_action},
    autoencoder::{Autoencoder, AutoencoderConfig, Pretraining},
    encoder::state_values,
    features::Features,
    gaussian::normal_noise,
    inputs::symlog,
    memory::CoreKind,
    privileged::Privileged,
    shards::{Extent, Sharding},
    tensor::{equal_weights, filled, scalar},
    transfer::{download, host_matrix, upload},
    vision::{Tower, Vision},
};
pub use crate::onnx::Node as OnnxNode;

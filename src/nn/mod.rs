//! The parts that neural agents are made of.
//!
//! Every tensor is a matrix with one row for each step. Modules are kept without autodiff, so that
//! acting builds no graph; [`Gradients::of`] tracks a copy for the length of one update.

mod actions;
mod autoencoder;
mod distribution;
mod encoder;
mod features;
mod gaussian;
mod inputs;
pub(crate) mod language;
mod layers;
mod memory;
pub(crate) mod ops;
mod optimizer;
mod tensor;
mod vision;

pub(crate) use actions::{ActionLayout, best_allowed, random_action, random_allowed};
pub(crate) use autoencoder::{Autoencoder, AutoencoderConfig, Pretraining};
pub(crate) use distribution::Distribution;
pub(crate) use encoder::Encoder;
pub(crate) use features::Features;
pub(crate) use gaussian::{Gaussian, normal_noise};
pub(crate) use inputs::{Inputs, symlog};
pub(crate) use layers::{Activation, Init, Mlp};
pub(crate) use memory::{MemoryConfig, MemoryKind};
pub(crate) use optimizer::{Adam, Gradients, follow};
pub(crate) use tensor::{
    Matrix, column, matrix, pick_columns, scalar, select_rows, values, weighted_sum,
};
pub(crate) use vision::{Convolutions, Tower, Vision};

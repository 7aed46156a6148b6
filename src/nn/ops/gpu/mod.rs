//! The fused ops as CubeCL kernels, which `wgpu` and `cuda` share.
//!
//! A launch costs more than the arithmetic of most of these ops, so each takes as few as it can. All
//! compute in f32, and sum in an order that depends only on the shapes, and on whether the adapter is
//! a software one.

// CubeCL cannot translate these methods, nor the forms that clippy would have in their place.
#![allow(clippy::manual_div_ceil, clippy::too_many_arguments, clippy::needless_range_loop)]

mod adam;
mod convolution;
mod dense;
mod graph;
mod launch;
mod math;
mod ppo;
mod product;
mod recurrent;
mod rowwise;
mod scan;
mod sums;
#[cfg(test)]
mod tests;
mod upload;

pub(in crate::nn) use self::{
    adam::{adam_step, mix, norm},
    launch::holds,
    upload::upload,
};
pub(super) use self::{
    convolution::convolution,
    dense::dense,
    ppo::ppo_loss,
    recurrent::recurrent,
    rowwise::{entropy, join, log_softmax, rms_norm, row_dots, squared_error},
    scan::{lru, lru_factors, min_gru},
};

//! The arithmetic behind halflight's fused ops, on plain row-major `f32` slices.
//!
//! Each op has a forward function and a hand-written backward one. The instruction set is chosen at
//! run time ([`Isa`]), and large ops are split between threads ([`set_threads`]). Results depend on
//! the first, but never on the threads or on timing. Functions panic on slices whose lengths do not fit
//! their shapes.
//!
//! This crate is a part of halflight, and its items may change in any release.

mod activation;
pub mod adam;
pub mod attention;
pub mod convolution;
pub mod dense;
mod gemm;
mod isa;
mod lanes;
pub mod language;
mod math;
pub mod pairs;
pub mod parallel;
mod pool;
pub mod ppo;
pub mod recurrent;
pub mod rowwise;
pub mod scan;
mod sequences;
mod sparse;

pub use gemm::keep_packed;
pub use isa::Isa;
pub use pool::{seconds_shared, set_threads};
pub use sequences::{Sequences, Unrolled};

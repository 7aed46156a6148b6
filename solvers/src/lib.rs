//! Solvers, filters and hidden Markov models. Nothing here needs burn.
//!
//! The crate also holds the mathematics of halflight's tabular learners and online planners. Use
//! those by their `agent.kind`: their Rust items are hidden, and may change in any release.

pub mod filters;
pub mod hmm;
pub mod planning;
pub mod probe;
pub mod tabular;

#[doc(hidden)]
pub mod assay;
#[doc(hidden)]
pub mod belief_tree;
#[doc(hidden)]
pub mod dyna;
#[doc(hidden)]
pub mod factored;
#[doc(hidden)]
pub mod measuring;
#[doc(hidden)]
pub mod pilco;
#[doc(hidden)]
pub mod spectral;
#[doc(hidden)]
pub mod team;

mod dense;
mod epsilon;
mod linalg;
mod sum_tree;
mod tape;
mod threads;
mod uct;

pub use dense::Matrix;
pub use halflight_envs::table;
#[doc(hidden)]
pub use {epsilon::Epsilon, sum_tree::SumTree, threads::on_threads};

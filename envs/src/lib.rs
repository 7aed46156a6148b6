//! The tasks of halflight, and the two traits that connect them to everything else.
//!
//! An [`Env`] is one task. An [`EnvBatch`] steps several copies together and starts a new episode
//! in each as soon as the last one ends. A [`Policy`] maps a batch's [`Observations`] and its own
//! [`Memory`] to actions. Observations and actions are flat `f32` rows laid out by a [`Space`].

mod batch;
mod config;
pub mod dataset;
mod densities;
mod elements;
mod env;
mod error;
pub mod factored;
pub mod files;
mod gym;
mod image;
pub mod model;
mod policy;
mod registry;
pub mod rng;
mod space;
pub mod state;
mod tasks;
pub mod team;
pub mod text;
mod trials;
pub mod wrappers;

pub use batch::{Backend, EnvBatch, Episode, Observations, Transitions};
pub use config::EnvConfig;
pub use densities::DensityModel;
pub use env::{Benchmark, Env, EnvSpec, Picture, Step, View};
pub use error::{Error, Result, did_you_mean};
pub use image::ImageLayout;
pub use policy::{ActionChoice, Memory, Policy};
pub use registry::{TaskInfo, built_in_tasks};
pub use space::{BoxSpace, Space};
pub use tasks::distributions::GridSearch;
pub use trials::{Clock, Lineup, Move, Probes, Starts, Trials};

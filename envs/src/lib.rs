//! The tasks of halflight, and the two traits that connect them to everything else.
//!
//! An [`Env`] is one task. An [`EnvBatch`] steps several copies together and starts a new episode
//! in each as soon as the last one ends. A [`Policy`] maps a batch's [`Observations`] and its own
//! [`Memory`] to actions. Observations and actions are flat `f32` rows laid out by a [`Space`].
//!
//! ```
//! use halflight_envs::{Env, EnvBatch, EnvSpec, Result, Space, Step};
//!
//! /// Shows a coin, and pays for naming it.
//! struct Coin(f32);
//!
//! impl Env for Coin {
//!     fn spec(&self) -> EnvSpec {
//!         EnvSpec::new(Space::Discrete(2), Space::Discrete(2))
//!     }
//!
//!     fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
//!         self.0 = (seed % 2) as f32;
//!         observation[0] = self.0;
//!         Ok(())
//!     }
//!
//!     fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
//!         observation[0] = self.0;
//!         Ok(Step { reward: f64::from(action[0] == self.0), terminated: true, truncated: false })
//!     }
//! }
//!
//! let mut envs = EnvBatch::from_envs(vec![Box::new(Coin(0.0)), Box::new(Coin(0.0))], 7)?;
//! let actions = envs.observations().values.clone();
//! assert!(envs.step(&actions)?.finished.iter().all(|episode| episode.total_return == 1.0));
//! # Ok::<(), halflight_envs::Error>(())
//! ```

mod batch;
mod config;
pub mod dataset;
mod densities;
mod elements;
mod env;
mod error;
pub mod factored;
#[doc(hidden)]
pub mod files;
mod gym;
mod image;
mod memory;
pub mod model;
mod policy;
mod registry;
pub mod rng;
mod space;
pub mod state;
pub mod table;
mod tasks;
pub mod team;
#[doc(hidden)]
pub mod text;
mod trials;
pub mod wrappers;

use batch::Backend;
pub use batch::{EnvBatch, Episode, Observations, Transitions};
pub use config::EnvConfig;
pub use densities::DensityModel;
pub use env::{Benchmark, Env, EnvSpec, Picture, Step, View};
pub use error::{Error, Result};
#[doc(hidden)]
pub use error::{did_you_mean, near_miss};
pub use image::ImageLayout;
pub use memory::{HeldMemory, Memory};
pub use policy::{ActionChoice, Policy};
/// The version of rand whose traits [`rng::Rng`] implements.
pub use rand;
pub use registry::{TaskInfo, built_in_tasks};
pub use space::{BoxSpace, Space};
#[doc(hidden)]
pub use tasks::distributions::GridSearch;
pub use trials::{Clock, Lineup, Move, Probes, Starts, Trials};

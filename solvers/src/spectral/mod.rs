//! Spectral learning of POMDPs, after "Toward Learning POMDPs Beyond Full-Rank Actions and State
//! Observability" by Shaw, Manderson, Kessens and Roy (2026).
//!
//! A [`Record`] of random play gives a [`Hankel`] matrix, whose factors are a predictive state
//! representation. A change of basis then makes its numbers probabilities, as far as the states can
//! be told apart. The result is a [`LearnedModel`], on which a [`SpectralPolicy`] plans.
//!
//! ```
//! use halflight_envs::{EnvConfig, rng};
//! use halflight_solvers::spectral::{Hankel, LearnedModel, Operators, SpectralConfig};
//!
//! let (tiger, config) = (EnvConfig::new("tiger").spec()?.model.unwrap(), SpectralConfig::default());
//! let hankel = Hankel::exact(&Operators::of_model(&tiger, true)?, &config)?;
//! let learned = LearnedModel::from_hankel(&hankel, &config, &mut rng::seeded(0))?;
//! assert_eq!(learned.groups, [[0], [1]]);
//! # Ok::<(), halflight_envs::Error>(())
//! ```

mod config;
mod em;
mod export;
mod hankel;
mod model;
mod operators;
mod policy;
mod record;
mod recover;

pub use config::{ModelKind, Planner, SpectralConfig};
pub use hankel::Hankel;
pub use model::LearnedModel;
pub use operators::{Operators, Symbol};
pub use policy::SpectralPolicy;
pub use record::Record;

//! Filters for continuous states, after van Handel's lecture notes "Hidden Markov Models" (2008).
//!
//! [`Kalman`] is exact for a [`LinearGaussian`] model. A [`ParticleFilter`] needs only a
//! [`StateSpaceModel`]: a sampler of states and a density of observations. In both, the first
//! observation comes from the first state, before any transition.

mod kalman;
mod particle;

pub use kalman::{Kalman, LinearGaussian};
pub use particle::{ParticleFilter, Resampling, StateSpaceModel};

//! A continuous model whose densities can be evaluated, for planners whose reward is on beliefs.

use std::fmt::Debug;

use crate::rng::Rng;

/// The law of a task with real states and observations and Discrete actions. A task declares one as
/// [`EnvSpec::densities`](crate::EnvSpec::densities).
pub trait DensityModel: Debug + Send + Sync {
    /// The numbers in a state.
    fn state_width(&self) -> usize;

    /// Draws a first state, given the episode's first `observation`.
    fn start(&self, observation: &[f64], state: &mut [f64], rng: &mut Rng);

    /// Draws the state that follows `action`.
    fn transition(&self, state: &[f64], action: usize, next: &mut [f64], rng: &mut Rng);

    /// The log density of that draw.
    fn log_transition(&self, state: &[f64], action: usize, next: &[f64]) -> f64;

    /// Draws what is seen on arriving in `state`.
    fn observe(&self, state: &[f64], observation: &mut [f64], rng: &mut Rng);

    /// The log density of that draw.
    fn log_observation(&self, state: &[f64], observation: &[f64]) -> f64;

    /// The reward for arriving in `state` by `action`, without any term for the belief's entropy.
    fn reward(&self, action: usize, state: &[f64]) -> f64;
}

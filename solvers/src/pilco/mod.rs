//! PILCO with a filter, after "Data-Efficient Reinforcement Learning in Continuous State-Action
//! Gaussian-POMDPs" by McAllister and Rasmussen (2017).
//!
//! After each episode [`Pilco`] fits Gaussian processes to the noisy observations, forecasts the
//! whole loop of filter, policy and system as Gaussians, and descends that forecast's cost.

mod bfgs;
mod bumps;
mod config;
mod controller;
mod dynamics;
mod fitting;
mod forecast;
mod gaussian;
mod learner;
mod policy;
#[cfg(test)]
mod tests;

pub use config::{Cost, Forecast, PilcoConfig, Start};
pub use learner::{Pilco, Round};
pub use policy::PilcoPolicy;

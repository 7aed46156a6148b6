//! Online planning in [factored models](halflight_envs::factored).
//!
//! The method is SNAP, from "Sampling Networks and Aggregate Simulation for Online POMDP Planning" by
//! Cui and Khardon (2019). POMCP and DESPOT are its baselines.

mod aggregate;
mod ascent;
mod config;
mod despot;
mod particles;
mod policy;
#[cfg(test)]
mod tests;

pub use config::{FactoredConfig, FactoredPlanner};
pub use policy::FactoredPolicy;

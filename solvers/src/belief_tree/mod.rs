//! Online planning for rewards that count the entropy of the belief, after "Adaptive Information
//! Belief Space Planning" by Barenboim and Indelman (2022).
//!
//! The method is AI-FSSS. FSSS and PFT-DPW are its baselines. All need a task with a
//! [`DensityModel`](halflight_envs::DensityModel).

mod config;
mod entropy;
mod particles;
mod policy;
mod search;

pub use config::{BeliefConfig, BeliefPlanner};
pub use entropy::expected_entropy;
pub use policy::BeliefTreePolicy;
pub use search::Decision;

//! HMM-Q: a hidden-state model and a Q table over its states, learnt online from one stream.
//!
//! From Yoon, Lee and Hovakimyan, "Hidden Markov Model Estimation-Based Q-learning for Partially
//! Observable Markov Decision Process" (2019). Equation numbers are theirs. The reward counts as
//! evidence about the state, so the [`BeliefPolicy`] reads the previous reward.

mod config;
mod experience;
mod learner;
mod parameters;
mod policy;
mod tracker;
mod warm_up;

pub use config::{HmmQConfig, Start, Variant};
pub use experience::{Ending, Experience};
pub use learner::HmmQ;
pub use policy::BeliefPolicy;

//! Q-learning on a finite memory, and what it converges to.
//!
//! This is the tabular recurrent Q-learning of Seyedsalehi, Akbarzadeh, Sinha and Mahajan,
//! "Approximate information state based convergence analysis of recurrent Q-learning" (2023). The
//! memory is any update `z' = f(z, y, a)`, so one [`QLearner`] covers the last observation, a
//! window, a user's automaton and the true state. On a task with a model, [`Limit`] gives the
//! table that learning approaches (Theorem 2) and bounds the loss of its policy (Theorem 3).

mod bound;
pub(crate) mod config;
mod learner;
mod limit;
mod memory;
mod revealed;
pub(crate) mod spaces;

pub use bound::Bound;
pub use config::{Exploration, MemoryConfig, QConfig, StepSize};
pub use learner::QLearner;
pub use limit::Limit;
pub use memory::FiniteMemory;
pub use revealed::Revealed;

//! Q-learning on a finite memory, and what it converges to.
//!
//! This is the tabular recurrent Q-learning of Seyedsalehi, Akbarzadeh, Sinha and Mahajan,
//! "Approximate information state based convergence analysis of recurrent Q-learning" (2023). The
//! memory is any update `z' = f(z, y, a)`, so one learner covers the last observation, a
//! window and a user's automaton. On a task with a model, [`Limit`] gives the table that learning
//! approaches (Theorem 2) and bounds the loss of its policy (Theorem 3). So a memory can be judged
//! without training:
//!
//! ```
//! use halflight_envs::EnvConfig;
//! use halflight_solvers::tabular::{FiniteMemory, Limit, MemoryConfig};
//!
//! let tiger = EnvConfig::new("tiger").spec()?;
//! let memory = FiniteMemory::new(&MemoryConfig::FrameStack { window: 2 }, &tiger)?;
//! let limit = Limit::solve(tiger.model.as_ref().unwrap(), &memory, &[vec![0.8, 0.1, 0.1]], 0.95)?;
//!
//! let (blank, hear_left, listen, open_right) = (2, 0, 0, 2);
//! let heard_once = memory.next(memory.first(blank), hear_left, listen);
//! let heard_twice = memory.next(heard_once, hear_left, listen);
//! let [once, twice] = [heard_once, heard_twice].map(|memory| limit.values(memory).unwrap());
//! assert!(once[listen] > once[open_right] && twice[open_right] > once[open_right]);
//! # Ok::<(), halflight_envs::Error>(())
//! ```

mod bound;
pub(crate) mod config;
mod learner;
mod limit;
mod memory;
pub(crate) mod spaces;

pub use bound::Bound;
pub use config::MemoryConfig;
pub use limit::Limit;
pub use memory::FiniteMemory;
#[doc(hidden)]
pub use {config::QConfig, learner::QLearner};

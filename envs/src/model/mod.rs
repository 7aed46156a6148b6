//! Explicit tabular models: their tables, their files, and the tasks that they define.

mod builder;
mod built_in;
mod cassandra;
mod file;
mod format;
mod names;
mod notices;
mod oracle;
mod pomdp;
mod pomdpx;
mod simulator;
mod sparse;

pub use builder::PomdpBuilder;
pub(crate) use built_in::tasks;
pub(crate) use cassandra::{Token, Tokens, doubts_about_names};
pub use cassandra::{format_pomdp, parse_pomdp};
pub(crate) use file::file_task;
pub use file::load;
#[doc(hidden)]
pub use file::{is_model_path, self_contained};
pub use names::Names;
pub(crate) use notices::Notices;
#[doc(hidden)]
pub use oracle::{BeliefOracle, StateOracle};
pub use pomdp::{Outcome, Pomdp};
pub use pomdpx::parse_pomdpx;
pub use simulator::ModelEnv;
pub use sparse::{Distribution, Row};

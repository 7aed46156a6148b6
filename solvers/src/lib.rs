//! Filters, hidden Markov models, planners and tabular learners. Nothing here needs burn.

mod dense;
pub mod filters;
pub mod hmm;
pub mod planning;
pub mod probe;
pub mod table;
pub mod tabular;
mod threads;

pub use dense::Matrix;
pub use threads::on_threads;

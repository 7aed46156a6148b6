//! Filters, hidden Markov models, planners and tabular learners. Nothing here needs burn.

mod dense;
pub mod filters;
pub mod hmm;
pub mod planning;
pub mod table;
pub mod tabular;

pub use dense::Matrix;

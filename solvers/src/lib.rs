//! Filters, hidden Markov models, planners, tabular learners and model learning. Nothing here needs burn.

pub mod assay;
pub mod belief_tree;
mod dense;
pub mod dyna;
pub mod factored;
pub mod filters;
pub mod hmm;
pub mod measuring;
pub mod pilco;
pub mod planning;
pub mod probe;
pub mod spectral;
mod sum_tree;
pub mod table;
pub mod tabular;
mod tape;
pub mod team;
mod threads;
mod uct;

pub use dense::Matrix;
pub use sum_tree::SumTree;
pub use threads::on_threads;

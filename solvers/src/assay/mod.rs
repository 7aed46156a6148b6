//! Which tests to run next on a candidate, from a table of past cases, after "Case-Guided Sequential
//! Assay Planning in Drug Discovery" by Chen, Bima, Wu, Ritter, Yang and Yu (2025).
//!
//! ```
//! use halflight_solvers::{assay::{Casebook, Study, example}, table::Table};
//!
//! let (mut study, cases) = (Study::parse(example::STUDY)?, example::cases(220, 0));
//! (study.trees, study.iterations) = (5, 500);
//! let book = Casebook::read(study, &Table::parse(&cases, "cases", &Default::default())?)?;
//! let candidate = book.candidate(&[("pgp_predicted", 1.5), ("bcrp_predicted", 2.0)])?;
//! assert_eq!(book.recommend(&candidate).votes.iter().map(|vote| vote.trees).sum::<usize>(), 5);
//! # Ok::<(), halflight_envs::Error>(())
//! ```

mod backtest;
mod casebook;
pub mod example;
mod planner;
mod study;
mod subsets;

pub use backtest::{Backtest, Replay};
pub use casebook::{Candidate, Casebook, Outlook};
pub use planner::{FrontPoint, Recommendation, Vote};
pub use study::{Column, Price, Rule, Study, Target};
pub use subsets::plan_by_variance;

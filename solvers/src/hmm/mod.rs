//! Hidden Markov models, after van Handel's lecture notes "Hidden Markov Models" (2008).
//!
//! Given an [`Hmm`] and a [`Sequence`], find where the hidden state is ([`Hmm::filter`], or
//! [`Filter`] one step at a time), was ([`Hmm::smooth`], [`Hmm::viterbi`]) and will be
//! ([`Hmm::predict`]). Given sequences alone, [`fit`] a model and [`select_order`]. [`Series`]
//! reads sequences from a CSV file, and [`ModelFile`] saves a model.
//!
//! The first observation comes from the first state, before any transition.
//!
//! ```
//! use halflight_solvers::hmm::{Family, FitConfig, Sequence, fit};
//!
//! let series = Sequence::new(1, vec![0.1, -0.2, 0.0, 5.1, 4.8, f64::NAN, 5.0, 0.2])?;
//! let family = [Family::Gaussian { columns: 1 }];
//! let fitted = fit(std::slice::from_ref(&series), &family, 2, &FitConfig::default())?;
//! assert_eq!(fitted.model.viterbi(&series)?.states, [0, 0, 0, 1, 1, 1, 1, 0]);
//! # Ok::<(), halflight_envs::Error>(())
//! ```
//!
//! From a CSV file to its likeliest states and a saved model:
//!
//! ```no_run
//! use halflight_solvers::{hmm::*, table::*};
//!
//! let table = Table::read("flow.csv".as_ref(), &TableOptions::default())?;
//! let series = Series::new(&table, &SeriesOptions::default())?;
//! let fitted = fit(&series.sequences, &series.families, 3, &FitConfig::default())?;
//! series.decode(&fitted.model, Decoder::Viterbi)?.write(std::io::stdout())?;
//! std::fs::write("flow.json", ModelFile::new(fitted.model, series.columns)?.to_json())?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod csv;
mod describe;
mod emission;
mod file;
mod filter;
mod fit;
mod infer;
mod model;
mod pass;
#[doc(hidden)]
pub mod q;
mod sequence;

pub use csv::{
    Decoded, DecodedRow, Decoder, EmissionKind, RowOrder, Series, SeriesOptions, Timeline,
};
pub use emission::{Emission, Family};
pub use file::{Column, ModelFile};
pub use filter::Filter;
pub use fit::{Fit, FitConfig, OrderSelection, fit, refine, select_order};
pub use infer::{Counts, Marginals, Path};
pub use model::{Hmm, MAX_STATES};
pub use sequence::Sequence;

//! Hidden Markov models, filters, CSV files and tabular learners, against enumeration, closed
//! forms and the papers' examples.

#[macro_use]
#[path = "../common/mod.rs"]
mod common;

mod files;
mod filters;
mod fitting;
mod hmm_q;
mod inference;
mod table;
mod tabular;
mod tasks;

use halflight_envs::Result;
use halflight_solvers::Matrix;

fn matrix<const N: usize>(rows: &[[f64; N]]) -> Matrix {
    rows.iter().map(|row| row.to_vec()).collect()
}

/// The largest difference between two lists; NaN if either holds one.
fn distance(found: &[f64], expected: &[f64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    found.iter().zip(expected).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap_or(0.0)
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert!(distance(found, expected) <= tolerance, "found {found:?}, expected {expected:?}");
}

#[track_caller]
fn assert_refused<T>(result: Result<T>, parts: &[&str]) {
    let Err(halflight_envs::Error::Input(message)) = result else {
        panic!("expected an input error with {parts:?}");
    };
    assert!(parts.iter().all(|part| message.contains(part)), "{message:?} lacks one of {parts:?}");
}

//! The EM baseline. Its emissions depend on the action, which those of an [`Hmm`](crate::hmm::Hmm) cannot.

use halflight_envs::rng::Rng;
use nalgebra::DMatrix;
use rand::RngExt;

use super::{Operators, Record, record::Pair};
use crate::dense::{dot, normalise};

const RESTARTS: usize = 3;
const PASSES: usize = 100;
/// The gain in log-likelihood per step at which a start has converged.
const TOLERANCE: f64 = 1e-7;
/// Keeps every step possible.
const LEAST_COUNT: f64 = 1e-9;

/// The likeliest of a few local optima with `states` states.
pub(super) fn fit(record: &Record, states: usize, rng: &mut Rng) -> Operators {
    let mut climb = || {
        let mut guess = || DMatrix::from_fn(states, states, |_, _| rng.random::<f64>().powi(2));
        let mut of_action = || (0..record.symbols.len()).map(|_| guess()).collect();
        let mut counts: Vec<Vec<_>> = (0..record.actions).map(|_| of_action()).collect();
        let mut score = f64::NEG_INFINITY;
        for _ in 0..PASSES {
            let (model, before) = (maximise(record, &counts), score);
            counts.iter_mut().flatten().for_each(|count| count.fill(LEAST_COUNT));
            score = record.runs.iter().map(|run| expect(&model, run, &mut counts)).sum();
            if score - before < TOLERANCE * record.steps() as f64 {
                break;
            }
        }
        (score, maximise(record, &counts))
    };
    let first = climb();
    (1..RESTARTS)
        .map(|_| climb())
        .fold(first, |best, other| if other.0 > best.0 { other } else { best })
        .1
}

/// O and T from the expected counts of `[action][symbol][state, next]`.
fn maximise(record: &Record, counts: &[Vec<DMatrix<f64>>]) -> Operators {
    let moves: Vec<DMatrix<f64>> = counts.iter().map(|of| of.iter().sum()).collect();
    Operators::new(moves[0].nrows(), record.actions, record.symbols.clone(), |a, y, state, next| {
        counts[a][y].row(state).sum() * moves[a][(state, next)] / moves[a].row(state).sum().powi(2)
    })
}

/// Adds the expected counts of one run, and returns its log-likelihood.
fn expect(model: &Operators, run: &[Pair], counts: &mut [Vec<DMatrix<f64>>]) -> f64 {
    let states = model.states();
    // Each column holds the chances of arriving in one state.
    let columns = |(a, y): Pair| model.steps[a as usize][y as usize].as_slice().chunks(states);
    let (mut filtered, mut scales) = (model.start.as_slice().to_vec(), Vec::new());
    for (time, &pair) in run.iter().enumerate() {
        for column in columns(pair) {
            filtered.push(dot(&filtered[time * states..][..states], column));
        }
        scales.push(normalise(&mut filtered[(time + 1) * states..]));
    }
    let (mut later, mut earlier) = (vec![1.0; states], vec![0.0; states]);
    for (time, &pair) in run.iter().enumerate().rev() {
        let counted = counts[pair.0 as usize][pair.1 as usize].as_mut_slice().chunks_mut(states);
        earlier.fill(0.0);
        for ((column, counted), weight) in columns(pair).zip(counted).zip(&later) {
            for state in 0..states {
                let onward = column[state] * weight / scales[time];
                counted[state] += filtered[time * states + state] * onward;
                earlier[state] += onward;
            }
        }
        std::mem::swap(&mut later, &mut earlier);
    }
    scales.iter().map(|scale| scale.ln()).sum()
}

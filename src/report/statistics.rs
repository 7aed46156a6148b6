//! The statistics of Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical
//! Precipice". A *stratum* is the scores of one method's runs on one task.

use halflight_envs::rng::{self, Rng};
use rand::RngExt;
use serde::Serialize;

/// A value with its 95% interval. There is none if any stratum has a single run, because nothing
/// then shows how its runs vary.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Estimate {
    pub(super) value: f64,
    low: Option<f64>,
    high: Option<f64>,
}

impl Estimate {
    pub(super) fn interval(&self) -> Option<[f64; 2]> {
        Some([self.low?, self.high?])
    }
}

/// The mean without the lowest and the highest quarter, each rounded down.
fn interquartile_mean(strata: &[Vec<f64>]) -> f64 {
    let mut scores = strata.concat();
    scores.sort_unstable_by(f64::total_cmp);
    let middle = &scores[scores.len() / 4..scores.len() - scores.len() / 4];
    middle.iter().sum::<f64>() / middle.len() as f64
}

/// The chance that a run of `ours` beats one of `theirs`. A tie counts half.
fn wins(ours: &[f64], theirs: &[f64]) -> f64 {
    let halves = |our: &f64| -> usize {
        theirs.iter().map(|their| usize::from(our > their) + usize::from(our >= their)).sum()
    };
    ours.iter().map(halves).sum::<usize>() as f64 / (2 * ours.len() * theirs.len()) as f64
}

/// The percentile bootstrap, which redraws the runs within each of `strata`.
fn bootstrap(strata: &[Vec<f64>], draws: usize, of: impl Fn(&[Vec<f64>]) -> f64) -> Estimate {
    let value = of(strata);
    if strata.iter().any(|scores| scores.len() < 2) {
        return Estimate { value, low: None, high: None };
    }
    let (mut rng, mut drawn): (Rng, _) = (rng::seeded(0), strata.to_vec());
    let redraw = |_| {
        for (drawn, scores) in drawn.iter_mut().zip(strata) {
            drawn.fill_with(|| scores[rng.random_range(0..scores.len())]);
        }
        of(&drawn)
    };
    let mut values: Vec<_> = (0..draws).map(redraw).collect();
    values.sort_unstable_by(f64::total_cmp);
    Estimate { value, low: Some(values[draws / 40]), high: Some(values[draws - 1 - draws / 40]) }
}

/// The interquartile mean over all runs of `strata`, none of which is empty.
pub(super) fn score(strata: &[Vec<f64>], draws: usize) -> Estimate {
    bootstrap(strata, draws, interquartile_mean)
}

/// The probability of improvement of `ours` over `theirs`, as a mean over their tasks.
pub(super) fn improvement(ours: &[Vec<f64>], theirs: &[Vec<f64>], draws: usize) -> Estimate {
    bootstrap(&[ours, theirs].concat(), draws, |both| {
        let (ours, theirs) = both.split_at(ours.len());
        ours.iter().zip(theirs).map(|(a, b)| wins(a, b)).sum::<f64>() / ours.len() as f64
    })
}

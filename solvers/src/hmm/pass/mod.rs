//! The forward and backward passes over a whole sequence.
//!
//! The scaled recursions run first. They hold probabilities as plain numbers, which is exact
//! unless some state becomes very unlikely and cannot be re-entered from a likely one. The forward
//! pass notices that, and the sequence is then done again in logarithms.

mod density;
mod joint;
mod lanes;
mod scaled;

use halflight_envs::Result;

pub(super) use density::{Densities, HALF_LN_TAU, estimate_law};
use lanes::{Block, LANES, flat, flat_mut};
use scaled::Scaled;

use super::{Filter, Hmm, Sequence, filter};
use crate::dense::{Matrix, add_scaled};

/// How much of the work a caller needs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    Filter,
    Smooth,
    /// Smooth, and add to the emissions' sums for EM.
    Expect,
}

/// The tables that grow with a sequence, kept between passes. Both are `[steps][blocks]`.
#[derive(Default)]
pub(super) struct Workspace {
    /// The filtered laws, which the backward pass turns into the smoothed ones.
    laws: Vec<Block>,
    /// The reciprocals of the predicted laws, with 0 for 0.
    reciprocals: Vec<Block>,
}

/// One model, ready for passes over sequences, and the sums of those passes.
pub(super) struct Pass<'a> {
    model: &'a Hmm,
    scaled: Scaled,
    pub densities: Densities,
    /// The transition counts of the sequences that were done in logarithms.
    slow_counts: Vec<Matrix>,
}

impl Workspace {
    /// The law of each step, as the last pass left it.
    pub fn laws(&self, states: usize) -> impl Iterator<Item = &[f64]> {
        self.laws.chunks(states.div_ceil(LANES)).map(move |row| &flat(row)[..states])
    }
}

impl<'a> Pass<'a> {
    pub fn new(model: &'a Hmm) -> Self {
        let zeros = vec![vec![0.0; model.states()]; model.states()];
        Self {
            model,
            scaled: Scaled::new(model),
            densities: Densities::new(model),
            slow_counts: vec![zeros; model.transitions.len()],
        }
    }

    /// Runs over a sequence that fits the model, and returns its log-likelihood.
    pub fn run(&mut self, sequence: &Sequence, goal: Goal, space: &mut Workspace) -> Result<f64> {
        let blocks = self.model.states().div_ceil(LANES);
        space.laws.resize(sequence.steps() * blocks, Block::ZERO);
        space.reciprocals.resize(space.laws.len(), Block::ZERO);
        if let Some(total) = self.scaled.run(&mut self.densities, sequence, goal, space) {
            return Ok(total);
        }
        let total = self.run_in_logarithms(sequence, goal, flat_mut(&mut space.laws))?;
        if goal == Goal::Expect {
            self.densities.accumulate(sequence, blocks, &space.laws);
        }
        Ok(total)
    }

    fn run_in_logarithms(&mut self, of: &Sequence, goal: Goal, laws: &mut [f64]) -> Result<f64> {
        let (states, width) = (self.model.states(), laws.len() / of.steps());
        let mut filter = Filter::new(self.model);
        for (step, row) in laws.chunks_mut(width).enumerate() {
            filter.advance(of, step)?;
            row.fill(f64::NEG_INFINITY);
            row[..states].copy_from_slice(filter.log_belief());
        }
        let filtered = if goal == Goal::Filter { 0 } else { laws.len() - width };
        laws[filtered..].iter_mut().for_each(|value| *value = value.exp());
        for step in (0..filtered / width).rev() {
            let (law, next) = laws[step * width..].split_at_mut(width);
            let pairs = filter::pair_marginal(filter.log_transition(of.action(step)), law, next);
            law.fill(0.0);
            let counts = &mut self.slow_counts[self.model.matrix_of(of.action(step))];
            for ((mass, counts), pairs) in law.iter_mut().zip(counts).zip(&pairs) {
                *mass = pairs.iter().sum();
                add_scaled(counts, 1.0, pairs);
            }
        }
        Ok(filter.log_likelihood())
    }

    /// The expected transitions in all smoothed sequences, `[matrices][from][to]`.
    pub fn counts(&self) -> Vec<Matrix> {
        let mut counts = self.slow_counts.clone();
        self.scaled.add_counts(self.model, &mut counts);
        counts
    }
}

//! What a model says about the hidden states of a sequence.

use halflight_envs::Result;

use super::{
    Filter, Hmm, Sequence,
    filter::{add, backward_kernel, impossible, pair_marginal},
    model::check_cells,
    pass::{Densities, Goal, Pass, Workspace},
};
use crate::dense::{Matrix, add_scaled, argmax, max, propagate};

/// The law of the hidden state at each step.
#[derive(Clone, Debug, PartialEq)]
pub struct Marginals {
    /// The log-likelihood of the sequence.
    pub log_likelihood: f64,
    states: usize,
    laws: Vec<f64>,
}

impl Marginals {
    /// The law at one step.
    pub fn at(&self, step: usize) -> &[f64] {
        &self.laws[step * self.states..][..self.states]
    }

    /// The law at each step.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[f64]> {
        self.laws.chunks(self.states)
    }

    /// The likeliest state of each step. Together they need not be a possible path.
    pub fn likeliest(&self) -> Vec<usize> {
        self.iter().map(argmax).collect()
    }
}

/// The likeliest path of hidden states.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Path {
    /// The state at each step.
    pub states: Vec<usize>,
    /// The log density of the path and the observations together.
    pub log_probability: f64,
}

/// How often each transition is expected to have been taken.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Counts {
    /// `[matrices][from][to]`, shaped as the model's transitions.
    pub transitions: Vec<Matrix>,
}

impl Counts {
    /// The expected number of steps spent in each state, the last step left out.
    pub fn occupation(&self) -> Vec<f64> {
        let leaving = |state: usize| self.transitions.iter().flat_map(|m| &m[state]).sum();
        (0..self.transitions[0].len()).map(leaving).collect()
    }
}

impl Hmm {
    /// The log density of `sequence`.
    pub fn log_likelihood(&self, sequence: &Sequence) -> Result<f64> {
        self.check(sequence)?;
        Pass::new(self).run(sequence, Goal::Filter, &mut Workspace::default())
    }

    /// The law of each state given the observations up to it.
    pub fn filter(&self, sequence: &Sequence) -> Result<Marginals> {
        self.marginals(sequence, Goal::Filter)
    }

    /// The law of each state given the whole sequence.
    pub fn smooth(&self, sequence: &Sequence) -> Result<Marginals> {
        self.marginals(sequence, Goal::Smooth)
    }

    fn marginals(&self, sequence: &Sequence, goal: Goal) -> Result<Marginals> {
        self.check(sequence)?;
        let (states, mut space) = (self.states(), Workspace::default());
        let log_likelihood = Pass::new(self).run(sequence, goal, &mut space)?;
        let mut laws = Vec::with_capacity(sequence.steps() * states);
        space.laws(states).for_each(|law| laws.extend_from_slice(law));
        Ok(Marginals { log_likelihood, states, laws })
    }

    /// `[steps - 1][from][to]`: the law of each state and the next, given the whole sequence.
    pub fn pair_marginals(&self, sequence: &Sequence) -> Result<Vec<Matrix>> {
        check_cells(sequence.steps(), self.states() * (self.states() + 3))?;
        let (smoothed, mut filter) = (self.smooth(sequence)?, Filter::new(self));
        let pair = |step| {
            filter.advance(sequence, step)?;
            let log_transition = filter.log_transition(sequence.action(step));
            Ok(pair_marginal(log_transition, filter.log_belief(), smoothed.at(step + 1)))
        };
        (0..sequence.steps() - 1).map(pair).collect()
    }

    /// The expected transition counts, from the smoother.
    pub fn counts(&self, sequence: &Sequence) -> Result<Counts> {
        self.check(sequence)?;
        let mut pass = Pass::new(self);
        pass.run(sequence, Goal::Smooth, &mut Workspace::default())?;
        Ok(Counts { transitions: pass.counts() })
    }

    /// The same counts from a forward pass alone (Theorem 3.3). Memory does not grow with the
    /// sequence, but a step costs `states⁴`.
    pub fn counts_forward_only(&self, sequence: &Sequence) -> Result<Counts> {
        let (states, cells) = (self.states(), self.states() * self.states());
        check_cells(2 * states, self.transitions.len() * cells)?;
        super::model::check_sequence(&self.families(), self.actions(), sequence)?;
        // `given[x]` holds every count's expectation if the current state is x. That is the
        // theorem's vector divided by the filter, which cannot underflow.
        let mut given = vec![vec![0.0; self.transitions.len() * cells]; states];
        let mut filter = Filter::new(self);
        filter.advance(sequence, 0)?;
        for step in 1..sequence.steps() {
            let action = sequence.action(step - 1);
            let kernel = backward_kernel(filter.log_transition(action), filter.log_belief());
            given = kernel.iter().map(|before| propagate(before, &given)).collect();
            for (to, (counts, before)) in given.iter_mut().zip(&kernel).enumerate() {
                let column = counts[self.matrix_of(action) * cells + to..].iter_mut();
                column.step_by(states).zip(before).for_each(|(count, mass)| *count += mass);
            }
            filter.advance(sequence, step)?;
        }
        let mut totals = vec![0.0; given[0].len()];
        given.iter().zip(filter.belief()).for_each(|(row, p)| add_scaled(&mut totals, p, row));
        let matrix = |cells: &[f64]| cells.chunks(states).map(<[f64]>::to_vec).collect();
        Ok(Counts { transitions: totals.chunks(cells).map(matrix).collect() })
    }

    /// The likeliest whole path (Algorithm 3.4). Ties go to the lower state.
    pub fn viterbi(&self, sequence: &Sequence) -> Result<Path> {
        self.check(sequence)?;
        let (states, logs, mut densities) =
            (self.states(), Filter::new(self), Densities::new(self));
        let (mut scores, mut terms) = (logs.log_belief().to_vec(), vec![0.0; states]);
        let mut pointers: Vec<u16> = Vec::with_capacity(sequence.steps() * states);
        for step in 0..sequence.steps() {
            let mut next = densities.of_step(sequence, step);
            next.truncate(states);
            for (state, score) in next.iter_mut().enumerate() {
                if step == 0 {
                    *score += scores[state];
                    continue;
                }
                add(&scores, &logs.log_transition(sequence.action(step - 1))[state], &mut terms);
                let best = argmax(&terms);
                pointers.push(best as u16);
                *score += terms[best];
            }
            if !max(&next).is_finite() {
                return Err(impossible(sequence.place(step)));
            }
            scores = next;
        }
        let mut path = vec![argmax(&scores)];
        for row in pointers.chunks(states).rev() {
            path.push(row[path[path.len() - 1]].into());
        }
        path.reverse();
        Ok(Path { states: path, log_probability: max(&scores) })
    }
}

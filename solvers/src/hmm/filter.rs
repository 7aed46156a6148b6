//! The filter one step at a time, in logarithms, so that no state is ever lost to underflow.

use halflight_envs::{Error, Result};

use super::{Hmm, Sequence, emission::check_row, model::check_action, pass::Densities};
use crate::{
    dense::{Matrix, max, softmax},
    linalg::transpose,
};

/// Tracks the law of the hidden state as observations arrive.
#[derive(Clone, Debug)]
pub struct Filter<'a> {
    model: &'a Hmm,
    densities: Densities,
    /// `[matrices][to][from]`.
    log_transitions: Vec<Matrix>,
    log_belief: Vec<f64>,
    /// The action of the last step; `None` before the first.
    action: Option<usize>,
    steps: usize,
    log_likelihood: f64,
}

impl<'a> Filter<'a> {
    /// A filter that has seen nothing.
    pub fn new(model: &'a Hmm) -> Self {
        let logs = |row: &Vec<f64>| row.iter().map(|p| p.ln()).collect();
        let log_columns = |matrix: &Matrix| transpose(matrix).iter().map(logs).collect();
        Self {
            model,
            densities: Densities::new(model),
            log_transitions: model.transitions.iter().map(log_columns).collect(),
            log_belief: logs(&model.start),
            action: None,
            steps: 0,
            log_likelihood: 0.0,
        }
    }

    /// Takes in one step's values and the action taken at it (0 for an ordinary HMM). Returns
    /// their log density given the past. After an error the filter is unchanged.
    pub fn update(&mut self, values: &[f64], action: usize) -> Result<f64> {
        let at_step = |error: Error| error.at(format!("step {}", self.steps));
        check_row(&self.model.families(), values).map_err(at_step)?;
        check_action(action, self.model.actions()).map_err(at_step)?;
        let step = Sequence::new(values.len(), values.to_vec())?.with_actions(vec![action])?;
        self.absorb(&step, 0).ok_or_else(|| impossible(format!("step {}", self.steps)))
    }

    /// The law of the state at the last step; before any, that of the first state.
    pub fn belief(&self) -> Vec<f64> {
        self.log_belief.iter().map(|log| log.exp()).collect()
    }

    /// The log-likelihood of all steps so far.
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    /// Takes in one step of a sequence that fits the model.
    pub(super) fn advance(&mut self, sequence: &Sequence, step: usize) -> Result<f64> {
        self.absorb(sequence, step).ok_or_else(|| impossible(sequence.place(step)))
    }

    fn absorb(&mut self, sequence: &Sequence, step: usize) -> Option<f64> {
        let mut joint = self.densities.of_step(sequence, step);
        joint.truncate(self.model.states());
        let mut terms = self.log_belief.clone();
        for (state, log) in joint.iter_mut().enumerate() {
            *log += match self.action {
                None => self.log_belief[state],
                Some(action) => {
                    add(&self.log_belief, &self.log_transition(action)[state], &mut terms);
                    log_sum(&terms)
                }
            };
        }
        let log_density = Some(log_sum(&joint)).filter(|log| log.is_finite())?;
        joint.iter_mut().for_each(|log| *log -= log_density);
        self.log_belief = joint;
        self.action = Some(sequence.action(step));
        self.steps += 1;
        self.log_likelihood += log_density;
        Some(log_density)
    }

    pub(super) fn log_belief(&self) -> &[f64] {
        &self.log_belief
    }

    /// `[to][from]`.
    pub(super) fn log_transition(&self, action: usize) -> &Matrix {
        &self.log_transitions[self.model.matrix_of(action)]
    }
}

pub(super) fn impossible(place: String) -> Error {
    Error::input(format!(
        "{place}: the observation is impossible: no state that the model can be in produces it"
    ))
}

pub(super) fn add(left: &[f64], right: &[f64], sums: &mut [f64]) {
    sums.iter_mut().zip(left).zip(right).for_each(|((sum, a), b)| *sum = a + b);
}

fn log_sum(logs: &[f64]) -> f64 {
    let peak = max(logs);
    // Terms too small to change the sum are skipped, and so are all if the peak is -inf.
    let terms = logs.iter().filter(|&&log| log - peak > -50.0).map(|log| (log - peak).exp());
    peak + terms.sum::<f64>().ln()
}

/// `[to][from]`: the law of a step's state given the next state and the observations so far.
/// The row of a state that cannot follow is zeros.
pub(super) fn backward_kernel(log_transition: &Matrix, log_belief: &[f64]) -> Matrix {
    let given = |column: &Vec<f64>| {
        let mut law = column.clone();
        add(log_belief, column, &mut law);
        if softmax(&mut law) == f64::NEG_INFINITY {
            law.fill(0.0);
        }
        law
    };
    log_transition.iter().map(given).collect()
}

/// `[from][to]`: the joint law of two neighbouring states, from the first's filtered law and the
/// second's smoothed one.
pub(super) fn pair_marginal(log_transition: &Matrix, log_belief: &[f64], next: &[f64]) -> Matrix {
    let mut pairs = backward_kernel(log_transition, log_belief);
    for (column, mass) in pairs.iter_mut().zip(next) {
        column.iter_mut().for_each(|pair| *pair *= mass);
    }
    transpose(&pairs)
}

//! The linear maps that carry a vector back through one action and observation (Eq. 2).

use std::collections::BTreeMap;

use halflight_envs::model::Pomdp;

use crate::planning::budget::{Budget, Limited};

/// A term and its state in `support`, with room for both lists to grow.
const TERM_BYTES: usize = 40;

#[derive(Default)]
pub struct Projection {
    /// The states from which the observation can follow, in increasing order. A projected vector
    /// has a value for each, then one zero that stands for all other states.
    pub support: Vec<u32>,
    /// A position in `support`, a next state, and `γ T O`.
    terms: Vec<(u32, u32, f64)>,
}

impl Projection {
    /// For each action, the projections of the observations that it can give.
    pub fn all(model: &Pomdp, budget: &mut Budget) -> Limited<Vec<Vec<Self>>> {
        let mut bytes = 0;
        let mut of_action = |action| {
            let mut projections = BTreeMap::<usize, Self>::new();
            for state in 0..model.states() {
                for (outcome, chance) in model.outcomes(action, state) {
                    let Self { support, terms } =
                        projections.entry(outcome.observation).or_default();
                    if support.last() != Some(&(state as u32)) {
                        support.push(state as u32);
                    }
                    let position = support.len() as u32 - 1;
                    terms.push((position, outcome.state as u32, model.discount() * chance));
                    bytes += TERM_BYTES;
                    budget.spend(30)?;
                }
                budget.hold(bytes)?;
            }
            Ok(projections.into_values().collect())
        };
        (0..model.actions()).map(&mut of_action).collect()
    }

    pub fn width(&self) -> usize {
        self.support.len() + 1
    }

    pub fn bytes(&self) -> usize {
        TERM_BYTES * self.terms.len()
    }

    pub fn work(&self) -> usize {
        10 + 2 * self.terms.len()
    }

    /// Appends the projection of `vector` to `projected`.
    pub fn project(&self, vector: &[f64], projected: &mut Vec<f64>) {
        let start = projected.len();
        projected.resize(start + self.width(), 0.0);
        for &(position, next, weight) in &self.terms {
            projected[start + position as usize] += weight * vector[next as usize];
        }
    }

    /// Adds the projection of `vector` to `sum`, which has a value for every state.
    pub fn add_to(&self, vector: &[f64], sum: &mut [f64]) {
        for &(position, next, weight) in &self.terms {
            sum[self.support[position as usize] as usize] += weight * vector[next as usize];
        }
    }
}

//! The frozen policy (Equations 19 and 20).

use halflight_envs::{ActionChoice, EnvSpec, Memory, Observations, Policy, Result, rng::Rng};
use serde::{Deserialize, Serialize};

use super::parameters::emissions_of;
use crate::{
    dense::{Matrix, check_finite, check_law, check_rows, normalise, propagate, require, softmax},
    hmm::Hmm,
    tabular::spaces::{Symbols, action_count, best_action},
};

/// Takes the action of greatest belief-weighted value.
///
/// Its memory is the belief on which it last acted. The reward of that action is folded in at the
/// next step, once it has been seen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BeliefPolicy {
    symbols: Symbols,
    start: Vec<f64>,
    /// `[actions][from][to]`.
    transitions: Vec<Matrix>,
    /// `[states][observations]`.
    observations: Matrix,
    /// `[actions][states]`.
    rewards: Matrix,
    sigma: f64,
    /// `[states][actions]`.
    values: Matrix,
}

impl BeliefPolicy {
    /// A policy from a model that emits a symbol and a reward, and `values[state][action]`.
    pub fn new(model: &Hmm, values: Matrix, spec: &EnvSpec) -> Result<Self> {
        let (symbols, actions) = (Symbols::new(&spec.observations)?, action_count(spec)?);
        let (observations, rewards, _) = emissions_of(model)?;
        let fits = (observations[0].len(), rewards.len()) == (symbols.count(), actions);
        require(fits, "model", "made for the task's observations and actions")?;
        check_rows("values", &values, model.states(), |row| check_finite(row, actions))?;
        Ok(Self::unchecked(model, values, symbols))
    }

    pub(super) fn unchecked(model: &Hmm, values: Matrix, symbols: Symbols) -> Self {
        let (observations, rewards, sigma) =
            emissions_of(model).expect("the model emits a symbol and a reward");
        let transitions = (0..rewards.len()).map(|action| model.transition(action).clone());
        Self {
            symbols,
            start: model.start().to_vec(),
            transitions: transitions.collect(),
            observations: observations.clone(),
            rewards: rewards.clone(),
            sigma,
            values,
        }
    }

    /// Hands each table to `visit`, by name and flat, to be saved or overwritten. The result must be
    /// a valid model again.
    pub fn visit_tables(
        &mut self,
        mut visit: impl FnMut(&str, &mut [f64]) -> Result<()>,
    ) -> Result<()> {
        let tables: [(&str, Vec<&mut Vec<f64>>, bool); 5] = [
            ("start", vec![&mut self.start], true),
            ("transitions", self.transitions.iter_mut().flatten().collect(), true),
            ("observations", self.observations.iter_mut().collect(), true),
            ("rewards", self.rewards.iter_mut().collect(), false),
            ("q", self.values.iter_mut().collect(), false),
        ];
        for (name, rows, are_laws) in tables {
            let mut flat: Vec<f64> = rows.iter().flat_map(|row| row.iter().copied()).collect();
            visit(name, &mut flat)?;
            let (width, check) = (rows[0].len(), if are_laws { check_law } else { check_finite });
            for (index, (row, values)) in rows.into_iter().zip(flat.chunks(width)).enumerate() {
                check(values, width).map_err(|error| error.at(format!("{name}[{index}]")))?;
                row.copy_from_slice(values);
            }
        }
        visit("sigma", std::slice::from_mut(&mut self.sigma))?;
        require(self.sigma > 0.0, "sigma", "above 0")
    }

    /// Equation 19: the law of the next state, from the last belief, action and reward.
    fn predict(&self, belief: &[f32], action: usize, reward: f64) -> Vec<f64> {
        let log_weight = |(&mass, mean): (&f32, &f64)| {
            // A state that `f32` rounded to zero can still be brought back by its reward.
            f64::from(mass.max(f32::MIN_POSITIVE)).ln()
                - 0.5 * ((reward - mean) / self.sigma).powi(2)
        };
        let mut posterior: Vec<f64> =
            belief.iter().zip(&self.rewards[action]).map(log_weight).collect();
        softmax(&mut posterior);
        propagate(&posterior, &self.transitions[action])
    }
}

impl Policy for BeliefPolicy {
    fn memory_width(&self) -> usize {
        self.start.len()
    }

    fn reads_rewards(&self) -> bool {
        true
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _choice: ActionChoice,
        _rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        for (slot, action) in actions.iter_mut().enumerate() {
            let (observation, row) =
                (self.symbols.index(seen.observation(slot))?, memory.row_mut(slot));
            let mut belief = if seen.first[slot] {
                self.start.clone()
            } else {
                self.predict(
                    row,
                    seen.previous_action(slot)[0] as usize,
                    seen.previous_rewards[slot].into(),
                )
            };
            for (mass, law) in belief.iter_mut().zip(&self.observations) {
                // An observation that the model rules out everywhere leaves the prediction as it is.
                *mass *= law[observation].max(1e-100);
            }
            normalise(&mut belief);
            row.iter_mut().zip(&belief).for_each(|(kept, &mass)| *kept = mass as f32);
            *action = best_action(&propagate(&belief, &self.values), seen.mask(slot))? as f32;
        }
        Ok(())
    }
}

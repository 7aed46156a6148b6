//! The frozen policy (Equations 19 and 20).

use halflight_envs::{ActionChoice, EnvSpec, Memory, Observations, Policy, Result, rng::Rng};
use serde::{Deserialize, Serialize};

use super::parameters::emissions_of;
use crate::{
    dense::{Matrix, check_finite, check_rows, normalise, propagate, require, softmax},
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
        Self::with_symbols(model, values, Symbols::new(&spec.observations)?, action_count(spec)?)
    }

    pub(super) fn with_symbols(
        model: &Hmm,
        values: Matrix,
        symbols: Symbols,
        actions: usize,
    ) -> Result<Self> {
        let (observations, rewards, sigma) = emissions_of(model)?;
        let fits = (observations[0].len(), rewards.len()) == (symbols.count(), actions);
        require(fits, "model", "made for the task's observations and actions")?;
        check_rows("values", &values, model.states(), |row| check_finite(row, actions))?;
        Ok(Self {
            symbols,
            start: model.start().to_vec(),
            transitions: (0..actions).map(|action| model.transition(action).clone()).collect(),
            observations: observations.clone(),
            rewards: rewards.clone(),
            sigma,
            values,
        })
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

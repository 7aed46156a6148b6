//! A model as one matrix for each action and outcome.

use halflight_envs::{Error, Result, model::Pomdp};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::config::MAX_SYMBOLS;

/// All that is seen of one step.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Symbol {
    /// The observation. After a restart it is the first of the next episode.
    pub observation: usize,
    /// The reward, or 0 where rewards are not symbols.
    pub reward: f32,
    /// Whether the episode terminated, and another began.
    pub restart: bool,
}

impl Symbol {
    /// Its place in `symbols`, to which it is added if it is new.
    pub(super) fn number(self, symbols: &mut Vec<Self>) -> Result<usize> {
        if let Some(known) = symbols.iter().position(|&other| other == self) {
            return Ok(known);
        }
        if symbols.len() == MAX_SYMBOLS {
            return Err(Error::input(format!(
                "`reward_symbols`: the task shows more than {MAX_SYMBOLS} pairs of an observation \
                 and a reward; if its rewards are noisy, set this to false and attach rewards"
            )));
        }
        symbols.push(self);
        Ok(symbols.len() - 1)
    }
}

/// A string of steps has the probability `startᵀ G₁ ⋯ Gₙ end`, given its actions. In a POMDP
/// `G[s, s']` is the chance of the step's symbol and of `s'` from `s`; in a PSR it has no meaning alone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Operators {
    pub(super) symbols: Vec<Symbol>,
    pub(super) start: DVector<f64>,
    pub(super) end: DVector<f64>,
    /// `[action][symbol]`.
    pub(super) steps: Vec<Vec<DMatrix<f64>>>,
}

impl Operators {
    /// A POMDP from `chance(action, symbol, state, next)`, in its stationary law under random actions.
    pub fn new(
        states: usize,
        actions: usize,
        symbols: Vec<Symbol>,
        chance: impl Fn(usize, usize, usize, usize) -> f64,
    ) -> Self {
        let step =
            |action, symbol| DMatrix::from_fn(states, states, |s, t| chance(action, symbol, s, t));
        let steps =
            (0..actions).map(|a| (0..symbols.len()).map(|y| step(a, y)).collect()).collect();
        let end = DVector::repeat(states, 1.0);
        let mut model = Self { symbols, start: &end / states as f64, end, steps };
        // Half a step at a time, so that a periodic chain settles too.
        let moves: DMatrix<f64> = model.steps.iter().flatten().sum();
        let mut lazy = (moves / actions as f64 + DMatrix::identity(states, states)) / 2.0;
        for _ in 0..30 {
            lazy = &lazy * &lazy;
            lazy.row_iter_mut().for_each(|mut row| row /= row.sum());
        }
        model.start = lazy.tr_mul(&model.start);
        model
    }

    /// A known `model` that never terminates, with or without `reward_symbols`.
    pub fn of_model(model: &Pomdp, reward_symbols: bool) -> Result<Self> {
        let states = model.states();
        if states > 256 || (0..states).any(|state| model.is_terminal(state)) {
            return Err(Error::input("needs a model of at most 256 states, none of them terminal"));
        }
        let (mut symbols, mut chances) = (Vec::new(), std::collections::HashMap::new());
        for (action, state) in (0..model.actions()).flat_map(|a| (0..states).map(move |s| (a, s))) {
            for (outcome, chance) in model.outcomes(action, state) {
                let reward = if reward_symbols { outcome.reward as f32 } else { 0.0 };
                let symbol = Symbol { observation: outcome.observation, reward, restart: false };
                chances
                    .insert((action, symbol.number(&mut symbols)?, state, outcome.state), chance);
            }
        }
        let chance = |a, y, s, t| chances.get(&(a, y, s, t)).copied().unwrap_or(0.0);
        Ok(Self::new(states, model.actions(), symbols, chance))
    }

    /// The size of a belief.
    pub fn states(&self) -> usize {
        self.start.len()
    }

    /// The number of actions.
    pub fn actions(&self) -> usize {
        self.steps.len()
    }

    /// What each symbol's number stands for.
    pub fn symbols(&self) -> &[Symbol] {
        &self.symbols
    }

    /// `startᵀ G₁ ⋯ Gₙ` for a string of actions and symbols.
    pub fn forward(&self, string: &[(usize, usize)]) -> Vec<f64> {
        let step = |mass: DVector<f64>, &(a, y): &(usize, usize)| self.steps[a][y].tr_mul(&mass);
        string.iter().fold(self.start.clone(), step).data.into()
    }

    /// The probability of a string's symbols, given its actions.
    pub fn probability(&self, string: &[(usize, usize)]) -> f64 {
        crate::dense::dot(&self.forward(string), self.end.as_slice())
    }

    /// The sum of one action's matrices over the symbols.
    pub(super) fn transition(&self, action: usize) -> DMatrix<f64> {
        self.steps[action].iter().sum()
    }

    /// An unscaled belief at an episode's first `observation`. Without restarts it is the stationary one.
    pub(super) fn opening(&self, observation: usize) -> DVector<f64> {
        if !self.symbols.iter().any(|symbol| symbol.restart) {
            return self.start.clone();
        }
        let steps = self.steps.iter().flat_map(|steps| steps.iter().zip(&self.symbols));
        let restarts =
            steps.filter(|(_, symbol)| symbol.restart && symbol.observation == observation);
        restarts.fold(&self.start * 0.0, |sum, (step, _)| sum + step.tr_mul(&self.start))
    }

    /// The same model in the coordinates of the columns of `basis`.
    pub(super) fn in_basis(&self, basis: &DMatrix<f64>) -> Option<Self> {
        let inverse = basis.clone().try_inverse()?;
        let change =
            |steps: &Vec<DMatrix<f64>>| steps.iter().map(|m| &inverse * m * basis).collect();
        Some(Self {
            symbols: self.symbols.clone(),
            start: basis.tr_mul(&self.start),
            end: &inverse * &self.end,
            steps: self.steps.iter().map(change).collect(),
        })
    }

    pub(super) fn is_sound(&self) -> bool {
        let (states, symbols) = (self.states(), self.symbols.len());
        let numbers = self.steps.iter().flatten().flatten().chain(&self.start).chain(&self.end);
        states > 0
            && symbols > 0
            && self.end.len() == states
            && self.steps.iter().all(|steps| steps.len() == symbols)
            && self.steps.iter().flatten().all(|step| step.shape() == (states, states))
            && numbers.copied().all(f64::is_finite)
    }
}

/// Moves `values` to the nearest point of the probability simplex.
pub(super) fn project(values: &mut [f64]) {
    // The values above the shift are the support, and the shift makes them sum to 1.
    let (mut shift, mut kept) = (f64::NEG_INFINITY, usize::MAX);
    loop {
        let above = values.iter().filter(|&&value| value > shift);
        let (count, total) =
            above.fold((0, 0.0), |(count, total), value| (count + 1, total + value));
        if count >= kept || count == 0 {
            break;
        }
        (shift, kept) = ((total - 1.0) / count as f64, count);
    }
    values.iter_mut().for_each(|value| *value = (*value - shift).max(0.0));
}

#[cfg(test)]
mod tests {
    #[test]
    fn projection_shifts_and_clips() {
        for (mut values, nearest) in [
            ([0.2, 0.3, 0.5], [0.2, 0.3, 0.5]),
            ([0.9, 0.5, -0.4], [0.7, 0.3, 0.0]),
            ([2.0, 0.6, 0.1], [1.0, 0.0, 0.0]),
            ([0.1, 0.0, 0.0], [0.4, 0.3, 0.3]),
        ] {
            super::project(&mut values);
            assert!(values.iter().zip(nearest).all(|(a, b)| (a - b).abs() < 1e-12), "{values:?}");
        }
    }
}

//! Optimal play over a finite horizon, by backward induction. It supplies demonstrations.

use std::{collections::HashMap, sync::Arc};

use super::Pomdp;
use crate::{Error, Result};

const MAX_HORIZON: usize = 500;
/// The most numbers that an oracle keeps.
const MAX_NUMBERS: usize = 1 << 26;
/// An action wins over an earlier one only by more than rounding, so that ties go to the first.
const TIE: f64 = 1e-9;

fn first_best(values: impl Iterator<Item = Result<f64>>) -> Result<(usize, f64)> {
    values.enumerate().try_fold((0, f64::NEG_INFINITY), |best, (action, value)| {
        value.map(|value| if value > best.1 + TIE { (action, value) } else { best })
    })
}

/// Plays optimally for one who sees the state.
#[derive(Clone, Debug)]
pub struct StateOracle {
    /// `[time][state]`.
    actions: Vec<Vec<usize>>,
    value: f64,
}

impl StateOracle {
    /// Solves `model` for `horizon` steps.
    pub fn new(model: &Pomdp, horizon: usize) -> Result<Self> {
        if horizon.saturating_mul(model.states()) > MAX_NUMBERS {
            return Err(Error::input(format!(
                "{horizon} steps of {} states are too many to solve",
                model.states()
            )));
        }
        let (mut values, mut actions) = (vec![0.0; model.states()], vec![Vec::new(); horizon]);
        for choices in actions.iter_mut().rev() {
            let value = |action, state| {
                Ok(model.rewards(action)[state]
                    + model.discount() * model.transition(action, state).expect(&values))
            };
            let best = (0..model.states())
                .map(|state| first_best((0..model.actions()).map(|action| value(action, state))));
            (*choices, values) = best.collect::<Result<_>>()?;
        }
        Ok(Self { actions, value: model.start().expect(&values) })
    }

    /// The first of the best actions after `time` steps, which must be below the horizon.
    pub fn action(&self, time: usize, state: usize) -> usize {
        self.actions[time][state]
    }

    /// The optimal value at the start.
    pub fn value(&self) -> f64 {
        self.value
    }
}

/// Plays optimally for one who sees the observations, by a search over the beliefs that can be reached.
///
/// With several models it values each action by a mix of the worst and the best of them, as for an
/// ambiguous POMDP. The first updates the belief.
#[derive(Clone, Debug)]
pub struct BeliefOracle {
    models: Vec<Arc<Pomdp>>,
    pessimism: f64,
    horizon: usize,
    resolution: f64,
    /// By the time and the rounded belief.
    values: HashMap<(usize, Vec<u32>), f64>,
}

impl BeliefOracle {
    /// An exact oracle for `horizon` steps of `model`.
    pub fn new(model: Arc<Pomdp>, horizon: usize) -> Result<Self> {
        if horizon > MAX_HORIZON
            || model.states().saturating_mul(model.observations()) > MAX_NUMBERS / MAX_HORIZON
        {
            return Err(Error::input(format!(
                "a search over beliefs needs a small model and at most {MAX_HORIZON} steps"
            )));
        }
        Ok(Self {
            models: vec![model],
            pessimism: 0.0,
            horizon,
            resolution: 1e9,
            values: HashMap::new(),
        })
    }

    /// The same, but it looks ahead with beliefs rounded to multiples of 1 / `resolution`.
    pub(crate) fn rounded(self, resolution: f64) -> Self {
        Self { resolution, ..self }
    }

    /// The same with `others` as likely as its own model. The worst has the weight `pessimism`.
    pub(crate) fn doubting(mut self, others: Vec<Arc<Pomdp>>, pessimism: f64) -> Self {
        self.models.extend(others);
        Self { pessimism, ..self }
    }

    /// The unscaled belief at an episode's first `observation`.
    pub fn start(&self, observation: usize) -> Vec<f64> {
        let model = &self.models[0];
        let likelihood = |state| {
            model
                .first_observation(state)
                .map_or(f64::from(model.blank() == Some(observation)), |of| {
                    of.probability(observation)
                })
        };
        (0..model.states())
            .map(|state| model.start().probability(state) * likelihood(state))
            .collect()
    }

    /// The belief after `action` and an `observation` that is possible.
    pub fn update(&self, belief: &[f64], action: usize, observation: usize) -> Vec<f64> {
        let masses = &arrivals(&self.models[0], belief, action)[observation * belief.len()..]
            [..belief.len()];
        masses.iter().map(|mass| mass / masses.iter().sum::<f64>()).collect()
    }

    /// The optimal value at the start.
    pub fn value(&mut self) -> Result<f64> {
        let starts: Vec<_> = (0..=self.models[0].observations())
            .map(|observation| self.start(observation))
            .collect();
        let possible = starts.iter().filter(|belief| belief.iter().any(|&mass| mass > 0.0));
        possible.map(|belief| Ok(self.plan(0, belief)?.1)).sum()
    }

    /// The first of the best actions after `time` steps, and its value times the mass of `belief`.
    pub fn plan(&mut self, time: usize, belief: &[f64]) -> Result<(usize, f64)> {
        first_best(
            (0..self.models[0].actions()).map(|action| self.action_value(time, belief, action)),
        )
    }

    fn action_value(&mut self, time: usize, belief: &[f64], action: usize) -> Result<f64> {
        let model = Arc::clone(&self.models[0]);
        let reward =
            belief.iter().zip(model.rewards(action)).map(|(mass, reward)| mass * reward).sum();
        if time + 1 >= self.horizon {
            return Ok(reward);
        }
        let own = arrivals(&model, belief, action);
        let later: Vec<f64> = own
            .chunks(belief.len())
            .map(|masses| self.remembered(time + 1, masses))
            .collect::<Result<_>>()?;
        let mean = |all: &[f64]| {
            all.chunks(belief.len())
                .zip(&later)
                .map(|(masses, value)| value * masses.iter().sum::<f64>())
                .sum::<f64>()
        };
        let others = self.models[1..].iter().map(|other| mean(&arrivals(other, belief, action)));
        let (worst, best) = others
            .fold([mean(&own); 2].into(), |(worst, best): (f64, f64), value| {
                (worst.min(value), best.max(value))
            });
        Ok(reward + model.discount() * (self.pessimism * worst + (1.0 - self.pessimism) * best))
    }

    /// The value of the rounded belief, so that it does not depend on which beliefs came first.
    fn remembered(&mut self, time: usize, masses: &[f64]) -> Result<f64> {
        let total: f64 = masses.iter().sum();
        if total == 0.0 {
            return Ok(0.0);
        }
        // Rounding the running sum keeps the many small masses, which would each round to nothing.
        let (mut running, mut counted) = (0.0, 0);
        let share = |mass: &f64| {
            running += mass / total;
            let before = std::mem::replace(&mut counted, (self.resolution * running + 0.5) as u32);
            counted - before
        };
        let key = (time, masses.iter().map(share).collect::<Vec<_>>());
        if let Some(&known) = self.values.get(&key) {
            return Ok(known);
        }
        if self.values.len() * (masses.len() + 16) > MAX_NUMBERS {
            return Err(Error::input(format!(
                "too many beliefs can be reached in {} steps to search them all",
                self.horizon
            )));
        }
        let count = f64::from(key.1.iter().sum::<u32>());
        let (_, value) = self
            .plan(time, &key.1.iter().map(|&share| f64::from(share) / count).collect::<Vec<_>>())?;
        self.values.insert(key, value);
        Ok(value)
    }
}

/// The mass of each `[observation, next state]`.
fn arrivals(model: &Pomdp, belief: &[f64], action: usize) -> Vec<f64> {
    let (mut predicted, mut joint) =
        (vec![0.0; belief.len()], vec![0.0; belief.len() * model.observations()]);
    for (state, mass) in belief.iter().enumerate().filter(|(_, mass)| **mass > 0.0) {
        model
            .transition(action, state)
            .iter()
            .for_each(|(next, chance)| predicted[next] += mass * chance);
    }
    for (next, mass) in predicted.iter().enumerate().filter(|(_, mass)| **mass > 0.0) {
        model
            .observation(action, next)
            .iter()
            .for_each(|(seen, chance)| joint[seen * belief.len() + next] = mass * chance);
    }
    joint
}

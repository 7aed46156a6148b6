//! Q-learning on a finite memory (Equation 8).

use halflight_envs::{
    ActionChoice, EnvSpec, Memory, Observations, Policy, Result, Space, Transitions, rng::Rng,
};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{
    FiniteMemory, QConfig,
    spaces::{self, Symbols, best_action, draw_action, masked},
};
use crate::{Epsilon, dense::check_length};

/// A table of action values over a [`FiniteMemory`]. As a [`Policy`] it is greedy, or samples
/// with its last ε.
///
/// To learn, call [`explore`](Self::explore), step the tasks, and call [`learn`](Self::learn) with
/// the same memory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QLearner {
    symbols: Symbols,
    memory: FiniteMemory,
    discount: f64,
    /// The rate, its power and its delay.
    learning_rate: [f64; 3],
    epsilon: Epsilon,
    behaviour: Vec<f64>,
    /// Both `[memories, actions]`.
    values: Vec<f64>,
    visits: Vec<u64>,
    updates: u64,
}

impl QLearner {
    /// A learner for a task with finitely many observations and Discrete actions.
    pub fn new(config: &QConfig, spec: &EnvSpec) -> Result<Self> {
        let memory = FiniteMemory::new(&config.memory, spec)?;
        config.validate(memory.actions)?;
        let behaviour = config.behaviour.clone().unwrap_or_else(|| vec![1.0; memory.actions]);
        let entries = memory.size() * memory.actions;
        Ok(Self {
            symbols: Symbols::new(&spec.observations)?,
            memory,
            discount: spaces::discount(config.discount, spec)?,
            learning_rate: [
                config.learning_rate,
                config.learning_rate_power,
                config.learning_rate_delay,
            ],
            epsilon: config.epsilon,
            behaviour,
            values: vec![config.initial_value; entries],
            visits: vec![0; entries],
            updates: 0,
        })
    }

    /// What the table is indexed by.
    pub fn memory(&self) -> &FiniteMemory {
        &self.memory
    }

    /// The value of each action in one memory.
    pub fn values(&self, memory: usize) -> &[f64] {
        &self.values[memory * self.memory.actions..][..self.memory.actions]
    }

    /// The probability that the next action is not chosen by the table.
    pub fn epsilon(&self) -> f64 {
        self.epsilon.at(self.updates)
    }

    /// The whole table, `[memories, actions]`, to save or to restore.
    pub fn table_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }

    /// The updates that each entry has had. With the table, they are all that learning changes.
    pub fn visits(&self) -> &[u64] {
        &self.visits
    }

    /// Restores [`visits`](Self::visits).
    pub fn set_visits(&mut self, visits: Vec<u64>) -> Result<()> {
        check_length(visits.len(), self.values.len()).map_err(|error| error.at("visits"))?;
        self.updates = visits.iter().fold(0, |sum, &count| count.saturating_add(sum));
        self.visits = visits;
        Ok(())
    }

    /// Like [`Policy::act`], but with the exploration policy.
    pub fn explore(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        self.act_with_epsilon(self.epsilon(), seen, memory, rng, actions)
    }

    fn act_with_epsilon(
        &self,
        epsilon: f64,
        seen: &Observations,
        memory: &mut Memory,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        for (slot, action) in actions.iter_mut().enumerate() {
            let (values, mask) = (self.values(self.remember(seen, slot, memory)?), seen.mask(slot));
            let weights = if rng.random::<f64>() < epsilon {
                masked(values.len(), mask, |action| self.behaviour[action])
            } else {
                // Ties are broken at random, or a fresh table would favour action 0.
                let best = values[best_action(values, mask)?];
                masked(values.len(), mask, |action| f64::from(values[action] == best))
            };
            *action = draw_action(&weights, rng)? as f32;
        }
        Ok(())
    }

    /// Updates the table from one step of every slot, given the `memory` that chose its actions.
    /// Returns the mean absolute TD error. Only termination zeroes the value of what follows.
    pub fn learn(&mut self, transitions: &Transitions, memory: &Memory) -> Result<f64> {
        let (after, mut total_error) = (&transitions.after, 0.0);
        for (slot, step) in transitions.steps.iter().enumerate() {
            let (from, action) =
                (memory.row(slot)[0] as usize, after.previous_action(slot)[0] as usize);
            let mut target = step.reward;
            if !step.terminated {
                let observation = self.symbols.index(after.observation(slot))?;
                let values = self.values(self.memory.next(from, observation, action));
                target += self.discount * values[best_action(values, after.mask(slot))?];
            }
            let entry = from * self.memory.actions + action;
            let error = target - self.values[entry];
            self.visits[entry] += 1;
            let [rate, power, delay] = self.learning_rate;
            self.values[entry] += rate * (self.visits[entry] as f64 + delay).powf(-power) * error;
            self.updates += 1;
            total_error += error.abs();
        }
        Ok(total_error / transitions.steps.len() as f64)
    }

    /// Folds one slot's observation into its memory, and returns the result.
    fn remember(&self, seen: &Observations, slot: usize, memory: &mut Memory) -> Result<usize> {
        let (observation, row) =
            (self.symbols.index(seen.observation(slot))?, memory.row_mut(slot));
        let value = match seen.first[slot] {
            true => self.memory.first(observation),
            false => self.memory.next(
                row[0] as usize,
                observation,
                seen.previous_action(slot)[0] as usize,
            ),
        };
        row[0] = value as f32;
        Ok(value)
    }
}

impl Policy for QLearner {
    fn memory_width(&self) -> usize {
        1
    }

    fn memory_space(&self) -> Space {
        Space::Discrete(self.memory.size())
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        if choice == ActionChoice::Sample {
            return self.act_with_epsilon(self.epsilon.end, seen, memory, rng, actions);
        }
        for (slot, action) in actions.iter_mut().enumerate() {
            let values = self.values(self.remember(seen, slot, memory)?);
            *action = best_action(values, seen.mask(slot))? as f32;
        }
        Ok(())
    }
}

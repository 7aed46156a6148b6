//! AMRL-Q, the paper's baseline (Section 3.2).

use halflight_envs::{
    ActionChoice, EnvSpec, Memory, Observations, Policy, Result, Space, Transitions, rng::Rng,
};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{MeasuredStep, MeasuredTask, MeasuringLearner, counts::Counts, damaged};
use crate::{
    Epsilon,
    dense::{draw_best, max, require},
};

/// The settings of [`AmrlQ`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AmrlConfig {
    /// γ.
    pub discount: f64,
    /// How far one update moves an entry.
    pub learning_rate: f64,
    /// The chance of a random action while learning.
    pub epsilon: Epsilon,
    /// The first value of the actions that look. The others start at 0.
    pub measuring_bonus: f64,
}

impl Default for AmrlConfig {
    fn default() -> Self {
        Self {
            discount: 0.95,
            learning_rate: 0.1,
            epsilon: Epsilon::constant(0.1),
            measuring_bonus: 0.1,
        }
    }
}

/// Q-learning over actions with and without a look. Its memory is the state that it takes to be true.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AmrlQ {
    #[serde(skip)]
    config: AmrlConfig,
    task: MeasuredTask,
    /// `[state, look, action]`.
    values: Vec<f64>,
    /// `[state, action]`.
    counts: Vec<Counts>,
    steps: u64,
}

impl AmrlQ {
    /// A learner that knows nothing yet.
    pub fn new(config: &AmrlConfig, spec: &EnvSpec) -> Result<Self> {
        let task = MeasuredTask::new(spec)?;
        let AmrlConfig { discount, learning_rate, epsilon, measuring_bonus } = *config;
        for (key, value) in [("discount", discount), ("learning_rate", learning_rate)] {
            require((0.0..=1.0).contains(&value), key, "from 0 to 1")?;
        }
        epsilon.validate()?;
        require(measuring_bonus.abs() <= 1e30, "measuring_bonus", "from -1e30 to 1e30")?;
        let row = [vec![0.0; task.actions], vec![measuring_bonus; task.actions]].concat();
        let counts = vec![Counts::default(); task.states * task.actions];
        Ok(Self { config: config.clone(), task, values: row.repeat(task.states), counts, steps: 0 })
    }

    fn values(&self, state: usize) -> &[f64] {
        &self.values[state * 2 * self.task.actions..][..2 * self.task.actions]
    }

    /// The likeliest next state of an episode that goes on. Before any measurement it is the same one.
    fn guess(&self, state: usize, action: usize) -> usize {
        let next = self.counts[state * self.task.actions + action].next.iter();
        let live = next.filter(|(next, _)| *next < self.task.states);
        live.max_by(|left, right| left.1.total_cmp(&right.1)).map_or(state, |likeliest| likeliest.0)
    }

    fn choose(
        &self,
        epsilon: f64,
        seen: &Observations,
        memory: &mut Memory,
        rng: &mut Rng,
        actions: &mut [f32],
    ) {
        for (slot, action) in actions.iter_mut().enumerate() {
            let kept = &mut memory.row_mut(slot)[0];
            let guess = || {
                self.guess(
                    *kept as usize,
                    seen.previous_action(slot)[0] as usize % self.task.actions,
                )
            };
            let state = self.task.shown(seen, slot).unwrap_or_else(guess);
            *kept = state as f32;
            *action = match rng.random::<f64>() < epsilon {
                true => rng.random_range(0..2 * self.task.actions),
                false => draw_best(self.values(state), rng),
            } as f32;
        }
    }
}

impl Policy for AmrlQ {
    fn memory_width(&self) -> usize {
        1
    }

    fn memory_space(&self) -> Space {
        Space::Discrete(self.task.states)
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let epsilon = if choice == ActionChoice::Sample { self.config.epsilon.end } else { 0.0 };
        self.choose(epsilon, seen, memory, rng, actions);
        Ok(())
    }
}

impl MeasuringLearner for AmrlQ {
    fn explore(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        self.choose(self.config.epsilon.at(self.steps), seen, memory, rng, actions);
        Ok(())
    }

    /// Equation 1, for both choices of looking.
    fn learn(&mut self, step: &Transitions, memory: &Memory) {
        let MeasuredTask { actions, cost, .. } = self.task;
        self.steps += step.steps.len() as u64;
        for (slot, outcome) in step.steps.iter().enumerate() {
            let MeasuredStep { action, reward, measured } = self.task.step(step, slot);
            let state = memory.row(slot)[0] as usize;
            measured.iter().for_each(|&next| self.counts[state * actions + action].add(next, 1.0));
            let next = measured.unwrap_or_else(|| self.guess(state, action));
            let onward = if outcome.terminated { 0.0 } else { max(self.values(next)) };
            for (look, price) in [0.0, cost].into_iter().enumerate() {
                let value = &mut self.values[(2 * state + look) * actions + action];
                *value += self.config.learning_rate
                    * (reward - price + self.config.discount * onward - *value);
            }
        }
    }

    fn restore(&mut self, saved: Self) -> Result<()> {
        let sizes = |of: &Self| (of.task.actions, of.values.len(), of.counts.len());
        let is_sound = saved.values.iter().all(|value| value.is_finite())
            && saved.counts.iter().all(|counts| counts.fits(self.task.states));
        if sizes(&saved) != sizes(self) || !is_sound {
            return Err(damaged());
        }
        (self.values, self.counts, self.steps) = (saved.values, saved.counts, saved.steps);
        Ok(())
    }
}

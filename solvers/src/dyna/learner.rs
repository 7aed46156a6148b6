//! Learning and planning (Algorithms 1 and 2).

use halflight_envs::{EnvSpec, Observations, Result, Transitions, rng::Rng};
use serde::{Deserialize, Serialize};

use super::{
    DynaConfig, DynaModel, Outcome, Point, SearchControl, StepModel, TileValues, linear::Linear,
    neural::Neural, rem::Rem, table::Table,
};
use crate::SumTree;

/// Q-learning on real steps, and on steps that a model imagines between them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dyna {
    config: DynaConfig,
    values: TileValues,
    model: Model,
    queue: Queue,
    steps: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Model {
    Rem(Box<Rem>),
    Table(Table),
    Linear(Linear),
    Neural(Box<Neural>),
    Replay,
}

impl Model {
    fn learned(&mut self) -> Option<&mut dyn StepModel> {
        match self {
            Self::Rem(model) => Some(model.as_mut()),
            Self::Table(model) => Some(model),
            Self::Linear(model) => Some(model),
            Self::Neural(model) => Some(model.as_mut()),
            Self::Replay => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Entry {
    from: Point,
    action: usize,
    /// Kept only for replay.
    outcome: Option<Outcome>,
}

/// A ring of entries with priorities. Only the oldest is ever dropped.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Queue {
    entries: Vec<Entry>,
    priorities: SumTree,
    added: usize,
}

impl Queue {
    fn push(&mut self, entry: Entry, priority: f64) {
        let place = self.added % self.priorities.places();
        match self.entries.get_mut(place) {
            Some(oldest) => *oldest = entry,
            None => self.entries.push(entry),
        }
        self.priorities.set(place, priority);
        self.added += 1;
    }
}

impl Dyna {
    /// A learner for a task with Discrete actions and a few bounded numbers to observe.
    pub fn new(config: &DynaConfig, spec: &EnvSpec, rng: &mut Rng) -> Result<Self> {
        config.validate()?;
        let values = TileValues::new(config, spec)?;
        let (tiling, actions, rate) = (&values.tiling, values.actions, config.model_learning_rate);
        let model = match config.model {
            DynaModel::Rem => Model::Rem(Rem::new(config, tiling, actions).into()),
            DynaModel::Table => Model::Table(Table::default()),
            DynaModel::Linear => Model::Linear(Linear::new(rate.unwrap_or(0.125))),
            DynaModel::Neural => {
                Model::Neural(Neural::new(rate.unwrap_or(1e-3), tiling, actions, rng).into())
            }
            DynaModel::Replay => Model::Replay,
        };
        let queue =
            Queue { entries: Vec::new(), priorities: SumTree::new(config.capacity), added: 0 };
        Ok(Self { config: config.clone(), values, model, queue, steps: 0 })
    }

    /// The policy.
    pub fn values(&self) -> &TileValues {
        &self.values
    }

    /// The same, to restore.
    pub fn values_mut(&mut self) -> &mut TileValues {
        &mut self.values
    }

    /// The chance of a random action now.
    pub fn epsilon(&self) -> f64 {
        self.config.epsilon.at(self.steps)
    }

    /// Acts to gather experience.
    pub fn explore(&self, seen: &Observations, rng: &mut Rng, actions: &mut [f32]) {
        for (slot, action) in actions.iter_mut().enumerate() {
            let point = self.values.tiling.point(seen.observation(slot));
            *action = self.values.explore(&point, self.epsilon(), rng) as f32;
        }
    }

    /// Learns from one step of every slot, and plans after each. Returns their mean absolute TD error.
    pub fn learn(&mut self, step: &Transitions, rng: &mut Rng) -> f64 {
        let (slots, mut total_error) = (step.steps.len(), 0.0);
        for (slot, ending) in step.steps.iter().enumerate() {
            let [from, next] = [&step.before, &step.after]
                .map(|of| self.values.tiling.point(of.observation(slot)));
            let action = step.after.previous_action(slot)[0] as usize;
            let discount = if ending.terminated { 0.0 } else { self.config.discount };
            let outcome =
                Outcome { next, reward: ending.reward * self.config.reward_scale, discount };
            total_error += self.update(&from, action, &outcome, self.config.learning_rate).abs();
            let priority = self.priority(&from, action, &outcome);
            let outcome = match self.model.learned() {
                Some(model) => {
                    model.update(&from, action, &outcome, rng);
                    None
                }
                None => Some(outcome),
            };
            // Replay's only predecessor is the same slot's last transition.
            let looks_back = outcome.is_some() && self.config.search == SearchControl::Predecessors;
            if looks_back && !step.before.first[slot] && slots <= self.queue.entries.len() {
                self.queue
                    .priorities
                    .set((self.queue.added - slots) % self.config.capacity, priority);
            }
            self.queue.push(Entry { from, action, outcome }, priority);
            (0..self.config.planning_steps).for_each(|_| self.plan(rng));
        }
        self.steps += slots as u64;
        total_error / slots as f64
    }

    fn plan(&mut self, rng: &mut Rng) {
        let search = self.config.search;
        let (place, _) = self.queue.priorities.draw(rng);
        let Entry { from, mut action, outcome } = self.queue.entries[place].clone();
        if search == SearchControl::OnPolicy {
            action = self.values.explore(&from, self.epsilon(), rng);
        }
        let imagined = outcome.or_else(|| self.model.learned()?.successor(&from, action, rng));
        let Some(outcome) = imagined else {
            return self.queue.priorities.set(place, self.priority_of(0.0));
        };
        let rate = self.config.learning_rate / (self.config.planning_steps as f64).sqrt();
        self.update(&from, action, &outcome, rate);
        self.queue.priorities.set(place, self.priority(&from, action, &outcome));
        if matches!(search, SearchControl::Predecessors | SearchControl::OnPolicy) {
            (0..self.values.actions)
                .for_each(|action| _ = self.queue_predecessor(&from, action, rng));
        }
    }

    fn queue_predecessor(&mut self, next: &Point, action: usize, rng: &mut Rng) -> Option<()> {
        let model = self.model.learned()?;
        let from = model.predecessor(next, action, rng)?;
        let outcome = model.successor(&from, action, rng)?;
        let error = self.values.td_error(&from, action, &outcome);
        // Predecessors with nothing to teach would soon push everything else out of the queue.
        if error.abs() >= self.config.queue_threshold {
            self.queue.push(Entry { from, action, outcome: None }, self.priority_of(error));
        }
        Some(())
    }

    /// One step of Q-learning. Returns the TD error before it.
    fn update(&mut self, from: &Point, action: usize, outcome: &Outcome, rate: f64) -> f64 {
        let error = self.values.td_error(from, action, outcome);
        self.values.shift(from, action, rate * error);
        error
    }

    fn priority(&self, from: &Point, action: usize, outcome: &Outcome) -> f64 {
        self.priority_of(self.values.td_error(from, action, outcome))
    }

    fn priority_of(&self, error: f64) -> f64 {
        match self.config.search {
            SearchControl::Random => 1.0,
            _ => error.abs() + self.config.least_priority,
        }
    }
}

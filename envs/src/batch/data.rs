//! What a batch of environments shows to a policy and reports to a learner.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{row, row_mut};
use crate::{Clock, EnvSpec, Step};

/// All that a policy may see of each slot at one step. Each field has one row for each slot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Observations {
    /// The observations, laid out by the task's space.
    pub values: Vec<f32>,
    /// The allowed actions; empty for a task without masks.
    pub masks: Vec<bool>,
    /// Whether this is the first step of an episode, or on a task distribution of a trial.
    pub first: Vec<bool>,
    /// The action that led here; zeros at a first step.
    pub previous_actions: Vec<f32>,
    /// The reward that came with it; zero at a first step.
    pub previous_rewards: Vec<f32>,
    /// Like `clocks`, empty unless the task is a distribution.
    arrivals: Vec<f32>,
    clocks: Vec<Clock>,
}

impl Observations {
    /// Zeros, shaped for `slots` copies of a task.
    pub fn new(spec: &EnvSpec, slots: usize) -> Self {
        let in_trials = if spec.trials.is_some() { slots } else { 0 };
        Self {
            values: vec![0.0; slots * spec.observations.width()],
            masks: vec![true; slots * spec.mask_width()],
            first: vec![false; slots],
            previous_actions: vec![0.0; slots * spec.actions.width()],
            previous_rewards: vec![0.0; slots],
            arrivals: vec![0.0; in_trials * spec.observations.width()],
            clocks: vec![Clock::default(); in_trials],
        }
    }

    /// The same steps with other observations, such as their codes.
    pub fn with_values(&self, values: Vec<f32>) -> Self {
        Self {
            values,
            masks: self.masks.clone(),
            first: self.first.clone(),
            previous_actions: self.previous_actions.clone(),
            previous_rewards: self.previous_rewards.clone(),
            arrivals: self.arrivals.clone(),
            clocks: self.clocks.clone(),
        }
    }

    /// The number of rows.
    pub fn slots(&self) -> usize {
        self.first.len()
    }

    /// One slot's observation.
    pub fn observation(&self, slot: usize) -> &[f32] {
        row(&self.values, self.slots(), slot)
    }

    /// One slot's allowed actions; empty for a task without masks.
    pub fn mask(&self, slot: usize) -> &[bool] {
        row(&self.masks, self.slots(), slot)
    }

    /// One slot's previous action.
    pub fn previous_action(&self, slot: usize) -> &[f32] {
        row(&self.previous_actions, self.slots(), slot)
    }

    /// Where one slot's previous action led. This is its observation, except between two episodes of
    /// a trial: there it is the last of the one, and the observation is the first of the other.
    pub fn arrival(&self, slot: usize) -> &[f32] {
        row(
            if self.arrivals.is_empty() { &self.values } else { &self.arrivals },
            self.slots(),
            slot,
        )
    }

    /// One slot's place in its trial; zeros unless the task is a distribution.
    pub fn clock(&self, slot: usize) -> Clock {
        self.clocks.get(slot).copied().unwrap_or_default()
    }

    /// For a loop of your own: puts `slot` at the start of an episode, or of a trial.
    pub fn begin(&mut self, slot: usize, observation: &[f32]) {
        row_mut(&mut self.values, self.first.len(), slot).copy_from_slice(observation);
        self.mark_first(slot);
    }

    /// For a loop of your own: an action and its reward led `slot` to `observation`. Between two
    /// episodes of a trial, they led to `arrival`, and `observation` starts the next.
    pub fn follow(
        &mut self,
        slot: usize,
        (action, reward): (&[f32], f32),
        observation: &[f32],
        arrival: Option<&[f32]>,
    ) {
        let slots = self.slots();
        row_mut(&mut self.values, slots, slot).copy_from_slice(observation);
        row_mut(&mut self.previous_actions, slots, slot).copy_from_slice(action);
        (self.first[slot], self.previous_rewards[slot]) = (false, reward);
        let Some(clock) = self.clocks.get_mut(slot) else { return };
        clock.step = clock.step.saturating_add(1);
        row_mut(&mut self.arrivals, slots, slot).copy_from_slice(arrival.unwrap_or(observation));
        if arrival.is_some() {
            self.mark_next_episode(slot);
        }
    }

    pub(super) fn same_shape(&self, other: &Self) -> bool {
        let shape = |of: &Self| {
            let floats = [&of.values, &of.previous_actions, &of.previous_rewards].map(Vec::len);
            (floats, of.masks.len(), of.first.len(), of.arrivals.len(), of.clocks.len())
        };
        shape(self) == shape(other)
    }

    /// Copies `other`, which has the same shape, without allocating.
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.values.copy_from_slice(&other.values);
        self.masks.copy_from_slice(&other.masks);
        self.first.copy_from_slice(&other.first);
        self.previous_actions.copy_from_slice(&other.previous_actions);
        self.previous_rewards.copy_from_slice(&other.previous_rewards);
        self.arrivals.copy_from_slice(&other.arrivals);
        self.clocks.copy_from_slice(&other.clocks);
    }

    /// Makes the values the arrivals of the step after `before`.
    pub(super) fn mark_arrivals(&mut self, before: &Self) {
        let kept = self.arrivals.len();
        self.arrivals.copy_from_slice(&self.values[..kept]);
        for (clock, before) in self.clocks.iter_mut().zip(&before.clocks) {
            *clock = Clock { step: before.step.saturating_add(1), ..*before };
        }
    }

    pub(super) fn mark_next_episode(&mut self, slot: usize) {
        self.clocks[slot] = Clock { episode: self.clocks[slot].episode + 1, step: 0 };
    }

    pub(super) fn mark_first(&mut self, slot: usize) {
        self.first[slot] = true;
        row_mut(&mut self.previous_actions, self.first.len(), slot).fill(0.0);
        self.previous_rewards[slot] = 0.0;
        if let Some(clock) = self.clocks.get_mut(slot) {
            *clock = Clock::default();
            let slots = self.first.len();
            row_mut(&mut self.arrivals, slots, slot).copy_from_slice(row(
                &self.values,
                slots,
                slot,
            ));
        }
    }
}

/// One step of every slot. No transition spans a reset, except between the episodes of a trial.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transitions {
    /// What the policy saw when it acted.
    pub before: Observations,
    /// What followed in the same episode, with the action and its reward. Where an episode ended
    /// this is its true last observation, not the first of the next.
    pub after: Observations,
    /// Each slot's reward and ending.
    pub steps: Vec<Step>,
    /// The episodes that this step completed.
    pub finished: Vec<Episode>,
    /// For each of those, the finite numbers of [`Env::info`](crate::Env::info), or of the `info` of
    /// a Gymnasium task's last step. A batch keeps the first 32 names. Agents never read them.
    pub infos: Vec<BTreeMap<String, f64>>,
    /// On a task distribution, whether each slot's step was a success. Agents never read it.
    pub successes: Vec<bool>,
    /// In a team's task, each slot's true state before the step. Only a central critic reads it.
    pub states: Vec<usize>,
    /// Each slot's row of [`EnvSpec::privileged`], with `before` and with `after`. Only critics read
    /// them. They are empty for a task without any.
    pub privileged: [Vec<f32>; 2],
}

impl Transitions {
    /// Zeros, shaped for `slots` copies of a task.
    pub fn new(spec: &EnvSpec, slots: usize) -> Self {
        Self {
            before: Observations::new(spec, slots),
            after: Observations::new(spec, slots),
            steps: vec![Step::default(); slots],
            finished: Vec::with_capacity(slots),
            infos: Vec::with_capacity(slots),
            successes: vec![false; slots],
            privileged: Default::default(),
            states: vec![0; if spec.team.is_some() { slots } else { 0 }],
        }
    }
}

/// The totals of one episode.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Episode {
    /// Its place in the batch's order of episodes, which fixes its seed.
    pub number: u64,
    /// Steps taken.
    pub length: u64,
    /// The sum of its rewards.
    pub total_return: f64,
    /// The discounted sum of its rewards.
    pub discounted_return: f64,
    /// The weight of the next reward in that sum.
    weight: f64,
}

impl Episode {
    pub(super) fn numbered(number: u64) -> Self {
        Self { number, length: 0, total_return: 0.0, discounted_return: 0.0, weight: 1.0 }
    }

    pub(super) fn record(&mut self, step: &Step, discount: f64) {
        self.length += 1;
        self.total_return += step.reward;
        self.discounted_return += self.weight * step.reward;
        self.weight *= discount;
    }
}

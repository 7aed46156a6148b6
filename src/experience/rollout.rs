//! The steps since an on-policy agent's last update.

use burn::tensor::Tensor;
use halflight_envs::{Memory, Observations, Result, Space, Step, Transitions};
use serde::{Deserialize, Serialize};

use super::Trajectories;
use crate::{
    agent::{
        Setup,
        settings::{MAX_BATCH, in_range},
    },
    nn::{Draw, Inputs},
};

/// One environment's steps.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Lane {
    /// The acting memory before the first step.
    pub(super) actor_state: Vec<f32>,
    /// Scaled as they were when the actor read them, so that the probability ratio starts at 1.
    pub(super) inputs: Vec<f32>,
    pub(super) first: Vec<bool>,
    pub(super) masks: Vec<bool>,
    /// The coded actions as they were drawn, before clipping.
    pub(super) drawn: Vec<f32>,
    pub(super) log_probabilities: Vec<f32>,
    #[serde(alias = "noise")]
    pub(super) extras: Vec<f32>,
    pub(super) steps: Vec<Step>,
    /// The inputs that followed each truncated step and the last step, within their episodes.
    pub(super) bootstraps: Vec<f32>,
    #[serde(default)]
    pub(super) bootstrap_masks: Vec<bool>,
    /// The coded actions as they were taken, and the next observations' features.
    pub(super) taken: Vec<f32>,
    pub(super) next: Vec<f32>,
    /// The privileged state before and after each step, as the task gave it.
    #[serde(default)]
    pub(super) privileged: Vec<f32>,
    #[serde(default)]
    pub(super) next_privileged: Vec<f32>,
    #[serde(default)]
    pub(super) bonuses: Vec<f32>,
}

/// The latest steps of every environment. Save it with [`Archive::value`](crate::Archive::value).
///
/// A step is [`observe`](Self::observe), then [`record_draw`](Self::record_draw) or
/// [`record_actions`](Self::record_actions), and after the environments have moved,
/// [`finish_step`](Self::finish_step).
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Rollout {
    lanes: Vec<Lane>,
}

impl Rollout {
    /// An empty rollout, if there is memory for `length` steps of each environment, which is the
    /// setting `agent.rollout_length`.
    pub fn new(length: usize, inputs: &Inputs, setup: &Setup) -> Result<Self> {
        let key = "agent.rollout_length";
        in_range(key, length, 1..=MAX_BATCH)?;
        let steps = setup.slots * length;
        let what = format!("a rollout of {steps} steps");
        let floats = inputs.width() + 2 * setup.privileged.map_or(0, Space::width);
        setup.budget.buffer(key, &what, 4.0 * steps as f64 * floats as f64)?;
        // The critic reads a copy of it all at once.
        setup.budget.update(key, steps as f64 * inputs.width() as f64)?;
        Ok(Self { lanes: (0..setup.slots).map(|_| Lane::default()).collect() })
    }

    /// Stores what was `seen`, and returns it as [`Inputs::encode`] does. `memory` has not read it yet.
    pub fn observe(&mut self, inputs: &Inputs, seen: &Observations, memory: &Memory) -> Tensor<2> {
        inputs.matrix(self.observe_rows(inputs, seen, memory))
    }

    pub(crate) fn observe_rows(
        &mut self,
        inputs: &Inputs,
        seen: &Observations,
        memory: &Memory,
    ) -> Vec<f32> {
        let rows = inputs.rows(seen);
        for (slot, (lane, row)) in
            self.lanes.iter_mut().zip(rows.chunks(inputs.width())).enumerate()
        {
            if lane.steps.is_empty() {
                lane.actor_state = memory.row(slot).to_vec();
            }
            lane.inputs.extend_from_slice(row);
            lane.first.push(seen.first[slot]);
            lane.masks.extend_from_slice(seen.mask(slot));
        }
        rows
    }

    /// Whether `steps` steps have been observed.
    pub(crate) fn is_at(&self, steps: usize) -> bool {
        self.lanes[0].first.len() >= steps
    }

    /// Appends an equal part of `rows` to the `field` of each lane.
    fn deal(&mut self, rows: &[f32], field: impl Fn(&mut Lane) -> &mut Vec<f32>) {
        let parts = rows.chunks((rows.len() / self.lanes.len()).max(1));
        self.lanes.iter_mut().zip(parts).for_each(|(lane, row)| field(lane).extend_from_slice(row));
    }

    /// Stores the actions that a policy drew, with their log-probabilities.
    pub fn record_draw(&mut self, draw: &Draw) {
        self.deal(&draw.actions, |lane| &mut lane.drawn);
        self.deal(&draw.log_probabilities, |lane| &mut lane.log_probabilities);
    }

    /// Stores the task's `actions` of a policy without probabilities. Their logs count as 0.
    pub fn record_actions(&mut self, inputs: &Inputs, actions: &[f32]) {
        let actions = actions.chunks(actions.len() / self.lanes.len());
        for (lane, action) in self.lanes.iter_mut().zip(actions) {
            inputs.actions.push(action, &mut lane.drawn);
            lane.log_probabilities.push(0.0);
        }
    }

    /// Stores a row of the agent's own numbers for each slot, for [`Minibatch::extras`](super::Minibatch::extras).
    pub fn record_extras(&mut self, rows: &[f32]) {
        self.deal(rows, |lane| &mut lane.extras);
    }

    /// Stores an exploration bonus for each slot, at every step or at none. Returns include it, and
    /// [`Trajectories::scale_rewards`] leaves it alone.
    pub fn record_bonuses(&mut self, bonuses: &[f32]) {
        self.deal(bonuses, |lane| &mut lane.bonuses);
    }

    /// Stores what followed `step`, for [`Minibatch::outcomes`](super::Minibatch::outcomes). Call it
    /// before [`finish_step`](Self::finish_step), at every step or at none.
    pub fn record_outcomes(&mut self, inputs: &Inputs, step: &Transitions) {
        for (slot, lane) in self.lanes.iter_mut().enumerate() {
            inputs.actions.push(step.after.previous_action(slot), &mut lane.taken);
            inputs.features.push(step.after.observation(slot), &mut lane.next);
        }
    }

    /// Stores the rewards and endings of `step`. After `length` steps it returns them all, and is
    /// empty again.
    pub fn finish_step(
        &mut self,
        inputs: &Inputs,
        step: &Transitions,
        length: usize,
    ) -> Option<Trajectories> {
        self.finish_shaped_step(inputs, (step, &step.steps), length)
    }

    /// The same with the rewards of `shaped` to learn from.
    pub(crate) fn finish_shaped_step(
        &mut self,
        inputs: &Inputs,
        (step, shaped): (&Transitions, &[Step]),
        length: usize,
    ) -> Option<Trajectories> {
        if inputs.privileged.is_some() {
            self.deal(&step.privileged[0], |lane| &mut lane.privileged);
            self.deal(&step.privileged[1], |lane| &mut lane.next_privileged);
        }
        let full = self.is_at(length);
        for (slot, lane) in self.lanes.iter_mut().enumerate() {
            lane.steps.push(shaped[slot]);
            if full || step.steps[slot].truncated {
                inputs.push_slot(&step.after, slot, &mut lane.bootstraps);
                lane.bootstrap_masks.extend_from_slice(step.after.mask(slot));
            }
        }
        full.then(|| Trajectories::new(self.lanes.iter_mut().map(std::mem::take)))
    }
}

//! Turns the steps of a batch of environments into a data set.

use std::{collections::VecDeque, mem};

use serde::{Deserialize, Serialize};

use super::{Dataset, Trajectory};
use crate::{EnvSpec, Error, Result, Transitions};

/// Records episodes from their first step. It can be saved with serde at any step.
///
/// Episodes enter the data set one from each slot in turn, which is the order of their numbers if
/// recording began with the batch. In the order of ending, short ones would be favoured.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recorder {
    dataset: Dataset,
    slots: Vec<Slot>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Slot {
    /// Empty between episodes, and in one that began before recording did.
    running: Trajectory,
    /// Ended episodes whose turn has not come.
    waiting: VecDeque<Trajectory>,
}

impl Recorder {
    /// A recorder for `slots` copies of a task.
    pub fn new(spec: &EnvSpec, slots: usize) -> Result<Self> {
        Ok(Self { dataset: Dataset::new(spec)?, slots: vec![Slot::default(); slots] })
    }

    /// Adds one step of every slot. An episode that was restarted counts as truncated.
    pub fn record(&mut self, transitions: &Transitions) -> Result<()> {
        let Transitions { before, after, steps, .. } = transitions;
        if steps.len() != self.slots.len() {
            let (ours, theirs) = (self.slots.len(), steps.len());
            return Err(Error::input(format!("a recorder of {ours} slots was given {theirs}")));
        }
        for (index, (slot, step)) in self.slots.iter_mut().zip(steps).enumerate() {
            if before.first[index] {
                slot.end_episode();
                slot.running.observations.extend_from_slice(before.observation(index));
                slot.running.masks.extend_from_slice(before.mask(index));
            }
            if slot.running.observations.is_empty() {
                continue;
            }
            slot.running.observations.extend_from_slice(after.observation(index));
            slot.running.masks.extend_from_slice(after.mask(index));
            slot.running.actions.extend_from_slice(after.previous_action(index));
            slot.running.rewards.push(after.previous_rewards[index]);
            slot.running.terminated = step.terminated;
            if step.ended() {
                slot.end_episode();
            }
        }
        loop {
            let turn = self.dataset.episode_count() % self.slots.len();
            let Some(episode) = self.slots[turn].waiting.pop_front() else { return Ok(()) };
            self.dataset.push(&episode)?;
        }
    }

    /// The whole episodes whose turn has come: a fair sample.
    pub fn dataset(&self) -> &Dataset {
        &self.dataset
    }

    /// [`dataset`](Self::dataset), without a copy.
    pub fn into_dataset(self) -> Dataset {
        self.dataset
    }

    /// Every recorded step: after [`dataset`](Self::dataset) come the episodes that were waiting,
    /// and the running ones as truncated.
    pub fn into_all_steps(mut self) -> Result<Dataset> {
        for slot in &mut self.slots {
            slot.end_episode();
            slot.waiting.drain(..).try_for_each(|episode| self.dataset.push(&episode))?;
        }
        Ok(self.dataset)
    }
}

impl Slot {
    fn end_episode(&mut self) {
        if !self.running.rewards.is_empty() {
            self.waiting.push_back(mem::take(&mut self.running));
        }
    }
}

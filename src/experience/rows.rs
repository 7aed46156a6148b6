//! The ring of stored steps behind the replay buffer.

use halflight_envs::Observations;
use serde::{Deserialize, Serialize};

use super::frames::{Frames, put};

/// What an agent saw at one step. The action that it then took is in the episode's next row.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub(crate) observation: &'a [f32],
    pub(crate) mask: &'a [bool],
    /// The action and reward that led here, unless the episode starts here.
    pub(crate) previous: Option<(&'a [f32], f32)>,
}

/// Grows to `capacity` rows, then overwrites the oldest.
#[derive(Serialize, Deserialize)]
pub(super) struct Rows {
    capacity: usize,
    written: u64,
    observations: Frames,
    masks: Vec<bool>,
    actions: Vec<f32>,
    rewards: Vec<f32>,
    first: Vec<bool>,
}

impl Rows {
    pub(super) fn new(capacity: usize, frame_width: Option<usize>) -> Self {
        let observations = Frames::new(frame_width);
        let (masks, actions, rewards, first) = Default::default();
        Self { capacity, written: 0, observations, masks, actions, rewards, first }
    }

    /// Rows pushed so far, overwritten ones included.
    pub(super) fn written(&self) -> u64 {
        self.written
    }

    /// Stores one slot of `seen`, and returns its index.
    pub(super) fn push(&mut self, seen: &Observations, slot: usize) -> u32 {
        let (index, observation) =
            ((self.written % self.capacity as u64) as usize, seen.observation(slot));
        self.observations.put(index, slot, observation);
        put(&mut self.masks, index, seen.mask(slot).iter().copied());
        put(&mut self.actions, index, seen.previous_action(slot).iter().copied());
        put(&mut self.rewards, index, [seen.previous_rewards[slot]].into_iter());
        put(&mut self.first, index, [seen.first[slot]].into_iter());
        self.written += 1;
        index as u32
    }

    /// The row at `index`. Its observation may be unpacked into `scratch`.
    pub(super) fn get<'a>(&'a self, index: u32, scratch: &'a mut Vec<f32>) -> Row<'a> {
        fn row<T>(ring: &[T], index: usize, rows: usize) -> &[T] {
            &ring[index * (ring.len() / rows)..][..ring.len() / rows]
        }
        let (index, rows) = (index as usize, self.first.len());
        let observation = self.observations.get(index, scratch);
        let previous =
            (!self.first[index]).then(|| (row(&self.actions, index, rows), self.rewards[index]));
        Row { observation, mask: row(&self.masks, index, rows), previous }
    }
}

//! The ring of stored steps behind the replay buffer.

use halflight_envs::{EnvSpec, Observations};
use serde::{Deserialize, Serialize};

use super::frames::{Frames, bytes_each, frame_width, put};

/// What an agent saw at one step. The action that it then took is in the episode's next row.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub(crate) observation: &'a [f32],
    pub(crate) mask: &'a [bool],
    /// The action and reward that led here, unless the episode starts here.
    pub(crate) previous: Option<(&'a [f32], f32)>,
    /// Empty unless critics read privileged state.
    pub(crate) privileged: &'a [f32],
    /// Whether its episode had not seen the observation before. Only a bonus keeps track of that.
    pub(crate) is_new: bool,
}

impl<'a> Row<'a> {
    pub(super) fn of((seen, privileged): (&'a Observations, &'a [f32]), slot: usize) -> Self {
        let width = privileged.len() / seen.slots();
        let privileged = &privileged[slot * width..][..width];
        let previous = (seen.previous_action(slot), seen.previous_rewards[slot]);
        let previous = (!seen.first[slot]).then_some(previous);
        Self {
            observation: seen.observation(slot),
            mask: seen.mask(slot),
            previous,
            privileged,
            is_new: false,
        }
    }
}

/// Grows to `capacity` rows, then overwrites the oldest.
#[derive(Serialize, Deserialize)]
pub(super) struct Rows {
    capacity: usize,
    written: u64,
    action_width: usize,
    pub(super) observations: Frames,
    masks: Vec<bool>,
    actions: Vec<f32>,
    rewards: Vec<f32>,
    first: Vec<bool>,
    #[serde(default)]
    privileged: Vec<f32>,
    /// It ends where the rest are false, and so is empty without a bonus.
    #[serde(default)]
    is_new: Vec<bool>,
}

impl Rows {
    pub(super) fn new(capacity: usize, spec: &EnvSpec) -> Self {
        let (observations, action_width) =
            (Frames::new(frame_width(&spec.observations)), spec.actions.width());
        let (masks, actions, rewards, first, privileged, is_new) = Default::default();
        Self {
            capacity,
            written: 0,
            action_width,
            observations,
            masks,
            actions,
            rewards,
            first,
            privileged,
            is_new,
        }
    }

    /// The bytes that a row takes, if it holds an observation or else `codes` floats.
    pub(super) fn bytes_each(spec: &EnvSpec, codes: Option<usize>) -> usize {
        let observation = codes.map_or_else(|| bytes_each(&spec.observations), |codes| 4 * codes);
        observation + spec.mask_width() + 4 * spec.actions.width() + 5
    }

    /// Rows pushed so far, overwritten ones included.
    pub(super) fn written(&self) -> u64 {
        self.written
    }

    /// Stores the next row of `slot`, and returns its index.
    pub(super) fn push(&mut self, row: Row, slot: usize) -> u32 {
        let index = (self.written % self.capacity as u64) as usize;
        self.observations.put([index, self.capacity], slot, row.observation);
        put(&mut self.masks, index, row.mask.iter().copied());
        let (action, reward) = row.previous.unwrap_or_default();
        put(
            &mut self.actions,
            index,
            (0..self.action_width).map(|at| *action.get(at).unwrap_or(&0.0)),
        );
        put(&mut self.rewards, index, [reward].into_iter());
        put(&mut self.first, index, [row.previous.is_none()].into_iter());
        put(&mut self.privileged, index, row.privileged.iter().copied());
        if row.is_new && self.is_new.len() <= index {
            self.is_new.resize(index + 1, false);
        }
        self.is_new.get_mut(index).into_iter().for_each(|stored| *stored = row.is_new);
        self.written += 1;
        index as u32
    }

    /// The row at `index`. Its observation may be unpacked into `scratch`.
    pub(super) fn get<'a>(&'a self, index: u32, scratch: &'a mut Vec<f32>) -> Row<'a> {
        Row { observation: self.observations.get(index as usize, scratch), ..self.bare(index) }
    }

    /// The same with an empty observation.
    pub(super) fn bare(&self, index: u32) -> Row<'_> {
        fn row<T>(ring: &[T], index: usize, rows: usize) -> &[T] {
            &ring[index * (ring.len() / rows)..][..ring.len() / rows]
        }
        let (index, rows) = (index as usize, self.first.len());
        let previous =
            (!self.first[index]).then(|| (row(&self.actions, index, rows), self.rewards[index]));
        let privileged = row(&self.privileged, index, rows);
        let is_new = self.is_new.get(index) == Some(&true);
        Row { observation: &[], mask: row(&self.masks, index, rows), previous, privileged, is_new }
    }
}

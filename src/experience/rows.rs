//! The ring of stored steps behind the replay buffer.

use halflight_envs::Observations;
use serde::{Deserialize, Serialize};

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
    observations: Observed,
    masks: Vec<bool>,
    actions: Vec<f32>,
    rewards: Vec<f32>,
    first: Vec<bool>,
}

/// Grids, pixels and symbols take a quarter of the room as bytes. They are stored so until a value
/// does not fit one.
#[derive(Serialize, Deserialize)]
enum Observed {
    Bytes(Vec<u8>),
    Floats(Vec<f32>),
}

fn put<T>(ring: &mut Vec<T>, index: usize, row: impl ExactSizeIterator<Item = T>) {
    let start = index * row.len();
    if start == ring.len() {
        ring.extend(row);
    } else {
        ring[start..].iter_mut().zip(row).for_each(|(slot, value)| *slot = value);
    }
}

impl Rows {
    pub(super) fn new(capacity: usize) -> Self {
        let observations = Observed::Bytes(Vec::new());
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
        if let Observed::Bytes(bytes) = &self.observations
            && observation.iter().any(|&value| f32::from(value as u8) != value)
        {
            self.observations = Observed::Floats(bytes.iter().map(|&byte| byte.into()).collect());
        }
        match &mut self.observations {
            Observed::Bytes(ring) => put(ring, index, observation.iter().map(|&value| value as u8)),
            Observed::Floats(ring) => put(ring, index, observation.iter().copied()),
        }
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
        let observation = match &self.observations {
            Observed::Floats(ring) => row(ring, index, rows),
            Observed::Bytes(ring) => {
                scratch.clear();
                scratch.extend(row(ring, index, rows).iter().map(|&byte| f32::from(byte)));
                scratch
            }
        };
        let previous =
            (!self.first[index]).then(|| (row(&self.actions, index, rows), self.rewards[index]));
        Row { observation, mask: row(&self.masks, index, rows), previous }
    }
}

//! Saves a task that cannot save itself, as the seed and actions of each current episode.

use serde::{Deserialize, Serialize};

use super::{Backend, decode_slots, row, row_mut};
use crate::{Env, EnvSpec, Move, Result, Step, state};

/// A backend whose slots can also be stepped one at a time.
pub(crate) trait Replayable: Backend {
    /// Steps one slot, and writes its observation and mask. No reset follows an ending.
    fn step_slot(
        &mut self,
        slot: usize,
        action: &[f32],
        observation: &mut [f32],
        mask: &mut [bool],
    ) -> Result<Step>;
}

/// Records each slot's episode, and restores by playing it again.
pub(crate) struct Replayed<B> {
    inner: B,
    histories: Vec<History>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct History {
    seed: u64,
    actions: Vec<f32>,
    digest: Digest,
}

/// A hash of all that an episode has shown. The last observation alone would not do: in a partially
/// observable task it can be the same in two different states.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Digest(u64);

impl Digest {
    fn with(self, observation: &[f32], mask: &[bool], reward: f64) -> Self {
        let words = observation.iter().map(|value| value.to_bits().into());
        let words = words.chain(mask.iter().map(|&allowed| allowed.into()));
        Self(words.chain([reward.to_bits()]).fold(self.0, |hash, word: u64| {
            (hash.rotate_left(23) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15)
        }))
    }
}

impl<B: Replayable> Replayed<B> {
    pub(crate) fn new(inner: B, slots: usize) -> Self {
        Self { inner, histories: vec![History::default(); slots] }
    }

    /// Replays a slot that has just been reset, and says whether it showed the same as before.
    fn replay(&mut self, slot: usize, observation: &mut [f32], mask: &mut [bool]) -> bool {
        let history = &self.histories[slot];
        let mut digest = Digest::default().with(observation, mask, 0.0);
        for action in history.actions.chunks_exact(self.inner.spec().actions.width()) {
            // An episode that has taken another course may end early, or fail on an old action.
            // A lasting fault shows again when the caller restarts the slot.
            match self.inner.step_slot(slot, action, observation, mask) {
                Ok(step) if !step.ended() => digest = digest.with(observation, mask, step.reward),
                _ => return false,
            }
        }
        digest == history.digest
    }
}

impl<B: Replayable> Backend for Replayed<B> {
    fn spec(&self) -> &EnvSpec {
        self.inner.spec()
    }

    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()> {
        self.inner.reset(seeds, observations, masks)?;
        let slots = seeds.len();
        for (slot, (history, seed)) in self.histories.iter_mut().zip(seeds).enumerate() {
            let Some(seed) = *seed else { continue };
            let (observation, mask) = (row(observations, slots, slot), row(masks, slots, slot));
            history.seed = seed;
            history.actions.clear();
            history.digest = Digest::default().with(observation, mask, 0.0);
        }
        Ok(())
    }

    fn step(
        &mut self,
        actions: &[f32],
        next_seeds: &[u64],
        observations: &mut [f32],
        masks: &mut [bool],
        steps: &mut [Step],
    ) -> Result<()> {
        self.inner.step(actions, next_seeds, observations, masks, steps)?;
        let slots = steps.len();
        for (slot, history) in self.histories.iter_mut().enumerate() {
            let (observation, mask) = (row(observations, slots, slot), row(masks, slots, slot));
            history.actions.extend_from_slice(row(actions, slots, slot));
            history.digest = history.digest.with(observation, mask, steps[slot].reward);
        }
        Ok(())
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        state::encode(&self.histories)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<Vec<usize>> {
        let slots = self.histories.len();
        self.histories = decode_slots(saved, slots)?;
        let mut observations = vec![0.0; slots * self.spec().observations.width()];
        let mut masks = vec![true; slots * self.spec().mask_width()];
        let seeds: Vec<_> = self.histories.iter().map(|history| Some(history.seed)).collect();
        self.inner.reset(&seeds, &mut observations, &mut masks)?;
        let lost = (0..slots).filter(|&slot| {
            let observation = row_mut(&mut observations, slots, slot);
            !self.replay(slot, observation, row_mut(&mut masks, slots, slot))
        });
        Ok(lost.collect())
    }

    fn inner(&mut self) -> Option<&mut dyn Backend> {
        Some(&mut self.inner)
    }

    fn env(&self, slot: usize) -> Option<&dyn Env> {
        self.inner.env(slot)
    }

    fn succeeded(&self, slot: usize) -> bool {
        self.inner.succeeded(slot)
    }

    fn task_rewards(&mut self, task: usize, steps: &[Move]) -> Result<Vec<f64>> {
        self.inner.task_rewards(task, steps)
    }
}

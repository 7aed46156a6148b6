//! Several copies of a task, stepped together.

mod data;
mod native;

use serde::{Deserialize, Serialize};

pub use data::{Episode, Observations, Transitions};
use native::NativeBackend;

use crate::{Env, EnvSpec, Error, Result, Step, rng, state};

/// Where the copies of a task run: in this process, in Python workers, or under a wrapper.
///
/// Every buffer has one row for each slot.
pub trait Backend: Send {
    /// What each copy declares.
    fn spec(&self) -> &EnvSpec;

    /// Starts an episode in each slot that has a seed, and writes the rows of those slots.
    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()>;

    /// Steps every slot. A slot whose episode ends is reset by the caller before its next step.
    ///
    /// `next_seeds` holds the seed that such a reset will use, so that a remote backend can do it
    /// in the same round trip.
    fn step(
        &mut self,
        actions: &[f32],
        next_seeds: &[u64],
        observations: &mut [f32],
        masks: &mut [bool],
        steps: &mut [Step],
    ) -> Result<()>;

    /// Everything that [`restore`](Self::restore) needs.
    fn save(&mut self) -> Result<Vec<u8>>;

    /// Returns to a saved state.
    fn restore(&mut self, state: &[u8]) -> Result<()>;
}

/// Copies of one task, each of which starts a new episode as soon as its last one ends.
///
/// The `k`-th episode of slot `i` has the number `k * slots + i`, and its randomness depends only
/// on that number and the batch's seed.
pub struct EnvBatch {
    backend: Box<dyn Backend>,
    progress: Progress,
    transitions: Transitions,
    discount: f64,
    next_seeds: Vec<u64>,
    restarts: Vec<Option<u64>>,
}

#[derive(Serialize, Deserialize)]
struct Progress {
    seed: u64,
    current: Observations,
    episodes: Vec<Episode>,
}

impl EnvBatch {
    /// A batch of `slots` copies on `backend`, at the start of their first episodes.
    pub fn new(backend: Box<dyn Backend>, slots: usize, seed: u64) -> Result<Self> {
        let spec = backend.spec();
        let mut batch = Self {
            progress: Progress { seed, current: Observations::new(spec, slots), episodes: vec![] },
            transitions: Transitions::new(spec, slots),
            discount: spec.discount.unwrap_or(1.0),
            next_seeds: vec![0; slots],
            restarts: vec![None; slots],
            backend,
        };
        batch.restart(seed)?;
        Ok(batch)
    }

    /// A batch of your own tasks, which must all declare the same spaces.
    pub fn from_envs(envs: Vec<Box<dyn Env>>, seed: u64) -> Result<Self> {
        let slots = envs.len();
        Self::new(Box::new(NativeBackend::new(envs)?), slots, seed)
    }

    /// Drops the running episodes and starts again from episode 0 of `seed`.
    pub fn restart(&mut self, seed: u64) -> Result<()> {
        let slots = self.slots();
        self.progress.seed = seed;
        self.progress.episodes = (0..slots as u64).map(Episode::numbered).collect();
        for slot in 0..slots {
            self.restarts[slot] = Some(rng::nth(seed, slot as u64));
        }
        self.start_episodes()
    }

    /// What the task declares, wrappers included.
    pub fn spec(&self) -> &EnvSpec {
        self.backend.spec()
    }

    /// The number of copies.
    pub fn slots(&self) -> usize {
        self.restarts.len()
    }

    /// Sets the discount of [`Episode::discounted_return`]. It starts as the task's own, or 1.
    pub fn set_discount(&mut self, discount: f64) {
        self.discount = discount;
    }

    /// What each slot sees now.
    pub fn observations(&self) -> &Observations {
        &self.progress.current
    }

    /// What the last [`step`](Self::step) did.
    pub fn transitions(&self) -> &Transitions {
        &self.transitions
    }

    /// Takes one action in every slot, then restarts the slots whose episodes ended.
    pub fn step(&mut self, actions: &[f32]) -> Result<&Transitions> {
        let slots = self.slots() as u64;
        let Progress { seed, current, episodes } = &mut self.progress;
        let Transitions { before, after, steps, finished } = &mut self.transitions;
        for (next_seed, episode) in self.next_seeds.iter_mut().zip(episodes.iter()) {
            *next_seed = rng::nth(*seed, episode.number + slots);
        }
        self.backend.step(actions, &self.next_seeds, &mut after.values, &mut after.masks, steps)?;
        after.previous_actions.copy_from_slice(actions);
        finished.clear();
        for (slot, (step, episode)) in steps.iter().zip(episodes).enumerate() {
            episode.record(step, self.discount);
            after.previous_rewards[slot] = step.reward as f32;
            after.validate(slot, step, episode)?;
            self.restarts[slot] = step.ended().then_some(self.next_seeds[slot]);
            if step.ended() {
                let next = Episode::numbered(episode.number + slots);
                finished.push(std::mem::replace(episode, next));
            }
        }
        std::mem::swap(before, current);
        current.copy_from(after);
        if !finished.is_empty() {
            self.start_episodes()?;
        }
        Ok(&self.transitions)
    }

    fn start_episodes(&mut self) -> Result<()> {
        let Progress { current, episodes, .. } = &mut self.progress;
        self.backend.reset(&self.restarts, &mut current.values, &mut current.masks)?;
        for slot in (0..episodes.len()).filter(|&slot| self.restarts[slot].is_some()) {
            current.mark_first(slot);
            current.validate(slot, &Step::default(), &episodes[slot])?;
        }
        Ok(())
    }

    /// Everything that [`restore`](Self::restore) needs.
    pub fn save(&mut self) -> Result<Vec<u8>> {
        state::encode(&(&self.progress, self.backend.save()?))
    }

    /// Returns to a state that a batch of the same task and size saved.
    pub fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (progress, backend): (Progress, Vec<u8>) = state::decode(saved)?;
        if !progress.current.same_shape(&self.progress.current) {
            return Err(Error::input("the saved environments have other spaces or another count"));
        }
        self.progress = progress;
        self.backend.restore(&backend)
    }
}

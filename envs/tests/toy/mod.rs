//! A scripted task for the tests of batches and wrappers.

use halflight_envs::{Env, EnvSpec, Result, Step, rng, state};

/// Writes the observation and gives the outcome, from the seed, the steps so far and the action.
pub type Script = fn(u64, u32, &[f32], &mut [f32]) -> Step;

/// A task whose every step is a function of its seed and its clock.
#[derive(Clone)]
pub struct Toy {
    pub spec: EnvSpec,
    pub script: Script,
    pub mask: fn(u32, &mut [bool]),
    pub saves: bool,
    /// Mixed into the seed, to play a task that does not repeat itself.
    pub salt: u64,
    seed: u64,
    time: u32,
}

impl Toy {
    pub fn new(spec: EnvSpec, script: Script) -> Self {
        let mask = |_, allowed: &mut [bool]| allowed.fill(true);
        Self { spec, script, mask, saves: true, salt: 0, seed: 0, time: 0 }
    }

    pub fn copies(&self, count: usize) -> Vec<Box<dyn Env>> {
        (0..count).map(|_| Box::new(self.clone()) as Box<dyn Env>).collect()
    }
}

/// Shows `[time, a tag of the seed]`, pays the action plus 1, and ends after 1 to 8 steps.
pub fn countdown(seed: u64, time: u32, action: &[f32], observation: &mut [f32]) -> Step {
    observation.copy_from_slice(&[time as f32, (rng::nth(seed, 0) % 1000) as f32]);
    let reward = action.first().map_or(0.0, |&action| f64::from(action) + 1.0);
    Step { reward, terminated: u64::from(time) > seed % 8, truncated: false }
}

impl Env for Toy {
    fn spec(&self) -> EnvSpec {
        self.spec.clone()
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.seed, self.time) = (seed ^ self.salt, 0);
        (self.script)(self.seed, 0, &[], observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        self.time += 1;
        Ok((self.script)(self.seed, self.time, action, observation))
    }

    fn action_mask(&self, allowed: &mut [bool]) {
        (self.mask)(self.time, allowed);
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        self.saves.then(|| state::encode(&(self.seed, self.time))).transpose()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        (self.seed, self.time) = state::decode(saved)?;
        Ok(())
    }

    fn true_state(&self) -> Option<usize> {
        self.saves.then_some(self.time as usize)
    }
}

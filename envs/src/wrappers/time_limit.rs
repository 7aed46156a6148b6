//! Truncates episodes after a fixed number of steps.

use crate::{Backend, Env, EnvSpec, Move, Result, Step, batch::decode_slots, state};

pub(crate) struct TimeLimit {
    inner: Box<dyn Backend>,
    spec: EnvSpec,
    limit: u32,
    /// The steps of each slot's episode so far.
    elapsed: Vec<u32>,
}

impl TimeLimit {
    pub(crate) fn new(inner: Box<dyn Backend>, slots: usize, limit: u32) -> Self {
        let mut spec = inner.spec().clone();
        match spec.time_limit {
            Some(own) if own < limit => spec.notices.push(format!(
                "env.time_limit is {limit}, but the task ends its episodes after {own} steps"
            )),
            _ => spec.time_limit = Some(limit),
        }
        Self { inner, spec, limit, elapsed: vec![0; slots] }
    }
}

impl Backend for TimeLimit {
    fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()> {
        for (elapsed, seed) in self.elapsed.iter_mut().zip(seeds) {
            if seed.is_some() {
                *elapsed = 0;
            }
        }
        self.inner.reset(seeds, observations, masks)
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
        for (elapsed, step) in self.elapsed.iter_mut().zip(steps) {
            *elapsed = elapsed.saturating_add(1);
            step.truncated |= *elapsed >= self.limit && !step.terminated;
        }
        Ok(())
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        state::encode(&(state::encode(&self.elapsed)?, self.inner.save()?))
    }

    fn restore(&mut self, saved: &[u8]) -> Result<Vec<usize>> {
        let (own, inner): (Vec<u8>, Vec<u8>) = state::decode(saved)?;
        self.elapsed = decode_slots(&own, self.elapsed.len())?;
        self.inner.restore(&inner)
    }

    fn inner(&mut self) -> Option<&mut dyn Backend> {
        Some(self.inner.as_mut())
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

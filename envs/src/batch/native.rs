//! The backend for tasks that run in this process.

use super::{Backend, InfoValue, RawInfo, Replayable, Replayed, check_spec, decode_slots};
use crate::{
    Env, EnvSpec, Error, Move, Picture, Result, Step, state,
    trials::{assignment, no_reward_query},
};

/// A backend with one slot for each of `envs`.
pub(crate) fn native(envs: Vec<Box<dyn Env>>) -> Result<Box<dyn Backend>> {
    let first = envs.first().ok_or_else(|| Error::input("a batch needs at least one task"))?;
    let (spec, slots, saves) = (first.spec(), envs.len(), first.save()?.is_some());
    check_spec(&spec, slots)?;
    let differs = |other: EnvSpec| {
        (&other.observations, &other.actions, other.masked)
            != (&spec.observations, &spec.actions, spec.masked)
    };
    if let Some(slot) = envs.iter().position(|env| differs(env.spec())) {
        return Err(Error::input(format!("copy {slot} of the task has other spaces than copy 0")));
    }
    let spec = EnvSpec { privileged: None, ..spec };
    let backend = NativeBackend { width: spec.observations.width(), spec, envs };
    Ok(if saves { Box::new(backend) } else { Box::new(Replayed::new(backend, slots)) })
}

struct NativeBackend {
    spec: EnvSpec,
    /// Of one observation.
    width: usize,
    envs: Vec<Box<dyn Env>>,
}

impl Backend for NativeBackend {
    fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()> {
        let (width, mask_width) = (self.width, self.spec.mask_width());
        for (slot, (env, seed)) in self.envs.iter_mut().zip(seeds).enumerate() {
            let Some(seed) = *seed else { continue };
            if self.spec.trials.is_some() {
                let (task, starts) = assignment(seed);
                env.set_task(task, starts)?;
            }
            env.reset(seed, &mut observations[slot * width..][..width])?;
            if mask_width > 0 {
                env.action_mask(&mut masks[slot * mask_width..][..mask_width]);
            }
        }
        Ok(())
    }

    fn step(
        &mut self,
        actions: &[f32],
        _next_seeds: &[u64],
        observations: &mut [f32],
        masks: &mut [bool],
        steps: &mut [Step],
    ) -> Result<()> {
        let (width, mask_width) = (self.width, self.spec.mask_width());
        for (slot, action) in actions.chunks(actions.len() / steps.len()).enumerate() {
            let observation = &mut observations[slot * width..][..width];
            let mask = &mut masks[slot * mask_width..][..mask_width];
            steps[slot] = self.step_slot(slot, action, observation, mask)?;
        }
        Ok(())
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        let states: Vec<_> = self.envs.iter().map(|env| env.save()).collect::<Result<_>>()?;
        state::encode(&states)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<Vec<usize>> {
        let states: Vec<Option<Vec<u8>>> = decode_slots(saved, self.envs.len())?;
        let mut lost = Vec::new();
        for (slot, (env, state)) in self.envs.iter_mut().zip(&states).enumerate() {
            match state {
                Some(state) => env.restore(state)?,
                None => lost.push(slot),
            }
        }
        Ok(lost)
    }

    fn inner(&mut self) -> Option<&mut dyn Backend> {
        None
    }

    fn info(&mut self, slot: usize) -> Result<RawInfo> {
        let info = self.envs[slot].info().into_iter();
        Ok(info.map(|(name, value)| (name.into(), InfoValue::Number(value))).collect())
    }

    fn picture(&mut self, slot: usize) -> Result<Option<Picture>> {
        Ok(self.envs[slot].render())
    }

    fn env(&self, slot: usize) -> Option<&dyn Env> {
        self.envs.get(slot).map(|env| &**env)
    }

    fn task_rewards(&mut self, task: usize, steps: &[Move]) -> Result<Vec<f64>> {
        let rewards = steps.iter().map(|&step| self.envs[0].task_reward(task, step));
        rewards.collect::<Option<_>>().ok_or_else(no_reward_query)
    }
}

impl Replayable for NativeBackend {
    fn step_slot(
        &mut self,
        slot: usize,
        action: &[f32],
        observation: &mut [f32],
        mask: &mut [bool],
    ) -> Result<Step> {
        let step = self.envs[slot].step(action, observation)?;
        if !mask.is_empty() {
            self.envs[slot].action_mask(mask);
        }
        Ok(step)
    }
}

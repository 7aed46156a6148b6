//! The backend for tasks that run in this process.

use std::time::{Duration, Instant};

use halflight_kernels::parallel;

use super::{Backend, InfoValue, RawInfo, Replayable, Replayed, check_spec, decode_slots};
use crate::{
    Env, EnvSpec, Error, Move, Picture, Result, Step, state,
    trials::{assignment, no_reward_query},
};

/// Stepping for less than this is not worth handing to another thread.
const LEAST_SHARE: Duration = Duration::from_micros(10);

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
    let backend =
        NativeBackend { width: spec.observations.width(), spec, envs, cost: Duration::ZERO };
    Ok(if saves { Box::new(backend) } else { Box::new(Replayed::new(backend, slots)) })
}

struct NativeBackend {
    spec: EnvSpec,
    /// Of one observation.
    width: usize,
    envs: Vec<Box<dyn Env>>,
    /// The recent time of stepping every slot. It only decides which thread steps which.
    cost: Duration,
}

/// Consecutive slots, and their rows of each buffer.
struct Share<'a> {
    envs: &'a mut [Box<dyn Env>],
    actions: &'a [f32],
    observations: &'a mut [f32],
    masks: &'a mut [bool],
    steps: &'a mut [Step],
}

impl Share<'_> {
    fn step(self) -> Result<()> {
        let Self { envs, actions, observations, masks, steps } = self;
        let [action, width, mask] =
            [actions.len(), observations.len(), masks.len()].map(|all| all / envs.len());
        for (slot, (env, step)) in envs.iter_mut().zip(steps).enumerate() {
            let observation = &mut observations[slot * width..][..width];
            let mask = &mut masks[slot * mask..][..mask];
            *step = step_one(&mut **env, &actions[slot * action..][..action], observation, mask)?;
        }
        Ok(())
    }
}

fn step_one(
    env: &mut dyn Env,
    action: &[f32],
    observation: &mut [f32],
    mask: &mut [bool],
) -> Result<Step> {
    let step = env.step(action, observation)?;
    if !mask.is_empty() {
        env.action_mask(mask);
    }
    Ok(step)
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
        let (slots, action_width) = (steps.len(), actions.len() / steps.len());
        let threads = parallel::threads().min(slots);
        let count = (self.cost.div_duration_f32(LEAST_SHARE) as usize).clamp(1, threads);
        let (size, mut masks) = (slots.div_ceil(count), masks);
        let rows = actions.chunks(size * action_width).zip(observations.chunks_mut(size * width));
        let shares = self.envs.chunks_mut(size).zip(steps.chunks_mut(size)).zip(rows);
        let shares = shares.map(|((envs, steps), (actions, observations))| {
            let masks = masks.split_off_mut(..envs.len() * mask_width);
            Share { actions, observations, masks: masks.expect("a row for each slot"), steps, envs }
        });
        if threads == 1 {
            return shares.into_iter().try_for_each(Share::step);
        }
        let timed = |share: Share| {
            let started = Instant::now();
            share.step().map(|()| started.elapsed())
        };
        let cost = match count {
            1 => shares.map(timed).sum::<Result<Duration>>(),
            _ => parallel::map(shares, timed).into_iter().sum(),
        };
        // It rises slowly, as one long step may only mean that the system interrupted it.
        self.cost = cost?.min(self.cost * 2 + LEAST_SHARE / 8);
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
        step_one(&mut *self.envs[slot], action, observation, mask)
    }
}

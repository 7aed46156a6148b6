//! The backend for tasks that run in this process.

use serde::{Deserialize, Serialize};

use super::Backend;
use crate::{Env, EnvSpec, Error, Result, Step, state};

pub(crate) struct NativeBackend {
    spec: EnvSpec,
    envs: Vec<Box<dyn Env>>,
    /// The current episodes, kept only for a task that cannot save its state.
    histories: Vec<History>,
}

/// The seed and actions that lead to a slot's state.
#[derive(Clone, Default, Serialize, Deserialize)]
struct History {
    seed: u64,
    actions: Vec<f32>,
}

impl NativeBackend {
    pub(crate) fn new(envs: Vec<Box<dyn Env>>) -> Result<Self> {
        let first = envs.first().ok_or_else(|| Error::input("a batch needs at least one task"))?;
        let replayed = if first.save()?.is_some() { 0 } else { envs.len() };
        Ok(Self { spec: first.spec(), histories: vec![History::default(); replayed], envs })
    }

    fn write_mask(&self, slot: usize, masks: &mut [bool]) {
        let width = self.spec.mask_width();
        if width > 0 {
            self.envs[slot].action_mask(&mut masks[slot * width..][..width]);
        }
    }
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
        let width = observations.len() / self.envs.len();
        for (slot, seed) in seeds.iter().enumerate() {
            let Some(seed) = *seed else { continue };
            self.envs[slot].reset(seed, &mut observations[slot * width..][..width])?;
            self.write_mask(slot, masks);
            if let Some(history) = self.histories.get_mut(slot) {
                history.seed = seed;
                history.actions.clear();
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
        let width = observations.len() / self.envs.len();
        for (slot, action) in actions.chunks(actions.len() / self.envs.len()).enumerate() {
            steps[slot] =
                self.envs[slot].step(action, &mut observations[slot * width..][..width])?;
            self.write_mask(slot, masks);
            if let Some(history) = self.histories.get_mut(slot) {
                history.actions.extend_from_slice(action);
            }
        }
        Ok(())
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        let states: Vec<_> = self.envs.iter().map(|env| env.save()).collect::<Result<_>>()?;
        state::encode(&(states, &self.histories))
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (states, histories): (Vec<Option<Vec<u8>>>, Vec<History>) = state::decode(saved)?;
        for (env, state) in self.envs.iter_mut().zip(&states) {
            state.as_ref().map_or(Ok(()), |state| env.restore(state))?;
        }
        let mut observation = vec![0.0; self.spec.observations.width()];
        for (env, history) in self.envs.iter_mut().zip(&histories) {
            env.reset(history.seed, &mut observation)?;
            for action in history.actions.chunks(self.spec.actions.width()) {
                env.step(action, &mut observation)?;
            }
        }
        self.histories = histories;
        Ok(())
    }
}

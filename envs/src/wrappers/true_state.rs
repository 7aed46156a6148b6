//! Shows the true state in place of the observation, for the baseline that sees everything.

use super::Place;
use crate::{Backend, Env, EnvSpec, Error, Result, Space, Step, View};

pub(super) struct TrueState {
    inner: Box<dyn Backend>,
    spec: EnvSpec,
    /// The observations of `inner`, which nobody sees.
    hidden: Vec<f32>,
}

impl TrueState {
    pub(super) fn new(inner: Box<dyn Backend>, slots: usize, place: Place) -> Result<Self> {
        let below = inner.spec();
        if place.0 > 0 {
            let cause = "`true-state` would discard the wrappers before it; put it first";
            return Err(place.refuse("kind", cause));
        }
        let Some(model) = &below.model else {
            return Err(place.refuse("kind", "`true-state` needs a task with a model"));
        };
        let spec = EnvSpec {
            observations: Space::Discrete(model.states()),
            unwrapped: Some(below.base_observations().clone()),
            view: View::Revealing,
            ..below.clone()
        };
        Ok(Self { hidden: vec![0.0; slots * below.observations.width()], inner, spec })
    }

    fn state(&self, slot: usize) -> Result<f32> {
        let state = self.inner.env(slot).and_then(Env::true_state);
        state.map(|state| state as f32).ok_or_else(|| {
            Error::input("env.wrappers[0].kind: this task does not implement `true_state`")
        })
    }
}

impl Backend for TrueState {
    fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()> {
        self.inner.reset(seeds, &mut self.hidden, masks)?;
        for slot in (0..seeds.len()).filter(|&slot| seeds[slot].is_some()) {
            observations[slot] = self.state(slot)?;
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
        self.inner.step(actions, next_seeds, &mut self.hidden, masks, steps)?;
        for (slot, observation) in observations.iter_mut().enumerate() {
            *observation = self.state(slot)?;
        }
        Ok(())
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        self.inner.save()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<Vec<usize>> {
        self.inner.restore(saved)
    }

    fn inner(&mut self) -> Option<&mut dyn Backend> {
        Some(self.inner.as_mut())
    }

    fn env(&self, slot: usize) -> Option<&dyn Env> {
        self.inner.env(slot)
    }
}

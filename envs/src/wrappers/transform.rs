//! The part that all observation wrappers share: buffers, slots, saving and restoring.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Backend, Env, EnvSpec, Result, Space, Step, Trials, View,
    batch::{check_size, decode_slots, row, row_mut, saved_by_another_batch},
    state,
};

/// What brought an observation about.
#[derive(Clone, Copy)]
pub(super) enum Cause<'a> {
    Reset { seed: u64 },
    Step { action: &'a [f32], reward: f64 },
}

/// A map from one slot's observations to new ones.
pub(super) trait Transform: Send + 'static {
    /// What a slot carries from step to step. A [`Cause::Reset`] must overwrite all of it.
    type State: Serialize + DeserializeOwned + Send;

    /// How much the output tells, beside the input.
    const VIEW: View = View::Derived;

    /// The space of the output.
    fn space(&self, input: &Space) -> Space;

    /// A slot's state before its first reset.
    fn blank(&self) -> Self::State;

    /// Whether a restored `state` has the size that [`apply`](Self::apply) relies on.
    fn fits(&self, _state: &Self::State) -> bool {
        true
    }

    /// Writes all of `output`, without allocating.
    fn apply(&self, state: &mut Self::State, cause: Cause, input: &[f32], output: &mut [f32]);
}

/// `inner` with `transform` applied to each of its slots.
pub(super) fn wrap<T: Transform>(
    transform: T,
    inner: Box<dyn Backend>,
    slots: usize,
) -> Result<Box<dyn Backend>> {
    let below = inner.spec();
    let spec = EnvSpec {
        observations: transform.space(&below.observations),
        unwrapped: Some(below.base_observations().clone()),
        view: below.view.max(T::VIEW),
        team: None,
        ..below.clone()
    };
    Ok(Box::new(Wrapped::new(transform, spec, inner, slots)?))
}

pub(super) struct Wrapped<T: Transform> {
    inner: Box<dyn Backend>,
    spec: EnvSpec,
    transform: T,
    states: Vec<T::State>,
    /// The observations of `inner`.
    inputs: Vec<f32>,
}

impl<T: Transform> Wrapped<T> {
    pub(super) fn new(
        transform: T,
        mut spec: EnvSpec,
        inner: Box<dyn Backend>,
        slots: usize,
    ) -> Result<Self> {
        check_size(slots, spec.observations.width())?;
        spec.trials = spec.trials.as_ref().map(Trials::wrapped);
        let states = (0..slots).map(|_| transform.blank()).collect();
        let inputs = vec![0.0; slots * inner.spec().observations.width()];
        Ok(Self { inner, spec, transform, states, inputs })
    }

    fn apply(&mut self, slot: usize, cause: Cause, outputs: &mut [f32]) {
        let slots = self.states.len();
        let (input, output) = (row(&self.inputs, slots, slot), row_mut(outputs, slots, slot));
        self.transform.apply(&mut self.states[slot], cause, input, output);
    }
}

impl<T: Transform> Backend for Wrapped<T> {
    fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()> {
        self.inner.reset(seeds, &mut self.inputs, masks)?;
        for (slot, seed) in seeds.iter().enumerate() {
            if let Some(seed) = *seed {
                self.apply(slot, Cause::Reset { seed }, observations);
            }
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
        self.inner.step(actions, next_seeds, &mut self.inputs, masks, steps)?;
        for (slot, step) in steps.iter().enumerate() {
            let action = row(actions, steps.len(), slot);
            self.apply(slot, Cause::Step { action, reward: step.reward }, observations);
        }
        Ok(())
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        state::encode(&(state::encode(&self.states)?, self.inner.save()?))
    }

    fn restore(&mut self, saved: &[u8]) -> Result<Vec<usize>> {
        let (own, inner): (Vec<u8>, Vec<u8>) = state::decode(saved)?;
        let states = decode_slots(&own, self.states.len())?;
        if !states.iter().all(|state| self.transform.fits(state)) {
            return Err(saved_by_another_batch());
        }
        self.states = states;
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
}

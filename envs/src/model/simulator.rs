//! Any model as a task.

use std::sync::Arc;

use super::Pomdp;
use crate::{
    Env, EnvSpec, Error, Result, Space, Step,
    rng::{self, Rng},
    state,
    tasks::{Args, Task, discrete_action},
};

/// Simulates a [`Pomdp`]. An episode terminates when it reaches a terminal state.
#[derive(Clone, Debug)]
pub struct ModelEnv {
    model: Arc<Pomdp>,
    state: usize,
    rng: Rng,
}

impl ModelEnv {
    /// One copy of the task that `model` describes.
    pub fn new(model: Arc<Pomdp>) -> Self {
        Self { model, state: 0, rng: rng::seeded(0) }
    }

    /// The same under the setting that every model has: `discount`, which replaces its own.
    pub(crate) fn with_args(mut model: Pomdp, args: &mut Args) -> Result<Self> {
        model.discount = args.discount()?.unwrap_or(model.discount);
        Ok(Self::new(Arc::new(model)))
    }
}

/// The registry's entry for the model that `build` makes.
pub(super) fn task(
    id: &str,
    summary: &str,
    build: impl Fn(&mut Args) -> Result<Pomdp> + 'static,
) -> Task {
    Task::new(id, summary, move |args| ModelEnv::with_args(build(args)?, args))
}

impl Env for ModelEnv {
    fn spec(&self) -> EnvSpec {
        let model = &self.model;
        let symbols = model.observations() + usize::from(model.blank().is_some());
        let mut spec = EnvSpec::new(Space::Discrete(symbols), Space::Discrete(model.actions()));
        spec.discount = Some(model.discount());
        spec.reward_range = Some(model.reward_range());
        spec.notices = model.notices().into();
        spec.model = Some(Arc::clone(model));
        spec
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.rng = rng::seeded(seed);
        let (state, seen) = self.model.sample_start(&mut self.rng);
        self.state = state;
        observation[0] = seen as f32;
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let action = discrete_action(action, self.model.actions())?;
        let outcome = self.model.sample_step(action, self.state, &mut self.rng);
        self.state = outcome.state;
        observation[0] = outcome.observation as f32;
        let terminated = self.model.is_terminal(outcome.state);
        Ok(Step { reward: outcome.reward, terminated, truncated: false })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.state, &self.rng)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (state, rng): (usize, Rng) = state::decode(saved)?;
        if state >= self.model.states() {
            return Err(Error::input("the saved state belongs to another model"));
        }
        (self.state, self.rng) = (state, rng);
        Ok(())
    }

    fn true_state(&self) -> Option<usize> {
        Some(self.state)
    }
}

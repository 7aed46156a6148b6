//! Any factored model as a task.

use std::sync::Arc;

use rand::RngExt;

use super::{Factored, Workspace};
use crate::{
    Env, EnvSpec, Result, Space, Step,
    rng::{self, Rng},
    state,
    tasks::{discrete_action, foreign_state},
};

/// Simulates a [`Factored`] model. The first observation is all zeros.
#[derive(Clone, Debug)]
pub struct FactoredEnv {
    model: Arc<Factored>,
    space: Workspace,
    state: Vec<bool>,
    steps: u32,
    rng: Rng,
}

impl FactoredEnv {
    /// One copy of the task that `model` describes.
    pub fn new(model: Factored) -> Self {
        let (space, state) = (model.workspace(), vec![false; model.start().len()]);
        Self { model: Arc::new(model), space, state, steps: 0, rng: rng::seeded(0) }
    }
}

impl Env for FactoredEnv {
    fn spec(&self) -> EnvSpec {
        let model = &self.model;
        EnvSpec {
            discount: Some(model.discount()),
            time_limit: Some(model.horizon()),
            reward_range: Some(model.reward_range())
                .filter(|(least, most)| (most - least).is_finite()),
            factored: Some(Arc::clone(model)),
            notices: model.notices().into(),
            ..EnvSpec::new(
                Space::MultiBinary(model.sensors().len()),
                Space::Discrete(model.actions().len()),
            )
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.steps, self.rng) = (0, rng::seeded(seed));
        self.model.sample_start(&mut self.state, &mut self.rng);
        observation.fill(0.0);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let action = discrete_action(action, self.model.actions().len())?;
        let reward =
            self.model.sample_step(&mut self.state, action, &mut self.space, &mut self.rng);
        for (shown, chance) in observation.iter_mut().zip(self.model.sights(&mut self.space)) {
            *shown = f32::from(self.rng.random::<f64>() < chance);
        }
        self.steps = self.steps.saturating_add(1);
        Ok(Step { reward, terminated: false, truncated: self.steps >= self.model.horizon() })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(&self.state, self.steps, &self.rng)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (state, steps, rng): (Vec<bool>, u32, Rng) = state::decode(saved)?;
        if state.len() != self.state.len() {
            return Err(foreign_state());
        }
        (self.state, self.steps, self.rng) = (state, steps, rng);
        Ok(())
    }
}

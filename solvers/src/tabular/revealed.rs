//! A task with its true state in place of its observation.

use halflight_envs::{Env, EnvSpec, Error, Picture, Result, Space, Step};

/// The one field of the observation.
pub(super) const KEY: &str = "state";

/// Shows the index of the true state, for the baseline that sees everything.
pub struct Revealed {
    task: Box<dyn Env>,
    states: usize,
    hidden_observation: Vec<f32>,
}

impl Revealed {
    /// Wraps a task that has a model.
    pub fn new(task: Box<dyn Env>) -> Result<Self> {
        let spec = task.spec();
        let states = spec.model.ok_or_else(unknown_state)?.states();
        Ok(Self { task, states, hidden_observation: vec![0.0; spec.observations.width()] })
    }

    fn reveal(&self, observation: &mut [f32]) -> Result<()> {
        observation[0] = self.task.true_state().ok_or_else(unknown_state)? as f32;
        Ok(())
    }
}

fn unknown_state() -> Error {
    Error::input("this task has no numbered true state to reveal")
}

impl Env for Revealed {
    fn spec(&self) -> EnvSpec {
        let mut spec = self.task.spec();
        spec.observations = Space::Dict([(KEY.into(), Space::Discrete(self.states))].into());
        spec
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.task.reset(seed, &mut self.hidden_observation)?;
        self.reveal(observation)
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let step = self.task.step(action, &mut self.hidden_observation)?;
        self.reveal(observation).map(|()| step)
    }

    fn action_mask(&self, allowed: &mut [bool]) {
        self.task.action_mask(allowed);
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        self.task.save()
    }

    fn restore(&mut self, state: &[u8]) -> Result<()> {
        self.task.restore(state)
    }

    fn render(&self) -> Option<Picture> {
        self.task.render()
    }

    fn true_state(&self) -> Option<usize> {
        self.task.true_state()
    }
}

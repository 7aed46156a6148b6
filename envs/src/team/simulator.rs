//! Any team's model as a task.

use std::sync::Arc;

use super::Team;
use crate::{
    Env, EnvSpec, Result, Space, Step,
    model::ModelEnv,
    tasks::{Args, invalid_action},
};

/// Simulates a [`Team`]. Only a time limit ends an episode, since an ending would tell all players something.
#[derive(Clone, Debug)]
pub struct TeamEnv {
    team: Arc<Team>,
    joint: ModelEnv,
}

impl TeamEnv {
    /// One copy of the task of `team`.
    pub fn new(team: Team) -> Self {
        Self { joint: ModelEnv::new(Arc::clone(team.joint())), team: Arc::new(team) }
    }

    /// The same under the setting `discount`, which replaces the model's own.
    pub(crate) fn with_args(mut team: Team, args: &mut Args) -> Result<Self> {
        if let (Some(discount), Some(joint)) = (args.discount()?, Arc::get_mut(&mut team.joint)) {
            joint.set_discount(discount);
        }
        Ok(Self::new(team))
    }
}

impl Env for TeamEnv {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            observations: Space::MultiDiscrete(
                self.team.observations().iter().map(|count| count + 1).collect(),
            ),
            actions: Space::MultiDiscrete(self.team.actions().into()),
            model: None,
            team: Some(Arc::clone(&self.team)),
            ..self.joint.spec()
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.joint.reset(seed, observation)?;
        self.team.split_observation(observation[0] as usize, observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let counts = self.team.actions();
        let is_own =
            |(&own, &count): (&f32, &usize)| (own as usize) < count && own as usize as f32 == own;
        if action.len() != counts.len() || !action.iter().zip(counts).all(is_own) {
            return Err(invalid_action(action, &format!("whole numbers below {counts:?}")));
        }
        let step = self.joint.step(&[self.team.join(action) as f32], observation)?;
        self.team.split_observation(observation[0] as usize, observation);
        Ok(Step { terminated: false, ..step })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        self.joint.save()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        self.joint.restore(saved)
    }

    fn true_state(&self) -> Option<usize> {
        self.joint.true_state()
    }
}

//! POPGym's MultiarmedBandit: Bernoulli arms whose chances are drawn anew for each episode.

use rand::RngExt;

use super::{Task, discrete_action, foreign_state};
use crate::{
    Env, EnvSpec, Result, Space, Step,
    rng::{self, Rng},
    state,
};

const PULLS_PER_ARM: u32 = 20;

/// The name, and the number of arms.
const LEVELS: [(&str, usize); 3] =
    [("MultiarmedBanditEasy", 10), ("MultiarmedBanditMedium", 20), ("MultiarmedBanditHard", 30)];

pub(crate) fn tasks() -> Vec<Task> {
    let task = |(name, arms)| {
        let summary = format!("Find and pull the best of {arms} arms");
        Task::new(format!("popgym/{name}"), summary, move |_| Ok(Bandit::new(arms)))
    };
    LEVELS.map(task).into()
}

#[derive(Clone)]
struct Bandit {
    /// The chance that each arm wins.
    chances: Vec<f32>,
    steps: u32,
    rng: Rng,
}

impl Bandit {
    fn new(arms: usize) -> Self {
        Self { chances: vec![0.0; arms], steps: 0, rng: rng::seeded(0) }
    }

    fn max_steps(&self) -> u32 {
        PULLS_PER_ARM * self.chances.len() as u32
    }

    /// What a win earns and a loss costs.
    fn stake(&self) -> f64 {
        1.0 / f64::from(self.max_steps())
    }
}

impl Env for Bandit {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            time_limit: Some(self.max_steps()),
            reward_range: Some((-self.stake(), self.stake())),
            ..EnvSpec::new(Space::Discrete(2), Space::Discrete(self.chances.len()))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.rng = rng::seeded(seed);
        self.chances.fill_with(|| self.rng.random());
        (self.steps, observation[0]) = (0, 0.0);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let chance = self.chances[discrete_action(action, self.chances.len())?];
        let wins = self.rng.random::<f32>() < chance;
        self.steps = self.steps.saturating_add(1);
        observation[0] = wins.into();
        let reward = if wins { self.stake() } else { -self.stake() };
        Ok(Step { reward, terminated: false, truncated: self.steps >= self.max_steps() })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(&self.chances, self.steps, &self.rng)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (chances, steps, rng): (Vec<f32>, u32, Rng) = state::decode(saved)?;
        let are_chances = chances.iter().all(|chance| (0.0..=1.0).contains(chance));
        if chances.len() != self.chances.len() || !are_chances {
            return Err(foreign_state());
        }
        (self.chances, self.steps, self.rng) = (chances, steps, rng);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::tasks::original::Original;

    #[test]
    fn the_bandit_matches_python_step_for_step_given_the_same_luck() {
        let (mut original, mut rng) = (Original::start(), rng::seeded(1));
        for (name, arms) in LEVELS {
            let (mut ours, mut first) = (Bandit::new(arms), [f32::NAN]);
            original.make_like(name, &ours);
            ours.reset(0, &mut first).unwrap();
            assert_eq!(original.reset(0), first);
            ours.chances = original.state();
            let mut luck = ours.rng.clone();
            let draws: Vec<f32> = (0..ours.max_steps()).map(|_| luck.random()).collect();
            original.call::<()>("fix_draws", json!([draws]));
            for left in (0..draws.len()).rev() {
                let (step, _) = original.step_alike(&mut ours, rng.random_range(0..arms) as f32);
                assert_eq!(step.truncated, left == 0);
            }
        }
    }

    #[test]
    fn the_chances_are_drawn_as_in_python() {
        let (mut original, mut ours) = (Original::start(), Bandit::new(10));
        original.make_like("MultiarmedBanditEasy", &ours);
        original.assert_same_starts::<10>(|seed| {
            ours.reset(seed, &mut [0.0]).unwrap();
            std::array::from_fn(|arm| ours.chances[arm].into())
        });
    }
}

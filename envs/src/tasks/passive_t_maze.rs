//! The passive T-maze of "When Do Transformers Shine in RL?" by Ni et al. Falling behind costs at
//! once, so the task needs a long memory but neither exploration nor long credit assignment.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{Task, discrete_action, foreign_state, symmetric_box};
use crate::{Env, EnvSpec, Result, Space, Step, rng, state};

const RIGHT: usize = 0;
const UP: usize = 1;
const LEFT: usize = 2;
const DOWN: usize = 3;

pub(crate) fn tasks() -> Vec<Task> {
    let summary = "Run down a corridor, and turn as the first observation said (args: length)";
    vec![Task::new("passive-t-maze", summary, |args| {
        Ok(TMaze::new(args.integer("length", 1..=1_000_000)?.unwrap_or(10)))
    })]
}

#[derive(Clone, Serialize, Deserialize)]
struct TMaze {
    length: u32,
    steps: u32,
    /// From 0 to the junction at `length`.
    x: u32,
    /// The arm that pays: 1 for up, −1 for down.
    goal: i8,
}

impl TMaze {
    fn new(length: u32) -> Self {
        Self { length, steps: 0, x: 0, goal: 1 }
    }

    fn late_reward(&self) -> f64 {
        -1.0 / f64::from(self.length)
    }
}

impl Env for TMaze {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            time_limit: Some(self.length + 1),
            reward_range: Some((self.late_reward(), 1.0)),
            ..EnvSpec::new(symmetric_box(&[1.0; 2]), Space::Discrete(4))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        let goal = if rng::seeded(seed).random() { 1 } else { -1 };
        *self = Self { goal, ..Self::new(self.length) };
        observation.copy_from_slice(&[0.0, goal.into()]);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        // An arm can be reached only by the last step, so the state needs no y.
        let y: i8;
        (self.x, y) = match discrete_action(action, 4)? {
            RIGHT => (self.length.min(self.x + 1), 0),
            LEFT => (self.x.saturating_sub(1), 0),
            UP if self.x == self.length => (self.x, 1),
            DOWN if self.x == self.length => (self.x, -1),
            _ => (self.x, 0),
        };
        self.steps = self.steps.min(self.length) + 1;
        observation.copy_from_slice(&[(self.x == self.length).into(), y.into()]);
        let terminated = self.steps > self.length;
        let reward = match terminated {
            true => (y == self.goal).into(),
            false if self.x < self.steps => self.late_reward(),
            false => 0.0,
        };
        Ok(Step { reward, terminated, truncated: false })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(self).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let saved: Self = state::decode(saved)?;
        let is_ours = saved.length == self.length
            && saved.steps <= self.length + 1
            && saved.x <= saved.steps.min(self.length)
            && [-1, 1].contains(&saved.goal);
        if !is_ours {
            return Err(foreign_state());
        }
        *self = saved;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The observations and rewards that follow `actions` in an episode whose cue is `cue`.
    fn play(cue: f32, actions: &[usize]) -> (Vec<[f32; 2]>, Vec<f64>) {
        let (mut env, mut seen) = (TMaze::new(actions.len() as u32 - 1), [f32::NAN; 2]);
        (0..99).find(|&seed| env.reset(seed, &mut seen).is_ok() && seen == [0.0, cue]).unwrap();
        let step = |(time, &action): (usize, &usize)| {
            let step = env.step(&[action as f32], &mut seen).unwrap();
            assert_eq!((step.terminated, step.truncated), (time == actions.len(), false));
            (seen, step.reward)
        };
        (1..).zip(actions).map(step).unzip()
    }

    #[test]
    fn only_the_cued_arm_pays() {
        for cue in [-1.0, 1.0] {
            for (last, seen) in [(0, [1., 0.]), (1, [1., 1.]), (2, [0., 0.]), (3, [1., -1.])] {
                let expected =
                    (vec![[0., 0.], [1., 0.], seen], vec![0., 0., (seen[1] == cue).into()]);
                assert_eq!(play(cue, &[0, 0, last]), expected);
            }
        }
    }

    #[test]
    fn one_wasted_step_costs_at_every_later_one_but_the_last() {
        for wasted in [UP, DOWN, LEFT] {
            let (seen, rewards) = play(1.0, &[RIGHT, wasted, RIGHT, RIGHT, RIGHT]);
            assert_eq!(rewards, [0.0, -0.25, -0.25, -0.25, 0.0]);
            assert_eq!(seen[..4], [[0.0; 2]; 4], "the cue is shown once");
            assert_eq!(seen[4], [f32::from(wasted != LEFT), 0.0]);
        }
        assert_eq!(play(-1.0, &[LEFT, LEFT, DOWN]), (vec![[0.0; 2]; 3], vec![-0.5, -0.5, 0.0]));
    }

    #[test]
    fn a_player_without_memory_earns_a_half() {
        let (mut env, mut seen) = (TMaze::new(1), [0.0; 2]);
        let mut play = |seed| {
            env.reset(seed, &mut seen).unwrap();
            [RIGHT, UP].map(|way| env.step(&[way as f32], &mut seen).unwrap().reward)[1]
        };
        // Four standard errors.
        assert!(((0..10_000).map(&mut play).sum::<f64>() - 5000.0).abs() < 200.0);
    }
}

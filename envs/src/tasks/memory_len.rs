//! Memory-Length from "Behaviour Suite for Reinforcement Learning" by Osband et al.: one bit must be
//! kept through a run of blank steps.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{Task, discrete_action, foreign_state};
use crate::{Env, EnvSpec, Result, Space, Step, rng, state};

pub(crate) fn tasks() -> Vec<Task> {
    let summary = "Name the first observation's cue at the last step (args: length)";
    vec![Task::new("memory-len", summary, |args| {
        let length = args.integer("length", 1..=1_000_000)?.unwrap_or(10);
        Ok(MemoryLen { length, steps: 0, cue: false })
    })]
}

#[derive(Clone, Serialize, Deserialize)]
struct MemoryLen {
    length: u32,
    steps: u32,
    cue: bool,
}

impl MemoryLen {
    /// The original observes before its clock moves, so the first step shows the cue again. The
    /// middle value says which bit is asked for, and there is only one.
    fn observe(&self, observation: &mut [f32]) {
        let time = self.steps.saturating_sub(1);
        let left = 1.0 - f64::from(time) / f64::from(self.length);
        let cue = if time == 0 { 2.0 * f32::from(self.cue) - 1.0 } else { 0.0 };
        observation.copy_from_slice(&[left as f32, 0.0, cue]);
    }
}

impl Env for MemoryLen {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            time_limit: Some(self.length + 1),
            reward_range: Some((-1.0, 1.0)),
            ..EnvSpec::new(Space::vector(&[0.0, 0.0, -1.0], &[1.0; 3]), Space::Discrete(2))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.cue, self.steps) = (rng::seeded(seed).random(), 0);
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let is_right = discrete_action(action, 2)? == usize::from(self.cue);
        self.steps = self.steps.min(self.length) + 1;
        self.observe(observation);
        let terminated = self.steps > self.length;
        let reward = if terminated { 2.0 * f64::from(is_right) - 1.0 } else { 0.0 };
        Ok(Step { reward, terminated, truncated: false })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(self).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let saved: Self = state::decode(saved)?;
        if saved.length != self.length || saved.steps > self.length + 1 {
            return Err(foreign_state());
        }
        *self = saved;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The observations and rewards of an episode whose cue is `cue`.
    fn play(cue: f32, actions: &[f32]) -> (Vec<[f32; 3]>, Vec<f64>) {
        let mut env = MemoryLen { length: actions.len() as u32 - 1, steps: 0, cue: false };
        let mut seen = [f32::NAN; 3];
        (0..99).find(|&seed| env.reset(seed, &mut seen).is_ok() && seen[2] == cue).unwrap();
        let (mut observations, mut rewards) = (vec![seen], Vec::new());
        for &action in actions {
            let step = env.step(&[action], &mut seen).unwrap();
            observations.push(seen);
            rewards.push(step.reward);
            assert_eq!((step.terminated, step.truncated), (rewards.len() == actions.len(), false));
        }
        (observations, rewards)
    }

    /// The expected values are what bsuite 0.3.6 gives for the same cues and actions.
    #[test]
    fn episodes_are_those_of_bsuite() {
        for cue in [-1.0, 1.0] {
            let (shown, blank) = ([1.0, 0.0, cue], |left| [left, 0.0, 0.0]);
            let long = vec![shown, shown, blank(0.75), blank(0.5), blank(0.25), blank(0.0)];
            let paid = f64::from(cue);
            assert_eq!(
                play(cue, &[0., 1., 0., 0., 1.]),
                (long.clone(), vec![0., 0., 0., 0., paid])
            );
            assert_eq!(play(cue, &[1., 1., 1., 1., 0.]), (long, vec![0., 0., 0., 0., -paid]));
            assert_eq!(play(cue, &[0., 1.]), (vec![shown, shown, blank(0.0)], vec![0., paid]));
        }
    }

    #[test]
    fn the_cue_is_a_fair_coin() {
        let mut env = MemoryLen { length: 1, steps: 0, cue: false };
        let heads = (0..10_000).filter(|&seed| env.reset(seed, &mut [0.0; 3]).is_ok() && env.cue);
        // Four standard errors.
        assert!(heads.count().abs_diff(5000) < 200);
    }
}

//! Umbrella-Length from "Behaviour Suite for Reinforcement Learning" by Osband et al.: only the
//! first action matters, and its reward comes last, after a run of random ones.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{Task, discrete_action, foreign_state};
use crate::{
    Env, EnvSpec, Result, Space, Step,
    rng::{self, Rng},
    state,
};

const DISTRACTORS: usize = 20;
const WIDTH: usize = 3 + DISTRACTORS;

pub(crate) fn tasks() -> Vec<Task> {
    let summary = "The first action decides the last reward, with noise between (args: length)";
    vec![Task::new("umbrella", summary, |args| {
        Ok(Umbrella::new(args.integer("length", 1..=1_000_000)?.unwrap_or(10)))
    })]
}

#[derive(Clone, Serialize, Deserialize)]
struct Umbrella {
    length: u32,
    steps: u32,
    need: bool,
    have: bool,
    rng: Rng,
}

impl Umbrella {
    fn new(length: u32) -> Self {
        Self { length, steps: 0, need: false, have: false, rng: rng::seeded(0) }
    }

    fn observe(&mut self, observation: &mut [f32]) {
        let left = 1.0 - f64::from(self.steps) / f64::from(self.length);
        observation[..3].copy_from_slice(&[self.need.into(), self.have.into(), left as f32]);
        let bits: u32 = self.rng.random();
        for (index, distractor) in observation[3..].iter_mut().enumerate() {
            *distractor = ((bits >> index) & 1) as f32;
        }
    }
}

impl Env for Umbrella {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            time_limit: Some(self.length),
            reward_range: Some((-1.0, 1.0)),
            ..EnvSpec::new(Space::vector(&[0.0; WIDTH], &[1.0; WIDTH]), Space::Discrete(2))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.rng = rng::seeded(seed);
        (self.need, self.have, self.steps) = (self.rng.random(), self.rng.random(), 0);
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let take = discrete_action(action, 2)? == 1;
        if self.steps == 0 {
            self.have = take;
        }
        self.steps = self.length.min(self.steps + 1);
        let terminated = self.steps == self.length;
        let paid = if terminated { self.have == self.need } else { self.rng.random() };
        self.observe(observation);
        Ok(Step { reward: if paid { 1.0 } else { -1.0 }, terminated, truncated: false })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(self).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let saved: Self = state::decode(saved)?;
        if saved.length != self.length || saved.steps > self.length {
            return Err(foreign_state());
        }
        *self = saved;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The observations and rewards of one episode. `choose` gets each observation in turn.
    fn play(
        length: u32,
        seed: u64,
        mut choose: impl FnMut(&[f32]) -> f32,
    ) -> (Vec<[f32; WIDTH]>, Vec<f64>) {
        let (mut env, mut seen) = (Umbrella::new(length), [f32::NAN; WIDTH]);
        env.reset(seed, &mut seen).unwrap();
        let (mut observations, mut rewards) = (vec![seen], Vec::new());
        for time in 1..=length {
            let step = env.step(&[choose(&seen)], &mut seen).unwrap();
            assert_eq!((step.terminated, step.truncated), (time == length, false));
            observations.push(seen);
            rewards.push(step.reward);
        }
        (observations, rewards)
    }

    /// An episode that ends on −1 has a regret of 2.
    fn regret(length: u32, mut choose: impl FnMut(&[f32]) -> f32) -> f64 {
        let last_reward = |seed| play(length, seed, &mut choose).1[length as usize - 1];
        1.0 - (0..10_000).map(last_reward).sum::<f64>() / 10_000.0
    }

    #[test]
    fn only_the_first_action_decides_the_regret() {
        let mut rng = rng::stream(0, "actions");
        for length in [1, 5, 10] {
            let right_then_wrong = |seen: &[f32]| f32::from((seen[0] == 1.0) == (seen[2] == 1.0));
            assert_eq!(regret(length, right_then_wrong), 0.0);
            assert_eq!(regret(length, |seen| 1.0 - right_then_wrong(seen)), 2.0);
            let random = regret(length, |_| rng.random::<bool>().into());
            assert!((random - 1.0).abs() < 0.03, "{random}");
        }
    }

    #[test]
    fn the_observation_shows_the_need_the_choice_and_the_time_left() {
        let (seen, _) = play(4, 3, |seen| f32::from(seen[2] == 1.0));
        let column = |index: usize| seen.iter().map(|row| row[index]).collect::<Vec<_>>();
        assert_eq!(column(0), [seen[0][0]; 5]);
        assert_eq!(column(1)[1..], [1.0; 4]);
        assert_eq!(column(2), [1.0, 0.75, 0.5, 0.25, 0.0]);
    }

    #[test]
    fn the_starts_distractors_and_early_rewards_are_fair_coins() {
        let episodes: Vec<_> = (0..10_000).map(|seed| play(3, seed, |_| 0.0)).collect();
        // Four standard errors.
        let fair = |heads: usize| heads.abs_diff(5000) < 200;
        for index in (0..WIDTH).filter(|&index| index != 2) {
            assert!(fair(episodes.iter().filter(|(seen, _)| seen[0][index] == 1.0).count()));
        }
        for index in 3..WIDTH {
            let repeats = episodes.iter().filter(|(seen, _)| seen[1][index] == seen[2][index]);
            assert!(fair(repeats.count()));
        }
        assert!(fair(episodes.iter().filter(|(seen, _)| seen[0][0] == seen[0][1]).count()));
        assert!(fair(episodes.iter().filter(|(_, rewards)| rewards[0] == 1.0).count()));
        assert!(fair(episodes.iter().filter(|(_, rewards)| rewards[1] == -1.0).count()));
    }
}

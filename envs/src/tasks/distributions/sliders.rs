//! Sliders: raise those of the five that pay. The held-out tasks are new pairs of the same sliders.

use super::{STRIDE, episodes, strides};
use crate::{
    Env, EnvSpec, Move, Result, Space, Starts, Step, Trials, state,
    tasks::{Task, foreign_state, symmetric_box},
    trials::known_task,
};

const SLIDERS: usize = 5;
const STEPS: u32 = 20;

/// What the training tasks pay for.
#[derive(Clone, Copy)]
enum Training {
    /// Neighbours on a ring. The held-out pairs skip a slider, and are no mixture of those.
    Pairs,
    /// One slider. Each held-out pair's reward is the mean of two training tasks' rewards.
    Singles,
}

pub(super) fn task() -> Task {
    let summary = "Trials in which some of five sliders secretly pay (args: episodes, training)";
    Task::new("sliders", summary, |args| {
        let choices = [("pairs", Training::Pairs), ("singles", Training::Singles)];
        let training = args.choice("training", &choices)?.unwrap_or(Training::Pairs);
        Ok(Sliders {
            training,
            episodes: episodes(args, 2)?,
            task: 0,
            levels: [0.0; SLIDERS],
            steps: 0,
        })
    })
}

impl Training {
    /// The training tasks and the held-out ones.
    fn tasks(self) -> usize {
        match self {
            Self::Pairs => 2 * SLIDERS,
            Self::Singles => 3 * SLIDERS,
        }
    }

    fn reward(self, task: usize, levels: &[f32]) -> f64 {
        // How far round the ring the second slider is, and what a chosen and another slider pay.
        let (apart, chosen, other) = match (self, task / SLIDERS) {
            (Self::Pairs, round) => (round + 1, 2.5, -5.0 / 3.0),
            (Self::Singles, 0) => (0, 5.0, -1.25),
            (Self::Singles, round) => (round, 1.875, -1.25),
        };
        let pair = [task % SLIDERS, (task + apart) % SLIDERS];
        let worth = |slider| if pair.contains(&slider) { chosen } else { other };
        let terms =
            levels.iter().enumerate().map(|(slider, &level)| worth(slider) * f64::from(level));
        (5.0 + terms.sum::<f64>()).clamp(0.0, 10.0)
    }
}

#[derive(Clone)]
struct Sliders {
    training: Training,
    episodes: u32,
    task: usize,
    levels: [f32; SLIDERS],
    steps: u32,
}

impl Env for Sliders {
    fn spec(&self) -> EnvSpec {
        let levels = Space::vector(&[0.0; SLIDERS], &[1.0; SLIDERS]);
        let held_out = self.training.tasks() - SLIDERS;
        let trials = Trials { reward_query: true, ..Trials::new(self.episodes, SLIDERS, held_out) };
        EnvSpec {
            time_limit: Some(STEPS),
            reward_range: Some((0.0, 10.0)),
            trials: Some(trials),
            ..EnvSpec::new(levels, symmetric_box(&[STRIDE; SLIDERS]))
        }
    }

    fn set_task(&mut self, task: usize, _: Starts) -> Result<()> {
        self.task = known_task(task, self.training.tasks())?;
        Ok(())
    }

    fn task_reward(&self, task: usize, step: Move) -> Option<f64> {
        (task < self.training.tasks()).then(|| self.training.reward(task, step.arrival))
    }

    fn reset(&mut self, _: u64, observation: &mut [f32]) -> Result<()> {
        (self.levels, self.steps) = ([0.0; SLIDERS], 0);
        observation.copy_from_slice(&self.levels);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        for (level, stride) in self.levels.iter_mut().zip(strides::<SLIDERS>(action)?) {
            *level = (*level + stride).clamp(0.0, 1.0);
        }
        self.steps = self.steps.saturating_add(1);
        observation.copy_from_slice(&self.levels);
        let truncated = self.steps >= STEPS;
        Ok(Step {
            reward: self.training.reward(self.task, &self.levels),
            terminated: false,
            truncated,
        })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.task, self.levels, self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (task, levels, steps): (usize, [f32; SLIDERS], u32) = state::decode(saved)?;
        if task >= self.training.tasks() || !levels.iter().all(|level| (0.0..=1.0).contains(level))
        {
            return Err(foreign_state());
        }
        (self.task, self.levels, self.steps) = (task, levels, steps);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pair_of_singles_is_held_out_once_as_their_mean() {
        let levels = [0.9, 0.13, 0.57, 0.02, 0.71];
        let reward = |task| Training::Singles.reward(task, &levels);
        for (one, other) in (0..SLIDERS).flat_map(|one| (0..one).map(move |other| (one, other))) {
            let is_mean =
                |&task: &usize| (2.0 * reward(task) - reward(one) - reward(other)).abs() < 1e-9;
            assert_eq!((SLIDERS..Training::Singles.tasks()).filter(is_mean).count(), 1);
        }
    }
}

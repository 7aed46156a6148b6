//! Sliders: raise the two of five that pay. The held-out tasks are new pairs of the same sliders.

use super::{STRIDE, episodes, strides};
use crate::{
    Env, EnvSpec, Move, Result, Space, Starts, Step, Trials, state,
    tasks::{Task, foreign_state, symmetric_box},
    trials::known_task,
};

const SLIDERS: usize = 5;
const STEPS: u32 = 20;

pub(super) fn task() -> Task {
    let summary = "Trials in which a hidden pair of five sliders pays (args: episodes)";
    Task::new("sliders", summary, |args| {
        Ok(Sliders { episodes: episodes(args, 2)?, task: 0, levels: [0.0; SLIDERS], steps: 0 })
    })
}

/// The training tasks pair neighbours on a ring, and the held-out ones skip a slider.
fn reward(task: usize, levels: &[f32]) -> f64 {
    let pair = [task % SLIDERS, (task + 1 + task / SLIDERS) % SLIDERS];
    let worth = |slider| if pair.contains(&slider) { 2.5 } else { -5.0 / 3.0 };
    let terms = levels.iter().enumerate().map(|(slider, &level)| worth(slider) * f64::from(level));
    (5.0 + terms.sum::<f64>()).clamp(0.0, 10.0)
}

#[derive(Clone)]
struct Sliders {
    episodes: u32,
    task: usize,
    levels: [f32; SLIDERS],
    steps: u32,
}

impl Env for Sliders {
    fn spec(&self) -> EnvSpec {
        let levels = Space::vector(&[0.0; SLIDERS], &[1.0; SLIDERS]);
        let trials = Trials { reward_query: true, ..Trials::new(self.episodes, SLIDERS, SLIDERS) };
        EnvSpec {
            time_limit: Some(STEPS),
            reward_range: Some((0.0, 10.0)),
            trials: Some(trials),
            ..EnvSpec::new(levels, symmetric_box(&[STRIDE; SLIDERS]))
        }
    }

    fn set_task(&mut self, task: usize, _: Starts) -> Result<()> {
        self.task = known_task(task, 2 * SLIDERS)?;
        Ok(())
    }

    fn task_reward(&self, task: usize, step: Move) -> Option<f64> {
        (task < 2 * SLIDERS).then(|| reward(task, step.arrival))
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
        Ok(Step { reward: reward(self.task, &self.levels), terminated: false, truncated })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.task, self.levels, self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (task, levels, steps): (usize, [f32; SLIDERS], u32) = state::decode(saved)?;
        if task >= 2 * SLIDERS || !levels.iter().all(|level| (0.0..=1.0).contains(level)) {
            return Err(foreign_state());
        }
        (self.task, self.levels, self.steps) = (task, levels, steps);
        Ok(())
    }
}

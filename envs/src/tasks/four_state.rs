//! The example of "Hidden Markov Model Estimation-Based Q-learning for Partially Observable Markov
//! Decision Process" by Yoon, Lee and Hovakimyan: four states, of which only pairs can be seen.

use rand::RngExt;

use super::Task;
use crate::{
    Env, EnvSpec, Result, Step,
    model::{ModelEnv, Pomdp, PomdpBuilder, Row},
    rng::{self, Rng},
    state,
};

/// `[action][from][to]`.
const TRANSITIONS: [[[f64; 4]; 4]; 2] = [
    [[0.6, 0.2, 0.1, 0.1], [0.2, 0.1, 0.6, 0.1], [0.1, 0.1, 0.1, 0.7], [0.4, 0.1, 0.1, 0.4]],
    [[0.1, 0.2, 0.2, 0.5], [0.1, 0.6, 0.1, 0.2], [0.1, 0.2, 0.6, 0.1], [0.1, 0.1, 0.2, 0.6]],
];
const OBSERVATIONS: [[f64; 2]; 4] = [[0.95, 0.05], [0.95, 0.05], [0.05, 0.95], [0.05, 0.95]];
/// The mean rewards as the paper prints them, `[action][state]`.
const PRINTED: [[f64; 4]; 2] = [[0.0, 0.0, -20.0, 20.0], [0.0, 0.0, 20.0, -20.0]];
/// The ones that give the Q tables which the paper reports.
const REPORTED: [[f64; 4]; 2] = [[0.0, 0.0, -20.0, 20.0], [0.0, 0.0, 0.0, -20.0]];

pub(crate) fn tasks() -> Vec<Task> {
    let summary = "Four states that noisy rewards help to tell apart (args: rewards)";
    vec![Task::new("four-state", summary, |args| {
        let rewards = args.choice("rewards", &[("printed", PRINTED), ("reported", REPORTED)])?;
        let means = ModelEnv::with_args(model(rewards.unwrap_or(PRINTED))?, args)?;
        Ok(FourState { means, noise: rng::seeded(0) })
    })]
}

fn model(rewards: [[f64; 4]; 2]) -> Result<Pomdp> {
    let observe = |state: usize, row: &mut Row| row.add_all(&OBSERVATIONS[state]);
    PomdpBuilder::new(["s1", "s2", "s3", "s4"], ["a1", "a2"], ["o1", "o2"], 0.95)?
        .first_observations(observe)?
        .transitions(|action, state, row| row.add_all(&TRANSITIONS[action][state]))?
        .observations(|_, state, row| observe(state, row))?
        .rewards(|action, state| rewards[action][state])
}

/// The model's task, with standard normal noise on each reward.
#[derive(Clone)]
struct FourState {
    means: ModelEnv,
    noise: Rng,
}

impl Env for FourState {
    fn spec(&self) -> EnvSpec {
        EnvSpec { reward_range: None, ..self.means.spec() }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.noise = rng::stream(seed, "reward noise");
        self.means.reset(seed, observation)
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let mut step = self.means.step(action, observation)?;
        step.reward += self.noise.sample::<f64, _>(rand_distr::StandardNormal);
        Ok(step)
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.means.save()?, &self.noise)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (means, noise): (Option<Vec<u8>>, Rng) = state::decode(saved)?;
        self.noise = noise;
        self.means.restore(&means.unwrap_or_default())
    }

    fn true_state(&self) -> Option<usize> {
        self.means.true_state()
    }
}

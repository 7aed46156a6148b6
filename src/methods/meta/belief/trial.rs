//! Stored trials.

use std::collections::VecDeque;

use halflight_envs::{Transitions, rng::Rng};
use rand::RngExt;
use serde::{Deserialize, Serialize};

/// One step of a trial.
#[derive(Clone, Copy)]
pub(crate) struct Transition<'a> {
    /// What the policy saw.
    pub(crate) observation: &'a [f32],
    pub(crate) action: &'a [f32],
    pub(crate) reward: f32,
    /// Where the action led. At an episode's end this is not the next step's `observation`.
    pub(crate) arrival: &'a [f32],
}

impl<'a> Transition<'a> {
    /// One slot of a batch's step.
    pub(crate) fn of(step: &'a Transitions, slot: usize) -> Self {
        Self {
            observation: step.before.observation(slot),
            action: step.after.previous_action(slot),
            reward: step.after.previous_rewards[slot],
            arrival: step.after.arrival(slot),
        }
    }
}

/// The steps of one trial.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Trial {
    /// An arrival that is the next step's observation is stored once.
    observations: Vec<f32>,
    observation_width: usize,
    /// Where each step's observation starts. Its arrival follows it.
    starts: Vec<usize>,
    actions: Vec<f32>,
    rewards: Vec<f32>,
}

impl Trial {
    pub(crate) fn push(&mut self, step: Transition) {
        self.observation_width = step.observation.len();
        if !self.observations.ends_with(step.observation) {
            self.observations.extend_from_slice(step.observation);
        }
        self.starts.push(self.observations.len() - self.observation_width);
        self.observations.extend_from_slice(step.arrival);
        self.actions.extend_from_slice(step.action);
        self.rewards.push(step.reward);
    }

    /// The number of steps.
    pub(crate) fn len(&self) -> usize {
        self.rewards.len()
    }

    pub(crate) fn steps(&self) -> impl Iterator<Item = Transition<'_>> {
        (0..self.len()).map(|time| self.step(time))
    }

    pub(crate) fn step(&self, time: usize) -> Transition<'_> {
        let (width, action_width) = (self.observation_width, self.actions.len() / self.len());
        let both = &self.observations[self.starts[time]..][..2 * width];
        Transition {
            observation: &both[..width],
            action: &self.actions[time * action_width..][..action_width],
            reward: self.rewards[time],
            arrival: &both[width..],
        }
    }
}

impl<'a> FromIterator<Transition<'a>> for Trial {
    fn from_iter<I: IntoIterator<Item = Transition<'a>>>(steps: I) -> Self {
        let mut trial = Self::default();
        steps.into_iter().for_each(|step| trial.push(step));
        trial
    }
}

/// The latest whole trials.
#[derive(Serialize, Deserialize)]
pub(crate) struct TrialBuffer {
    capacity: usize,
    trials: VecDeque<Trial>,
}

impl TrialBuffer {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, trials: VecDeque::new() }
    }

    pub(crate) fn push(&mut self, mut trial: Trial) {
        if self.trials.len() == self.capacity {
            self.trials.pop_front();
        }
        trial.observations.shrink_to_fit();
        self.trials.push_back(trial);
    }

    pub(crate) fn len(&self) -> usize {
        self.trials.len()
    }

    pub(crate) fn newest(&self) -> Option<&Trial> {
        self.trials.back()
    }

    /// `count` trials, with replacement, from a buffer that holds any.
    pub(crate) fn draw(&self, count: usize, rng: &mut Rng) -> Vec<&Trial> {
        (0..count).map(|_| &self.trials[rng.random_range(0..self.trials.len())]).collect()
    }
}

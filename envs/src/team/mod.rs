//! Tasks for several players who share a reward, and each see only their own observations: Dec-POMDPs.
//!
//! Element `i` of such a task's observations and actions belongs to player `i`.

mod box_pushing;
mod dpomdp;
mod mars;
mod simulator;
mod tiger;

use std::sync::Arc;

pub use dpomdp::parse_dpomdp;
pub use simulator::TeamEnv;

use crate::{Error, Result, model::Pomdp, tasks::Task};

pub(crate) fn tasks() -> Vec<Task> {
    vec![
        task("dec-tiger", "Two players listen, then must open the same safe door", tiger::team),
        task(
            "box-pushing",
            "Two players push small boxes alone, or a large one together",
            box_pushing::team,
        ),
        task("mars", "Two rovers sample and drill at four sites", mars::team),
    ]
}

/// The registry's entry for the team that `build` makes.
fn task(id: &str, summary: &str, build: fn() -> Result<Team>) -> Task {
    Task::new(id, summary, move |args| TeamEnv::with_args(build()?, args))
}

/// The model of a team's task.
#[derive(Debug, PartialEq)]
pub struct Team {
    pub(crate) joint: Arc<Pomdp>,
    actions: Vec<usize>,
    observations: Vec<usize>,
}

impl Team {
    /// Players with these numbers of `actions` and `observations`. In those of `joint`, the last
    /// player's changes fastest.
    pub fn new(joint: Pomdp, actions: Vec<usize>, observations: Vec<usize>) -> Result<Self> {
        let product = |counts: &[usize]| counts.iter().copied().fold(1, usize::saturating_mul);
        let fits =
            (product(&actions), product(&observations)) == (joint.actions(), joint.observations());
        if !fits
            || actions.len() != observations.len()
            || actions.is_empty()
            || joint.blank().is_none()
        {
            return Err(Error::input(
                "a team needs a model over its joint actions and observations, without first observations",
            ));
        }
        Ok(Self { joint: Arc::new(joint), actions, observations })
    }

    /// The task as one player would have it who saw and did everything.
    pub fn joint(&self) -> &Arc<Pomdp> {
        &self.joint
    }

    /// Each player's number of actions.
    pub fn actions(&self) -> &[usize] {
        &self.actions
    }

    /// Each player's number of observations. An episode opens with that number itself, a blank.
    pub fn observations(&self) -> &[usize] {
        &self.observations
    }

    /// The joint action of each player's own.
    pub fn join(&self, actions: &[f32]) -> usize {
        actions
            .iter()
            .zip(&self.actions)
            .fold(0, |joint, (&own, count)| joint * count + own as usize)
    }

    /// Writes each player's part of a `joint` action.
    pub fn split_action(&self, joint: usize, parts: &mut [f32]) {
        split(joint, &self.actions, parts);
    }

    /// Writes each player's part of a `joint` observation, or of the blank.
    pub fn split_observation(&self, joint: usize, parts: &mut [f32]) {
        match self.joint.blank() == Some(joint) {
            true => parts
                .iter_mut()
                .zip(&self.observations)
                .for_each(|(part, &count)| *part = count as f32),
            false => split(joint, &self.observations, parts),
        }
    }
}

fn split(mut joint: usize, counts: &[usize], parts: &mut [f32]) {
    for (part, count) in parts.iter_mut().zip(counts).rev() {
        (*part, joint) = ((joint % count) as f32, joint / count);
    }
}

/// What each of two players' actions can come to, if it succeeds with a chance of 0.9.
fn successes() -> [([bool; 2], f64); 4] {
    [([true, true], 0.81), ([true, false], 0.09), ([false, true], 0.09), ([false, false], 0.01)]
}

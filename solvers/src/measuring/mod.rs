//! Q-learning that decides when to pay for a look at the state, after "The Value of Measuring in
//! Q-learning for Markov Decision Processes" by Krale, Simão and Jansen (2022).
//!
//! Both learners need a task under the [`Measure`](halflight_envs::wrappers::Wrapper::Measure) wrapper.

mod amrl_q;
mod bam_qmdp;
mod counts;

pub use amrl_q::{AmrlConfig, AmrlQ};
pub use bam_qmdp::{BamConfig, BamQmdp};
use halflight_envs::{
    EnvSpec, Error, Memory, Observations, Policy, Result, Space, Transitions, rng::Rng,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::tabular::spaces::MAX_ENTRIES;

/// A learner for a task in which looking has a price.
pub trait MeasuringLearner: Policy + Clone + Serialize + DeserializeOwned {
    /// Like [`Policy::act`], but to gather experience.
    fn explore(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()>;

    /// Takes in one step of every slot, given the `memory` that chose its actions.
    fn learn(&mut self, step: &Transitions, memory: &Memory);

    /// The policy to act by once learning stops.
    fn frozen(&self) -> Self {
        self.clone()
    }

    /// Takes over what `saved` has learnt, unless it is damaged or belongs to another task.
    fn restore(&mut self, saved: Self) -> Result<()>;
}

/// A task under the `measure` wrapper.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct MeasuredTask {
    /// The states. An observation equal to this count shows none.
    pub states: usize,
    /// The actions without their choice of looking, which adds this count.
    pub actions: usize,
    /// The price of a look.
    pub cost: f64,
}

/// One slot's step, with the price taken out of its reward.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MeasuredStep {
    /// The action, without the choice of looking.
    pub action: usize,
    /// The task's own reward.
    pub reward: f64,
    /// The next state if it was paid for. An episode's end is the state after the last.
    pub measured: Option<usize>,
}

impl MeasuredTask {
    /// The task that `spec` declares.
    pub fn new(spec: &EnvSpec) -> Result<Self> {
        let (Some(cost), &Space::Discrete(observations), &Space::Discrete(actions)) =
            (spec.measuring_cost, &spec.observations, &spec.actions)
        else {
            return Err(Error::input(
                "this agent needs the `measure` wrapper as the last of a task with Discrete \
                 observations and actions: set `env.wrappers = [{ kind = \"measure\", cost = 0.01 }]`",
            ));
        };
        if observations.saturating_mul(actions) > MAX_ENTRIES {
            return Err(Error::input("a table needs at most 2^24 pairs of a state and an action"));
        }
        Ok(Self { states: observations - 1, actions: actions / 2, cost })
    }

    /// What one slot did and found.
    pub fn step(&self, step: &Transitions, slot: usize) -> MeasuredStep {
        let (taken, outcome) = (step.after.previous_action(slot)[0] as usize, step.steps[slot]);
        let arrival =
            if outcome.terminated { self.states } else { step.after.observation(slot)[0] as usize };
        let measured = (taken >= self.actions).then_some(arrival);
        let reward = outcome.reward + measured.map_or(0.0, |_| self.cost);
        MeasuredStep { action: taken % self.actions, reward, measured }
    }

    /// The state that one slot is shown, if any.
    fn shown(&self, seen: &Observations, slot: usize) -> Option<usize> {
        Some(seen.observation(slot)[0] as usize).filter(|&state| state < self.states)
    }
}

fn damaged() -> Error {
    Error::input("the saved tables are damaged, or belong to another task")
}

//! The tables of a POMDP, and sampling from them.

use std::{collections::BTreeMap, fmt};

use super::{Distribution, Names, Notices, sparse::Table};
use crate::rng::{self, Rng};

/// A POMDP as sparse tables, made by [`PomdpBuilder`](super::PomdpBuilder) or
/// [`load`](super::load). Every row is a valid distribution and every reward is finite.
#[derive(PartialEq)]
pub struct Pomdp {
    pub(super) states: Names,
    pub(super) actions: Names,
    pub(super) observations: Names,
    pub(super) discount: f64,
    pub(super) start: Table,
    pub(super) first_observations: Option<Table>,
    /// This and the next three are indexed by [`row`](Self::row).
    pub(super) transitions: Table,
    pub(super) emissions: Table,
    pub(super) mean_rewards: Vec<f64>,
    /// Where a reward varies: one for each next state of the row or, if it depends on the
    /// observation too, one for each of their observations.
    pub(super) outcome_rewards: BTreeMap<usize, Vec<f64>>,
    pub(super) reward_range: (f64, f64),
    pub(super) terminal: Vec<bool>,
    pub(crate) notices: Notices,
}

/// What can follow an action.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    /// The next state.
    pub state: usize,
    /// What the agent sees.
    pub observation: usize,
    /// What the agent earns.
    pub reward: f64,
}

impl Pomdp {
    /// The number of states.
    #[inline]
    pub fn states(&self) -> usize {
        self.states.count()
    }

    /// The number of actions.
    #[inline]
    pub fn actions(&self) -> usize {
        self.actions.count()
    }

    /// The number of observations, not counting the [`blank`](Self::blank).
    #[inline]
    pub fn observations(&self) -> usize {
        self.observations.count()
    }

    /// The labels of the states.
    pub fn state_names(&self) -> &Names {
        &self.states
    }

    /// The labels of the actions.
    pub fn action_names(&self) -> &Names {
        &self.actions
    }

    /// The labels of the observations.
    pub fn observation_names(&self) -> &Names {
        &self.observations
    }

    /// What the reader of its file guessed, or left out.
    pub fn notices(&self) -> &[String] {
        self.notices.all()
    }

    /// The discount, from 0 to 1.
    #[inline]
    pub fn discount(&self) -> f64 {
        self.discount
    }

    pub(crate) fn set_discount(&mut self, discount: f64) {
        self.discount = discount;
    }

    /// The distribution of an episode's first state.
    pub fn start(&self) -> Distribution<'_> {
        self.start.row(0)
    }

    /// What the agent sees in `state` before its first action, if the model says.
    pub fn first_observation(&self, state: usize) -> Option<Distribution<'_>> {
        self.first_observations.as_ref().map(|table| table.row(state))
    }

    /// The extra symbol that opens each episode of a model without first observations.
    pub fn blank(&self) -> Option<usize> {
        self.first_observations.is_none().then_some(self.observations())
    }

    #[inline]
    pub(super) fn row(&self, action: usize, state: usize) -> usize {
        action * self.states() + state
    }

    /// T(· | state, action).
    #[inline]
    pub fn transition(&self, action: usize, state: usize) -> Distribution<'_> {
        self.transitions.row(self.row(action, state))
    }

    /// O(· | action, next), where `next` is the state that the action led to.
    #[inline]
    pub fn observation(&self, action: usize, next: usize) -> Distribution<'_> {
        self.emissions.row(self.row(action, next))
    }

    /// The mean reward of `action` in each state.
    #[inline]
    pub fn rewards(&self, action: usize) -> &[f64] {
        &self.mean_rewards[self.row(action, 0)..][..self.states()]
    }

    /// The least and greatest reward that a step can give.
    pub fn reward_range(&self) -> (f64, f64) {
        self.reward_range
    }

    /// Whether every action stays in `state` and earns nothing, so that an episode ends there.
    #[inline]
    pub fn is_terminal(&self, state: usize) -> bool {
        self.terminal[state]
    }

    /// Everything that can follow `action` in `state`, with its probability.
    pub fn outcomes(&self, action: usize, state: usize) -> impl Iterator<Item = (Outcome, f64)> {
        let successors = self.transition(action, state).iter().enumerate();
        successors.flat_map(move |(successor, (next, reach))| {
            self.observation(action, next).iter().enumerate().map(move |(sight, (seen, mass))| {
                let reward = self.outcome_reward(action, state, successor, sight);
                (Outcome { state: next, observation: seen, reward }, reach * mass)
            })
        })
    }

    /// Draws an episode's first state and observation.
    pub fn sample_start(&self, rng: &mut Rng) -> (usize, usize) {
        let state = self.start().sample(rng);
        (state, self.first_observation(state).map_or(self.observations(), |row| row.sample(rng)))
    }

    /// Draws what follows `action` in `state`.
    pub fn sample_step(&self, action: usize, state: usize, rng: &mut Rng) -> Outcome {
        let successors = self.transition(action, state);
        let successor = successors.sample_position(rng);
        let next = successors.indices[successor] as usize;
        let sights = self.observation(action, next);
        let sight = sights.sample_position(rng);
        let reward = self.outcome_reward(action, state, successor, sight);
        Outcome { state: next, observation: sights.indices[sight] as usize, reward }
    }

    /// The reward of one outcome, or the mean reward if that outcome is impossible.
    pub fn reward(&self, action: usize, state: usize, next: usize, observation: usize) -> f64 {
        let position = |row: Distribution, index| row.indices.binary_search(&(index as u32));
        let successor = position(self.transition(action, state), next);
        match (successor, position(self.observation(action, next), observation)) {
            (Ok(successor), Ok(sight)) => self.outcome_reward(action, state, successor, sight),
            _ => self.rewards(action)[state],
        }
    }

    /// `successor` and `sight` are positions in the transition row and in the observation row.
    fn outcome_reward(&self, action: usize, state: usize, successor: usize, sight: usize) -> f64 {
        let row = self.row(action, state);
        let Some(rewards) = self.outcome_rewards.get(&row) else { return self.mean_rewards[row] };
        let successors = self.transitions.row(row).indices;
        if rewards.len() == successors.len() {
            return rewards[successor];
        }
        let sights = |&next: &u32| self.observation(action, next as usize).indices.len();
        rewards[successors[..successor].iter().map(sights).sum::<usize>() + sight]
    }

    /// A hash of the numbers in the model, the same on every machine. Labels do not count.
    pub fn content_hash(&self) -> u64 {
        let mut hash = 0;
        let mut absorb = |word: u64| hash = rng::nth(hash, word);
        let bits = |value: &f64| (value + 0.0).to_bits();
        for count in [self.states(), self.actions(), self.observations()] {
            absorb(count as u64);
        }
        absorb(bits(&self.discount));
        let tables = [&self.start, &self.transitions, &self.emissions];
        for table in tables.into_iter().chain(&self.first_observations) {
            table.starts.iter().chain(&table.indices).for_each(|&index| absorb(index.into()));
            table.probabilities.iter().map(bits).for_each(&mut absorb);
        }
        self.mean_rewards.iter().map(bits).for_each(&mut absorb);
        for (&row, rewards) in &self.outcome_rewards {
            absorb(row as u64);
            rewards.iter().map(bits).for_each(&mut absorb);
        }
        hash
    }
}

impl fmt::Debug for Pomdp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pomdp")
            .field("states", &self.states())
            .field("actions", &self.actions())
            .field("observations", &self.observations())
            .field("discount", &self.discount)
            .finish_non_exhaustive()
    }
}

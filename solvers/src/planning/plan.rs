//! What a solver decided, in a form that can be saved.

use std::{io::Write, sync::Arc};

use halflight_envs::{Error, Result, model::Pomdp};
use serde::{Deserialize, Serialize};

use super::{
    PlannedPolicy, belief::Belief, pomcp::Pomcp, problem::Problem, relaxation::ActionValues,
};

/// A solved policy without its model. [`policy`](Self::policy) makes it act.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The model's states, actions and observations.
    pub(super) shape: [usize; 3],
    pub(super) horizon: Option<usize>,
    /// No policy earns less from any state.
    floor: f64,
    pub(super) rule: Rule,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Rule {
    Vectors(Vec<VectorSet>),
    Pomcp(Pomcp),
}

/// α-vectors that serve the beliefs within some states of a [`Problem`]. With a horizon the states
/// are the unrolled ones, and the last step that has vectors lends them to the steps after it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct VectorSet {
    /// In increasing order.
    pub states: Vec<u32>,
    pub actions: Vec<u32>,
    /// `[vector, state]`.
    pub values: Vec<f64>,
}

impl VectorSet {
    pub fn one_per_action(table: &ActionValues) -> Self {
        let (states, mut values) =
            (table.values.len() / table.actions, vec![0.0; table.values.len()]);
        for (state, row) in table.values.chunks(table.actions).enumerate() {
            values[state..].iter_mut().step_by(states).zip(row).for_each(|(to, from)| *to = *from);
        }
        Self {
            states: (0..states as u32).collect(),
            actions: (0..table.actions as u32).collect(),
            values,
        }
    }

    /// One vector over the first states.
    pub fn single(action: usize, values: impl Iterator<Item = f64>) -> Self {
        let values = Vec::from_iter(values);
        Self { states: (0..values.len() as u32).collect(), actions: vec![action as u32], values }
    }

    /// One vector that every policy earns.
    pub fn floor(problem: &Problem) -> Self {
        let value = |state| if problem.model.is_terminal(state) { 0.0 } else { problem.floor };
        Self::single(0, (0..problem.model.states()).map(value))
    }

    pub fn vectors(&self) -> impl Iterator<Item = (usize, &[f64])> {
        let actions = self.actions.iter().map(|&action| action as usize);
        actions.zip(self.values.chunks(self.states.len()))
    }

    /// The action and value of the best vector, if the set covers `belief`.
    pub fn best(&self, belief: &Belief) -> Option<(usize, f64)> {
        let position =
            |(state, mass)| Some((self.states.binary_search(&(state as u32)).ok()?, mass));
        let local: Belief = belief.iter().map(position).collect::<Option<_>>()?;
        let values = self.vectors().map(|(action, vector)| (action, local.view().expect(vector)));
        values.reduce(|best, other| if other.1 > best.1 { other } else { best })
    }

    fn is_valid(&self, states: usize, actions: usize) -> bool {
        self.states.is_sorted_by(|earlier, later| earlier < later)
            && self.states.last().is_some_and(|&last| (last as usize) < states)
            && self.actions.iter().all(|&action| (action as usize) < actions)
            && self.values.len() == self.states.len() * self.actions.len()
    }
}

impl Plan {
    pub(super) fn new(problem: &Problem, rule: Rule) -> Self {
        Self { shape: shape(&problem.model), horizon: problem.horizon, floor: problem.floor, rule }
    }

    /// The number of steps that it can act for, if it was solved with a horizon.
    pub fn horizon(&self) -> Option<usize> {
        self.horizon
    }

    /// The number of α-vectors, which is 0 for an online planner.
    pub fn vector_count(&self) -> usize {
        match &self.rule {
            Rule::Vectors(sets) => sets.iter().map(|set| set.actions.len()).sum(),
            Rule::Pomcp(_) => 0,
        }
    }

    /// The policy that follows this plan in `model`.
    pub fn policy(self, model: &Arc<Pomdp>) -> Result<PlannedPolicy> {
        if self.shape != shape(model) {
            return Err(Error::input(format!(
                "the policy is for a model with {:?} states, actions and observations, not {:?}",
                self.shape,
                shape(model)
            )));
        }
        self.validate()?;
        PlannedPolicy::new(self, model)
    }

    fn validate(&self) -> Result<()> {
        let [own, actions, _] = self.shape;
        let states = self.horizon.map_or(own, |steps| own.saturating_mul(steps).saturating_add(1));
        let valid = match &self.rule {
            Rule::Vectors(sets) => sets.iter().all(|set| set.is_valid(states, actions)),
            Rule::Pomcp(planner) => planner.is_valid(states) || planner.is_valid(own),
        };
        if valid { Ok(()) } else { Err(Error::input("the saved policy is damaged")) }
    }

    /// Writes the vectors in pomdp-solve's `.alpha` format: a line with the action's number, a line
    /// with a value for each state, and an empty line. With a horizon they are the first step's.
    pub fn write_alpha(&self, mut out: impl Write) -> Result<()> {
        self.validate()?;
        let Rule::Vectors(sets) = &self.rule else {
            return Err(Error::input("`pomcp` plans as it acts, so it has no α-vectors"));
        };
        let states = self.shape[0];
        let mut write = || {
            for set in sets.iter().filter(|set| (set.states[0] as usize) < states) {
                for (action, vector) in set.vectors() {
                    // Outside its own states a vector promises only what every policy earns.
                    let mut known = set.states.iter().zip(vector).peekable();
                    let values = (0..states as u32).map(|state| {
                        let entry = known.next_if(|entry| *entry.0 == state);
                        format!("{:?}", entry.map_or(self.floor, |entry| *entry.1))
                    });
                    writeln!(out, "{action}\n{}\n", values.collect::<Vec<_>>().join(" "))?;
                }
            }
            out.flush()
        };
        write().map_err(|cause| Error::run(format!("cannot write the α-vectors: {cause}")))
    }
}

fn shape(model: &Pomdp) -> [usize; 3] {
    [model.states(), model.actions(), model.observations()]
}

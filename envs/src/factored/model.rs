//! A factored model, and sampling from it.

use std::fmt;

use rand::RngExt;

use super::{Circuit, Expr, Formula};
use crate::{Error, Result, model::Notices, rng::Rng};

/// The most sets of action bits that are tried for being legal.
const MAX_ACTIONS: usize = 1 << 16;

/// A POMDP over bits. Every formula reads the state's bits, then the action's, then the next state's.
#[derive(PartialEq)]
pub struct Factored {
    start: Vec<f64>,
    action_bits: usize,
    actions: Vec<Vec<usize>>,
    dynamics: Formula,
    sensors: Vec<Formula>,
    horizon: u32,
    discount: f64,
    pub(crate) notices: Notices,
}

/// Collects the formulas of a [`Factored`] model.
#[derive(Debug)]
#[non_exhaustive]
pub struct FactoredBuilder {
    /// Where the formulas are made.
    pub circuit: Circuit,
    /// The most bits that one action sets. It starts as 1.
    pub concurrent: usize,
    /// Conditions on the action's bits that a legal action meets.
    pub constraints: Vec<Expr>,
    /// The discount. It starts as 1.
    pub discount: f64,
    start: Vec<f64>,
    action_bits: usize,
}

impl FactoredBuilder {
    /// A model whose state bits start out true with the independent chances `start`.
    pub fn new(start: Vec<f64>, action_bits: usize) -> Self {
        Self {
            circuit: Circuit::default(),
            concurrent: 1,
            constraints: Vec::new(),
            discount: 1.0,
            start,
            action_bits,
        }
    }

    /// A bit of the state before the step.
    pub fn state(&mut self, bit: usize) -> Expr {
        self.circuit.input(bit)
    }

    /// A bit of the action.
    pub fn action(&mut self, bit: usize) -> Expr {
        self.circuit.input(self.start.len() + bit)
    }

    /// A bit of the state after the step, which only observations may read.
    pub fn next(&mut self, bit: usize) -> Expr {
        self.circuit.input(self.start.len() + self.action_bits + bit)
    }

    /// The model with these chances of each `next` bit and each `observed` bit, for `horizon` steps.
    pub fn finish(
        self,
        next: &[Expr],
        observed: &[Expr],
        reward: Expr,
        horizon: u32,
    ) -> Result<Factored> {
        let (states, before) = (self.start.len(), self.start.len() + self.action_bits);
        let dynamics = self.circuit.formula(&[next, &[reward]].concat());
        let sensors: Vec<_> = observed.iter().map(|&bit| self.circuit.formula(&[bit])).collect();
        let constraints = self.circuit.formula(&self.constraints);
        let is_share = |share: &f64| (0.0..=1.0).contains(share);
        let faults = [
            (next.len() != states, "needs one formula for each bit of the state"),
            (observed.is_empty(), "needs at least one observed bit"),
            (horizon == 0, "needs a horizon of at least 1"),
            (
                !self.start.iter().chain([&self.discount]).all(is_share),
                "needs a start and a discount from 0 to 1",
            ),
            (
                dynamics.inputs().any(|input| input >= before),
                "reads the next state outside an observation",
            ),
            (
                sensors.iter().flat_map(Formula::inputs).any(|input| input >= before + states),
                "reads a bit that it lacks",
            ),
            (
                constraints.inputs().any(|input| !(states..before).contains(&input)),
                "has a constraint on its state",
            ),
        ];
        if let Some((_, fault)) = faults.iter().find(|fault| fault.0) {
            return Err(Error::input(format!("the model {fault}")));
        }
        let actions = self.legal_actions(&constraints)?;
        let Self { start, action_bits, discount, .. } = self;
        let notices = Notices::default();
        Ok(Factored { start, action_bits, actions, dynamics, sensors, horizon, discount, notices })
    }

    fn legal_actions(&self, constraints: &Formula) -> Result<Vec<Vec<usize>>> {
        let (mut sets, mut next) = (vec![Vec::new()], 0);
        while let Some(set) = sets.get(next).filter(|set| set.len() < self.concurrent).cloned() {
            let later = set.last().map_or(0, |last| last + 1)..self.action_bits;
            sets.extend(later.map(|bit| [&set[..], &[bit]].concat()));
            next += 1;
            if sets.len() > MAX_ACTIONS {
                return Err(Error::input(format!(
                    "{} action bits, of which {} may be set at once, give more than {MAX_ACTIONS} actions",
                    self.action_bits, self.concurrent
                )));
            }
        }
        let (states, mut values) = (self.start.len(), Vec::new());
        let mut inputs = vec![0.0; states + self.action_bits];
        sets.retain(|set| {
            set.iter().for_each(|bit| inputs[states + bit] = 1.0);
            constraints.evaluate(&inputs, &mut values);
            set.iter().for_each(|bit| inputs[states + bit] = 0.0);
            constraints.outputs().iter().all(|holds| values[holds.index()] == 1.0)
        });
        if sets.is_empty() {
            Err(Error::input("the model's constraints allow no action"))
        } else {
            Ok(sets)
        }
    }
}

/// Buffers for sampling, which hold the last step.
#[derive(Clone, Debug)]
pub struct Workspace {
    inputs: Vec<f64>,
    values: Vec<f64>,
}

impl Factored {
    /// The chance that each bit of the first state is true.
    pub fn start(&self) -> &[f64] {
        &self.start
    }

    /// The number of bits in an action.
    pub fn action_bits(&self) -> usize {
        self.action_bits
    }

    /// The bits that each of the task's Discrete actions sets. Smaller sets come first.
    pub fn actions(&self) -> &[Vec<usize>] {
        &self.actions
    }

    /// The chance of each bit of the next state, and then the reward.
    #[doc(hidden)]
    pub fn dynamics(&self) -> &Formula {
        &self.dynamics
    }

    /// The chance of each observed bit.
    #[doc(hidden)]
    pub fn sensors(&self) -> &[Formula] {
        &self.sensors
    }

    /// The steps of an episode.
    pub fn horizon(&self) -> u32 {
        self.horizon
    }

    /// The discount.
    pub fn discount(&self) -> f64 {
        self.discount
    }

    /// What the reader of its file guessed, or left out.
    pub fn notices(&self) -> &[String] {
        self.notices.all()
    }

    /// Bounds on the reward of a step. They may be loose, or infinite.
    pub fn reward_range(&self) -> (f64, f64) {
        self.dynamics.ranges()[self.start.len()]
    }

    /// Buffers that no step will need to grow.
    #[doc(hidden)]
    pub fn workspace(&self) -> Workspace {
        let nodes =
            self.sensors.iter().chain([&self.dynamics]).map(|formula| formula.nodes().len()).max();
        Workspace {
            inputs: vec![0.0; 2 * self.start.len() + self.action_bits],
            values: vec![0.0; nodes.unwrap_or(0)],
        }
    }

    /// Draws the first state.
    pub fn sample_start(&self, state: &mut [bool], rng: &mut Rng) {
        state
            .iter_mut()
            .zip(&self.start)
            .for_each(|(bit, &chance)| *bit = rng.random::<f64>() < chance);
    }

    /// Moves `state` on by the Discrete `action`, and returns the reward.
    #[doc(hidden)]
    pub fn sample_step(
        &self,
        state: &mut [bool],
        action: usize,
        space: &mut Workspace,
        rng: &mut Rng,
    ) -> f64 {
        let (states, outputs) = (state.len(), self.dynamics.outputs());
        space.inputs.fill(0.0);
        space.inputs.iter_mut().zip(&*state).for_each(|(input, &bit)| *input = bit.into());
        self.actions[action].iter().for_each(|bit| space.inputs[states + bit] = 1.0);
        self.dynamics.evaluate(&space.inputs, &mut space.values);
        for ((bit, input), chance) in
            state.iter_mut().zip(&mut space.inputs[states + self.action_bits..]).zip(outputs)
        {
            *bit = rng.random::<f64>() < space.values[chance.index()];
            *input = (*bit).into();
        }
        space.values[outputs[states].index()]
    }

    /// The chance of each observed bit after the step that `space` holds.
    #[doc(hidden)]
    pub fn sights<'a>(&'a self, space: &'a mut Workspace) -> impl Iterator<Item = f64> + 'a {
        self.sensors.iter().map(|sensor| {
            sensor.evaluate(&space.inputs, &mut space.values);
            space.values[sensor.outputs()[0].index()]
        })
    }
}

impl fmt::Debug for Factored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Factored")
            .field("state_bits", &self.start.len())
            .field("action_bits", &self.action_bits)
            .field("observed_bits", &self.sensors.len())
            .finish_non_exhaustive()
    }
}

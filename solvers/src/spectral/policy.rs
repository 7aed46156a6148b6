//! Planning on a learned model.

use std::{ops::ControlFlow, sync::Arc};

use halflight_envs::{
    ActionChoice, EnvSpec, Error, Memory, Observations, Policy, Result, rng::Rng,
};
use nalgebra::DVector;
use rand::RngExt;

use super::{
    LearnedModel, Operators, Planner, SpectralConfig, Symbol,
    config::{MAX_STATES, MAX_SYMBOLS},
    operators::project,
};
use crate::{
    dense::{Matrix, dot, draw},
    planning::{PlannedPolicy, SolveConfig, solve},
    tabular::spaces::{Symbols, action_count},
    uct::{Allowance, Simulator, Stride, Uct},
};

/// Ends a solve whose bounds would take too long to meet.
const SOLVER_BACKUPS: u64 = 10_000;
/// Below this the model holds a step impossible, and the belief starts afresh.
const LEAST_EVIDENCE: f64 = 1e-9;

/// Tracks a belief in a [`LearnedModel`] and plans from it. Without a model it acts at random.
pub struct SpectralPolicy {
    config: SpectralConfig,
    observations: Symbols,
    actions: usize,
    learned: Option<(LearnedModel, Rule)>,
}

enum Rule {
    Search(Goals),
    Solved { policy: Box<PlannedPolicy>, seen: Vec<usize>, has_blank: bool },
}

/// What the search needs beside the operators.
struct Goals {
    /// `[action][symbol]`: G end, whose product with a belief is the symbol's chance.
    sights: Vec<Vec<DVector<f64>>>,
    symbol_rewards: Matrix,
    state_rewards: Vec<f64>,
}

impl Goals {
    /// How far apart the rewards of two steps can be.
    fn reward_range(&self) -> f64 {
        let width = |rewards: &[f64]| {
            rewards.iter().copied().reduce(f64::max).unwrap_or(0.0)
                - rewards.iter().copied().reduce(f64::min).unwrap_or(0.0)
        };
        width(&self.symbol_rewards.concat()) + width(&self.state_rewards)
    }
}

impl SpectralPolicy {
    /// A policy that has no model yet.
    pub fn new(config: &SpectralConfig, spec: &EnvSpec) -> Result<Self> {
        let (observations, actions) = (Symbols::new(&spec.observations)?, action_count(spec)?);
        config.validate(actions, observations.count())?;
        Ok(Self { config: config.clone(), observations, actions, learned: None })
    }

    /// The model that it plans on.
    pub fn model(&self) -> Option<&LearnedModel> {
        self.learned.as_ref().map(|learned| &learned.0)
    }

    /// Plans on `model` from now on.
    pub fn adopt(&mut self, model: LearnedModel) -> Result<()> {
        let (operators, states) = (&model.operators, model.operators.states());
        let fits = operators.is_sound()
            && (operators.actions() == self.actions && states <= MAX_STATES)
            && operators.symbols.len() <= MAX_SYMBOLS
            && operators.symbols.iter().all(|of| of.observation < self.observations.count())
            && model.groups.iter().all(|of| !of.is_empty() && of.iter().all(|&s| s < states));
        if !fits {
            return Err(Error::input("the model is damaged, or belongs to another task"));
        }
        let rule = match self.config.planner {
            Planner::PoUct => {
                let (symbol_rewards, state_rewards) = model.rewards(&self.config)?;
                let sights = operators.steps.iter();
                let sights = sights.map(|of| of.iter().map(|step| step * &operators.end).collect());
                Rule::Search(Goals { sights: sights.collect(), symbol_rewards, state_rewards })
            }
            Planner::Solver => {
                let tables = Arc::new(model.to_pomdp(&self.config)?);
                let limits =
                    SolveConfig { backups: Some(SOLVER_BACKUPS), ..SolveConfig::default() };
                let plan = solve(&tables, &limits, |_| ControlFlow::Continue(()))?.plan;
                let (seen, has_blank) = (model.observations(), tables.blank().is_some());
                Rule::Solved { policy: plan.policy(&tables)?.into(), seen, has_blank }
            }
        };
        self.learned = Some((model, rule));
        Ok(())
    }

    /// Folds one slot's step into `kept`, and returns the belief.
    fn track(
        &self,
        model: &Operators,
        seen: &Observations,
        slot: usize,
        kept: &mut [f32],
    ) -> Result<Vec<f64>> {
        let observation = self.observations.index(seen.observation(slot))?;
        let reward = if self.config.reward_symbols { seen.previous_rewards[slot] } else { 0.0 };
        let mass = if seen.first[slot] {
            model.opening(observation)
        } else {
            let (action, symbol) = (
                seen.previous_action(slot)[0] as usize,
                Symbol { observation, reward, restart: false },
            );
            let before = DVector::from_fn(model.states(), |state, _| f64::from(kept[state]));
            match model.symbols.iter().position(|&other| other == symbol) {
                Some(symbol) => model.steps[action][symbol].tr_mul(&before),
                None => model.transition(action).tr_mul(&before),
            }
        };
        let mut belief = vec![0.0; model.states()];
        rescale(model, mass.as_slice(), &mut belief);
        kept.iter_mut().zip(&belief).for_each(|(kept, &share)| *kept = share as f32);
        Ok(belief)
    }
}

fn rescale(model: &Operators, mass: &[f64], belief: &mut [f64]) {
    match dot(mass, model.end.as_slice()) {
        total if total > LEAST_EVIDENCE && total.is_finite() => {
            belief.iter_mut().zip(mass).for_each(|(share, mass)| *share = mass / total)
        }
        _ => belief.copy_from_slice(model.start.as_slice()),
    }
}

struct Search<'a> {
    model: &'a Operators,
    goals: &'a Goals,
    discount: f64,
    scratch: Vec<f64>,
}

impl Simulator for Search<'_> {
    type State = Vec<f64>;

    fn discount(&self) -> f64 {
        self.discount
    }

    fn actions(&mut self, _: &Vec<f64>) -> usize {
        self.model.actions()
    }

    fn step(&mut self, belief: &mut Vec<f64>, action: usize, rng: &mut Rng) -> Stride {
        let Self { model, goals, scratch, .. } = self;
        scratch.clear();
        scratch.extend(goals.sights[action].iter().map(|sight| dot(belief, sight.as_slice())));
        project(scratch);
        let symbol = draw(scratch, rng);
        let reward = goals.symbol_rewards[action][symbol] + dot(belief, &goals.state_rewards);
        let columns = model.steps[action][symbol].as_slice().chunks(belief.len());
        scratch.clear();
        scratch.extend(columns.map(|column| dot(belief, column)));
        rescale(model, scratch, belief);
        Stride { reward, observation: symbol as u64, ended: model.symbols[symbol].restart }
    }
}

impl Policy for SpectralPolicy {
    fn memory_width(&self) -> usize {
        match self.config.planner {
            Planner::PoUct => MAX_STATES,
            // Each state after each observation, the end, and a count of steps.
            Planner::Solver => MAX_STATES * self.observations.count().min(MAX_SYMBOLS) + 2,
        }
    }

    fn reads_rewards(&self) -> bool {
        self.config.reward_symbols && self.config.planner == Planner::PoUct
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        match &self.learned {
            None => actions.fill_with(|| rng.random_range(0..self.actions) as f32),
            Some((_, Rule::Solved { policy, seen: known, has_blank })) => {
                let number = |slot| match seen.first[slot] && *has_blank {
                    true => Ok(known.len() as f32),
                    false => {
                        let observation = self.observations.index(seen.observation(slot))?;
                        Ok(known.binary_search(&observation).unwrap_or(0) as f32)
                    }
                };
                let numbers = (0..seen.slots()).map(number).collect::<Result<_>>()?;
                policy.act(&seen.with_values(numbers), memory, choice, rng, actions)?;
            }
            Some((LearnedModel { operators: model, .. }, Rule::Search(goals))) => {
                let SpectralConfig { discount, depth, exploration, iterations, .. } = self.config;
                let mut search = Search { model, goals, discount, scratch: Vec::new() };
                let tree = Uct::plain(depth, exploration * goals.reward_range());
                for (slot, action) in actions.iter_mut().enumerate() {
                    let belief = self.track(model, seen, slot, memory.row_mut(slot))?;
                    let allowance = Allowance::new(iterations, None);
                    *action = tree.choose(&mut search, |_| belief.clone(), allowance, rng) as f32;
                }
            }
        }
        Ok(())
    }
}

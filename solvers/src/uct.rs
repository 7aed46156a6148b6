//! Monte-Carlo tree search with UCB1. Over sampled states it is POMCP, over beliefs PO-UCT, and with
//! progressive widening PFT-DPW.

use std::{collections::HashMap, time::Instant};

use halflight_envs::{Result, rng::Rng};
use rand::RngExt;

use crate::dense::require;

/// How long one decision may take.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    iterations: usize,
    /// Replaces the iterations.
    seconds: Option<f64>,
    started: Instant,
}

impl Allowance {
    /// An allowance that starts now.
    pub fn new(iterations: usize, seconds: Option<f64>) -> Self {
        Self { iterations, seconds, started: Instant::now() }
    }

    pub fn validate(iterations: usize, seconds: Option<f64>) -> Result<()> {
        require((1..=10_000_000).contains(&iterations), "iterations", "from 1 to 10000000")?;
        let is_valid = |seconds| seconds > 0.0 && seconds <= 3600.0;
        require(seconds.is_none_or(is_valid), "seconds", "above 0 and at most 3600")
    }

    /// The share that is used after `done` iterations.
    pub fn used(&self, done: usize) -> f64 {
        match self.seconds {
            Some(seconds) => self.started.elapsed().as_secs_f64() / seconds,
            None => done as f64 / self.iterations as f64,
        }
    }

    /// Whether another iteration may follow `done` of them. The first always may.
    pub fn allows(&self, done: usize) -> bool {
        done == 0 || self.used(done) < 1.0
    }
}

/// What follows an action.
#[derive(Clone, Copy)]
pub(crate) struct Stride {
    pub reward: f64,
    /// Equal for outcomes that the agent cannot tell apart.
    pub observation: u64,
    pub ended: bool,
}

/// A model that can be searched.
pub(crate) trait Simulator {
    type State: Clone;

    fn discount(&self) -> f64;

    fn actions(&mut self, state: &Self::State) -> usize;

    fn step(&mut self, state: &mut Self::State, action: usize, rng: &mut Rng) -> Stride;

    /// The value of a state that is new to the tree, with `steps_left` before the depth limit.
    fn leaf_value(&mut self, state: Self::State, steps_left: usize, rng: &mut Rng) -> f64 {
        random_return(self, state, steps_left, rng)
    }
}

/// The return of up to `steps` random actions.
pub(crate) fn random_return<S: Simulator + ?Sized>(
    model: &mut S,
    mut state: S::State,
    steps: usize,
    rng: &mut Rng,
) -> f64 {
    let (mut value, mut weight) = (0.0, 1.0);
    for _ in 0..steps {
        let action = rng.random_range(0..model.actions(&state));
        let stride = model.step(&mut state, action, rng);
        value += weight * stride.reward;
        weight *= model.discount();
        if stride.ended {
            break;
        }
    }
    value
}

/// A node that has had N visits may have `factor · N^power` branches.
#[derive(Clone, Copy)]
pub(crate) struct Widening {
    pub factor: f64,
    pub power: f64,
}

impl Widening {
    fn has_room(self, branches: usize, visits: f64) -> bool {
        branches == 0 || branches as f64 <= self.factor * visits.powf(self.power)
    }
}

pub(crate) struct Uct {
    pub depth: usize,
    pub exploration: f64,
    pub action_widening: Option<Widening>,
    /// Needs a state that the observations determine, such as a belief.
    pub outcome_widening: Option<Widening>,
}

/// The statistics of one action after one history.
#[derive(Default)]
struct Arm {
    action: usize,
    visits: f64,
    mean: f64,
    /// With outcome widening: the child of each draw, and how many of those differ.
    draws: Vec<usize>,
    children: usize,
}

struct Node<State> {
    arms: Vec<Arm>,
    visits: f64,
    /// With outcome widening: what led here.
    arrival: Option<(State, Stride)>,
}

impl Uct {
    pub fn plain(depth: usize, exploration: f64) -> Self {
        Self { depth, exploration, action_widening: None, outcome_widening: None }
    }

    /// The action of the greatest mean return from states that `root` draws.
    pub fn choose<S: Simulator>(
        &self,
        model: &mut S,
        mut root: impl FnMut(&mut Rng) -> S::State,
        allowance: Allowance,
        rng: &mut Rng,
    ) -> usize {
        let mut nodes = vec![Node { arms: Vec::new(), visits: 0.0, arrival: None }];
        let (mut children, mut path) = (HashMap::new(), Vec::new());
        for _ in (0..).take_while(|&done| allowance.allows(done)) {
            let (mut node, mut state) = (0, root(rng));
            let mut value = loop {
                let index = self.select(&mut nodes[node], model.actions(&state), rng);
                let (fresh, arm) = (nodes.len(), &mut nodes[node].arms[index]);
                let is_full = |of: Widening| !of.has_room(arm.children, arm.visits);
                let (child, stride) = if self.outcome_widening.is_some_and(is_full) {
                    let child = arm.draws[rng.random_range(0..arm.draws.len())];
                    let (kept, stride) = nodes[child].arrival.as_ref().expect("widening keeps it");
                    state.clone_from(kept);
                    (child, *stride)
                } else {
                    let stride = model.step(&mut state, arm.action, rng);
                    let child = *children.entry((node, index, stride.observation)).or_insert(fresh);
                    arm.children += usize::from(child == fresh);
                    arm.draws.extend(self.outcome_widening.map(|_| child));
                    if child == fresh {
                        let arrival = self.outcome_widening.map(|_| (state.clone(), stride));
                        nodes.push(Node { arms: Vec::new(), visits: 0.0, arrival });
                    }
                    (child, stride)
                };
                path.push((node, index, stride.reward));
                if stride.ended {
                    break 0.0;
                }
                if child == fresh || path.len() >= self.depth {
                    break model.leaf_value(state, self.depth.saturating_sub(path.len()), rng);
                }
                node = child;
            };
            for (node, index, reward) in path.drain(..).rev() {
                value = reward + model.discount() * value;
                nodes[node].visits += 1.0;
                let arm = &mut nodes[node].arms[index];
                arm.visits += 1.0;
                arm.mean += (value - arm.mean) / arm.visits;
            }
        }
        let best = nodes[0].arms.iter().max_by(|left, right| left.mean.total_cmp(&right.mean));
        best.map_or(0, |arm| arm.action)
    }

    /// The position of an arm: a new one while there is room for it, else by UCB1.
    fn select<State>(&self, node: &mut Node<State>, actions: usize, rng: &mut Rng) -> usize {
        let Node { arms, visits, .. } = node;
        let tried = arms.len();
        if tried < actions && self.action_widening.is_none_or(|of| of.has_room(tried, *visits)) {
            let mut action = tried;
            if self.action_widening.is_some() {
                action = rng.random_range(0..actions);
                while arms.iter().any(|arm| arm.action == action) {
                    action = rng.random_range(0..actions);
                }
            }
            arms.push(Arm { action, ..Arm::default() });
            return tried;
        }
        let log_visits = visits.ln();
        let score = |arm: &Arm| arm.mean + self.exploration * (log_visits / arm.visits).sqrt();
        let scores = arms.iter().map(score).enumerate();
        scores.max_by(|left, right| left.1.total_cmp(&right.1)).map_or(0, |best| best.0)
    }
}

//! The table that Q-learning on a finite memory converges to (Theorem 2).
//!
//! Under a fixed exploration policy the pairs (state, memory) form a Markov chain. Its stationary
//! law ξ turns the memory into an MDP, whose optimal action values are the limit.

use std::collections::{BTreeMap, HashMap};

use halflight_envs::{Error, Result, model::Pomdp};

use super::{FiniteMemory, config::check_exploration};
use crate::dense::{Matrix, argmax, max, require};

const MAX_EDGES: usize = 20_000_000;
/// Each iterative solve gives up after following this many edges, a matter of seconds.
const MAX_WORK: usize = 5_000_000_000;

/// The limit of Q-learning on one memory under one exploration policy.
#[derive(Clone, Debug)]
pub struct Limit {
    pub(super) discount: f64,
    pub(super) chain: Chain,
    /// The MDP over the memories that can occur, `[memories][actions]`.
    pub(super) mdp: Vec<Vec<Forecast>>,
    pub(super) values: Matrix,
    shares: Vec<f64>,
}

/// What one action leads to, seen from the memory.
#[derive(Clone, Debug, Default)]
pub(super) struct Forecast {
    pub reward: f64,
    /// The law of the next memory, with `None` for termination.
    pub next: BTreeMap<Option<usize>, f64>,
}

/// The pairs (state, memory) that can occur, called nodes.
#[derive(Clone, Debug, Default)]
pub(super) struct Chain {
    /// The index of each memory that can occur, by its value.
    memories: HashMap<usize, usize>,
    /// The index of each node's memory.
    pub memory: Vec<usize>,
    pub start: Vec<Edge>,
    /// `[nodes][actions]`.
    pub edges: Vec<Vec<Vec<Edge>>>,
    rewards: Matrix,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Edge {
    /// `None` for termination.
    pub node: Option<usize>,
    pub observation: usize,
    pub probability: f64,
}

impl Chain {
    /// The chain, and the value of each node's memory.
    fn new(model: &Pomdp, memory: &FiniteMemory) -> Result<(Self, Vec<usize>)> {
        let (mut chain, mut pairs, mut nodes) = (Self::default(), Vec::new(), HashMap::new());
        let seen = |state, observation| if memory.reads_state { state } else { observation };
        let mut node = |pairs: &mut Vec<(usize, usize)>, pair| {
            *nodes.entry(pair).or_insert_with(|| {
                pairs.push(pair);
                pairs.len() - 1
            })
        };
        for (state, mass) in model.start().iter() {
            let blank = || vec![(model.observations(), 1.0)];
            for (y, p) in
                model.first_observation(state).map_or_else(blank, |row| row.iter().collect())
            {
                let observation = seen(state, y);
                let node = Some(node(&mut pairs, (state, memory.first(observation))));
                chain.start.push(Edge { node, observation, probability: mass * p });
            }
        }
        let mut edge_count = 0;
        while let Some(&(state, value)) = pairs.get(chain.edges.len()) {
            let mut by_action = vec![Vec::new(); model.actions()];
            for (action, edges) in by_action.iter_mut().enumerate() {
                for (outcome, probability) in model.outcomes(action, state) {
                    let observation = seen(outcome.state, outcome.observation);
                    let pair = (outcome.state, memory.next(value, observation, action));
                    let node = (!model.is_terminal(outcome.state)).then(|| node(&mut pairs, pair));
                    edges.push(Edge { node, observation, probability });
                }
                edge_count += edges.len();
            }
            if edge_count > MAX_EDGES {
                let cause = format!("this model and memory have more than {MAX_EDGES} transitions");
                return Err(Error::input(cause));
            }
            let known = chain.memories.len();
            chain.memory.push(*chain.memories.entry(value).or_insert(known));
            chain.rewards.push((0..model.actions()).map(|a| model.rewards(a)[state]).collect());
            chain.edges.push(by_action);
        }
        Ok((chain, pairs.into_iter().map(|pair| pair.1).collect()))
    }

    /// What `action` leads to from nodes with these probabilities.
    pub fn forecast(&self, law: &[(usize, f64)], action: usize) -> Forecast {
        let mut forecast = Forecast::default();
        for &(node, mass) in law {
            forecast.reward += mass * self.rewards[node][action];
            for edge in &self.edges[node][action] {
                let next = edge.node.map(|node| self.memory[node]);
                *forecast.next.entry(next).or_default() += mass * edge.probability;
            }
        }
        forecast
    }

    /// The chain under a policy. One more node, the last, stands between two episodes.
    fn under<'a>(&self, policy: impl Fn(usize) -> &'a [f64]) -> Vec<Vec<(usize, f64)>> {
        let between = self.edges.len();
        let link =
            |edge: &Edge, weight: f64| (edge.node.unwrap_or(between), weight * edge.probability);
        let row = |(node, by_action): (usize, &Vec<Vec<Edge>>)| {
            let weighted = by_action.iter().zip(policy(node));
            weighted.flat_map(|(edges, &p)| edges.iter().map(move |edge| link(edge, p))).collect()
        };
        let start = self.start.iter().map(|edge| link(edge, 1.0)).collect();
        self.edges.iter().enumerate().map(row).chain([start]).collect()
    }
}

/// The nodes that `links` lead to from `from`.
fn reachable(links: &[Vec<(usize, f64)>], from: usize) -> Vec<bool> {
    let (mut reached, mut open) = (vec![false; links.len()], vec![from]);
    while let Some(node) = open.pop() {
        if !std::mem::replace(&mut reached[node], true) {
            open.extend(links[node].iter().map(|link| link.0));
        }
    }
    reached
}

/// The stationary law from the last node on, and the time spent in each node while reaching it.
fn stationary(links: &[Vec<(usize, f64)>]) -> Result<(Vec<f64>, Vec<f64>)> {
    let (mut law, mut time) = (vec![0.0; links.len()], vec![0.0; links.len()]);
    law[links.len() - 1] = 1.0;
    for _ in 0..MAX_WORK / (100 + links.iter().map(Vec::len).sum::<usize>()) {
        // Staying put half the time keeps the law and makes a periodic chain converge.
        let mut next: Vec<f64> = law.iter().map(|mass| 0.5 * mass).collect();
        for ((links, mass), time) in links.iter().zip(&law).zip(&mut time) {
            links.iter().for_each(|&(to, probability)| next[to] += 0.5 * mass * probability);
            *time += mass;
        }
        let change: f64 = law.iter().zip(&next).map(|(a, b)| (a - b).abs()).sum();
        // A rare node needs its own digits too, since its memory's values depend on them.
        let settled = |(old, new): (&f64, &f64)| (old - new).abs() <= 1e-9 * new + 1e-200;
        let done = change < 1e-13 && law.iter().zip(&next).all(settled);
        law = next;
        if done {
            let (anchor, mut reversed) = (argmax(&law), vec![Vec::new(); links.len()]);
            for (from, links) in links.iter().enumerate() {
                links.iter().for_each(|&(to, probability)| reversed[to].push((from, probability)));
            }
            if reachable(&reversed, anchor).contains(&false) {
                return Err(Error::input(
                    "the limit depends on the run: state and memory have more than one stationary law",
                ));
            }
            let recurrent = reachable(links, anchor);
            law.iter_mut().zip(recurrent).for_each(|(mass, kept)| *mass *= f64::from(kept));
            return Ok((law, time));
        }
    }
    Err(Error::run("state and memory mix too slowly to find their stationary law"))
}

impl Limit {
    /// Solves for the limit. `exploration` holds the probabilities of the actions: one row for all
    /// memories, or one for each. A terminated episode restarts; time limits are not modelled.
    pub fn solve(
        model: &Pomdp,
        memory: &FiniteMemory,
        exploration: &[Vec<f64>],
        discount: f64,
    ) -> Result<Self> {
        require((0.0..1.0).contains(&discount), "discount", "at least 0 and below 1")?;
        let symbols = model.observations() + usize::from(model.blank().is_some());
        let symbols = if memory.reads_state { model.states() } else { symbols };
        let fits = (memory.observations, memory.actions) == (symbols, model.actions());
        require(fits, "memory", "made for this model's observations and actions")?;
        let rows = [1, memory.size()].contains(&exploration.len());
        require(rows, "exploration", "one row, or one for each memory")?;
        exploration
            .iter()
            .try_for_each(|law| check_exploration(law, memory.actions, "exploration"))?;

        let (chain, value_of) = Chain::new(model, memory)?;
        let (law, time) =
            stationary(&chain.under(|n| &exploration[value_of[n] % exploration.len()]))?;
        let mut shares = vec![0.0; chain.memories.len()];
        chain.memory.iter().zip(&law).for_each(|(&memory, mass)| shares[memory] += mass);
        let mut members = vec![Vec::new(); shares.len()];
        for (node, &memory) in chain.memory.iter().enumerate() {
            let weight = if shares[memory] > 0.0 { law[node] } else { time[node].max(1e-300) };
            members[memory].push((node, weight));
        }
        crate::dense::normalise(&mut shares);
        let forecasts = |members: &mut Vec<(usize, f64)>| {
            let total: f64 = members.iter().map(|member| member.1).sum();
            members.iter_mut().for_each(|member| member.1 /= total);
            (0..memory.actions).map(|action| chain.forecast(members, action)).collect()
        };
        let mdp: Vec<Vec<Forecast>> = members.iter_mut().map(forecasts).collect();
        Ok(Self { values: value_iteration(&mdp, discount)?, discount, chain, mdp, shares })
    }

    /// The limit of each action's value in `memory`; `None` if that memory cannot occur.
    ///
    /// If its [`share`](Self::share) is 0, the learner leaves it for good and has no limit there.
    /// The values are then those of the states in which it does occur.
    pub fn values(&self, memory: usize) -> Option<&[f64]> {
        self.chain.memories.get(&memory).map(|&index| &self.values[index][..])
    }

    /// The fraction of steps spent in `memory` in the long run.
    pub fn share(&self, memory: usize) -> f64 {
        self.chain.memories.get(&memory).map_or(0.0, |&index| self.shares[index])
    }
}

fn value_iteration(mdp: &[Vec<Forecast>], discount: f64) -> Result<Matrix> {
    let mut values = vec![vec![0.0; mdp[0].len()]; mdp.len()];
    let edges: usize = mdp.iter().flatten().map(|forecast| forecast.next.len()).sum();
    let scale =
        mdp.iter().flatten().fold(0.0, |most: f64, forecast| most.max(forecast.reward.abs()));
    for _ in 0..MAX_WORK / (100 + 4 * edges) {
        let (best, mut change): (Vec<f64>, f64) =
            (values.iter().map(|row| max(row)).collect(), 0.0);
        for (value, forecast) in values.iter_mut().flatten().zip(mdp.iter().flatten()) {
            let later = forecast.next.iter().map(|(next, p)| p * next.map_or(0.0, |z| best[z]));
            let updated = forecast.reward + discount * later.sum::<f64>();
            change = change.max((updated - std::mem::replace(value, updated)).abs());
        }
        if change <= 1e-12 * scale {
            return Ok(values);
        }
    }
    Err(Error::run("value iteration did not converge; the discount is too near 1"))
}

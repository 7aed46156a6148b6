//! Anytime DESPOT without regularisation, after "DESPOT: Online POMDP Planning with Regularization"
//! by Ye, Somani, Hsu and Lee.

use std::collections::BTreeMap;

use halflight_envs::rng::{self, Rng};
use rand::RngExt;

use super::particles::Sampler;
use crate::{
    dense::argmax,
    uct::{Allowance, Simulator},
};

/// ξ: a trial ends where a node's gap is no more than this share of the root's, for its weight.
const TARGET_GAP: f64 = 0.95;

/// A state, and the seed of all its luck.
type Scenario = (Vec<bool>, u64);

/// Its bounds are sums over its scenarios, discounted to the root.
struct Node {
    scenarios: Vec<Scenario>,
    bounds: [f64; 2],
    /// For each action once expanded: its reward, and a child for each observation.
    actions: Vec<(f64, Vec<Node>)>,
}

struct Search<'a> {
    sampler: Sampler<'a>,
    /// The default policy: a random action for each depth, the same in all scenarios.
    default: Vec<usize>,
    best_reward: f64,
}

impl Node {
    /// The lower (0) or upper (1) bound of each action.
    fn action_bounds(&self, side: usize) -> Vec<f64> {
        let bound = |(reward, children): &(f64, Vec<Self>)| {
            reward + children.iter().map(|child| child.bounds[side]).sum::<f64>()
        };
        self.actions.iter().map(bound).collect()
    }

    fn gap(&self) -> f64 {
        self.bounds[1] - self.bounds[0]
    }
}

impl Search<'_> {
    fn weight(&self, depth: usize) -> f64 {
        self.sampler.discount().powi(depth as i32)
    }

    fn leaf(&mut self, scenarios: Vec<Scenario>, depth: usize) -> Node {
        let mut bounds = [0.0; 2];
        for (mut state, seed) in scenarios.iter().cloned() {
            for later in depth..self.default.len() {
                let reward = self.sampler.blind_step(
                    &mut state,
                    self.default[later],
                    &mut luck(seed, later),
                );
                bounds = [
                    bounds[0] + self.weight(later) * reward,
                    bounds[1] + self.weight(later) * self.best_reward,
                ];
            }
        }
        Node { scenarios, bounds, actions: Vec::new() }
    }

    fn expand(&mut self, node: &mut Node, depth: usize) {
        for action in 0..self.sampler.model.actions().len() {
            let (mut reward, mut groups) = (0.0, BTreeMap::<u64, Vec<Scenario>>::new());
            for (mut state, seed) in node.scenarios.iter().cloned() {
                let stride = self.sampler.step(&mut state, action, &mut luck(seed, depth));
                reward += self.weight(depth) * stride.reward;
                groups.entry(stride.observation).or_default().push((state, seed));
            }
            node.actions.push((
                reward,
                groups.into_values().map(|group| self.leaf(group, depth + 1)).collect(),
            ));
        }
    }

    /// `allowed` is the gap that one scenario may keep.
    fn trial(&mut self, node: &mut Node, depth: usize, allowed: f64, allowance: Allowance) {
        if node.actions.is_empty() {
            self.expand(node, depth);
        }
        let hopeful = argmax(&node.action_bounds(1));
        let children = &mut node.actions[hopeful].1;
        let excesses: Vec<_> = children
            .iter()
            .map(|child| child.gap() - allowed * child.scenarios.len() as f64)
            .collect();
        let widest = argmax(&excesses);
        if excesses[widest] > 0.0 && depth + 1 < self.default.len() && allowance.used(0) < 1.0 {
            self.trial(&mut children[widest], depth + 1, allowed, allowance);
        }
        node.bounds = [0, 1].map(|side| crate::dense::max(&node.action_bounds(side)));
    }
}

fn luck(seed: u64, depth: usize) -> Rng {
    rng::seeded(rng::nth(seed, depth as u64))
}

/// The action of the greatest lower bound, for scenarios that start in `states`.
pub(super) fn choose(
    sampler: Sampler,
    states: Vec<Vec<bool>>,
    depth: usize,
    allowance: Allowance,
    rng: &mut Rng,
) -> usize {
    let (actions, best_reward) =
        (sampler.model.actions().len(), sampler.model.reward_range().1.min(1e30));
    let mut search = Search {
        sampler,
        default: (0..depth).map(|_| rng.random_range(0..actions)).collect(),
        best_reward,
    };
    let count = states.len() as f64;
    let mut root = search.leaf(states.into_iter().map(|state| (state, rng.random())).collect(), 0);
    for done in 0.. {
        if !allowance.allows(done) || done > 0 && root.gap() <= 0.0 {
            break;
        }
        let allowed = TARGET_GAP * root.gap() / count;
        search.trial(&mut root, 0, allowed, allowance);
    }
    argmax(&root.action_bounds(0))
}

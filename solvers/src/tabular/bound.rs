//! How far the limit's greedy policy can be from optimal (Theorem 3), in total variation.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;

use super::{Limit, limit::Edge};
use crate::dense::max;

/// Histories are followed until their beliefs have held this many probabilities in all.
const MAX_BELIEF_ENTRIES: usize = 200_000;

/// Theorem 3 at the start of an episode.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Bound {
    /// ε: the discounted mean over time of the worst error in the memory's expected reward.
    pub reward_error: f64,
    /// δ: the same for the law of the next memory.
    pub transition_error: f64,
    /// ρ: the span of the limit's values.
    pub span: f64,
    /// `2 (ε + γ δ ρ) / (1 - γ)`, which the policy's loss cannot exceed. The limit's values lie
    /// within half of it of the optimal ones.
    pub loss: f64,
}

/// A law over nodes, all of which have the same memory.
type Belief = Vec<(usize, f64)>;

impl Limit {
    /// The bound. The worst errors are exact over all histories of fewer than `depth` steps, or as
    /// deep as they stay few enough. Later ones are bounded by the worst single state, so the
    /// result is valid at any depth and tighter at a greater one.
    pub fn bound(&self, depth: usize) -> Bound {
        let mut beliefs = posteriors(self.chain.start.iter().map(|edge| (edge, 1.0)));
        let (mut errors, mut weight, mut entries) = ([0.0; 2], 1.0, 0);
        for _ in 0..depth {
            if beliefs.is_empty() || weight < 1e-16 {
                break;
            }
            let worst = self.worst_errors(&beliefs);
            errors = [0, 1].map(|i| errors[i] + (1.0 - self.discount) * weight * worst[i]);
            weight *= self.discount;
            match self.successors(&beliefs, &mut entries) {
                Some(next) => beliefs = next,
                None => break,
            }
        }
        if !beliefs.is_empty() {
            // Both errors are convex in the belief, so they are greatest where it is certain.
            let certain: Vec<Belief> =
                (0..self.chain.memory.len()).map(|n| vec![(n, 1.0)]).collect();
            let worst = self.worst_errors(&certain);
            errors = [0, 1].map(|i| errors[i] + weight * worst[i]);
        }
        let ends = self.chain.edges.iter().flatten().flatten().any(|edge| edge.node.is_none());
        let values: Vec<f64> =
            self.values.iter().map(|row| max(row)).chain(ends.then_some(0.0)).collect();
        let span = max(&values) - values.iter().copied().fold(f64::INFINITY, f64::min);
        let [reward_error, transition_error] = errors;
        let loss =
            2.0 * (reward_error + self.discount * transition_error * span) / (1.0 - self.discount);
        Bound { reward_error, transition_error, span, loss }
    }

    fn worst_errors(&self, beliefs: &[Belief]) -> [f64; 2] {
        let mut worst = [0.0_f64; 2];
        for belief in beliefs {
            for (action, assumed) in self.mdp[self.chain.memory[belief[0].0]].iter().enumerate() {
                let actual = self.chain.forecast(belief, action);
                let excess =
                    |(next, p): (_, &f64)| (p - assumed.next.get(next).unwrap_or(&0.0)).max(0.0);
                worst[0] = worst[0].max((actual.reward - assumed.reward).abs());
                worst[1] = worst[1].max(actual.next.iter().map(excess).sum());
            }
        }
        worst
    }

    /// The distinct beliefs one step later, unless `entries` passes its limit.
    fn successors(&self, beliefs: &[Belief], entries: &mut usize) -> Option<Vec<Belief>> {
        let (mut next, mut known) = (Vec::new(), HashSet::new());
        for belief in beliefs {
            for action in 0..self.mdp[0].len() {
                let edges = belief.iter().flat_map(|&(node, mass)| {
                    self.chain.edges[node][action].iter().map(move |edge| (edge, mass))
                });
                for posterior in posteriors(edges) {
                    *entries += posterior.len();
                    // Beliefs that differ only by rounding are one.
                    let key = posterior.iter().map(|&(node, mass)| (node, mass.to_bits() >> 10));
                    if known.insert(key.collect::<Vec<_>>()) {
                        next.push(posterior);
                    }
                }
                if *entries > MAX_BELIEF_ENTRIES {
                    return None;
                }
            }
        }
        Some(next)
    }
}

/// The belief after each observation that does not end the episode.
fn posteriors<'a>(edges: impl Iterator<Item = (&'a Edge, f64)>) -> Vec<Belief> {
    let mut joint = BTreeMap::<usize, BTreeMap<usize, f64>>::new();
    for (edge, mass) in edges.filter(|(edge, mass)| edge.probability * mass > 0.0) {
        if let Some(node) = edge.node {
            *joint.entry(edge.observation).or_default().entry(node).or_default() +=
                edge.probability * mass;
        }
    }
    let normalised = |masses: BTreeMap<usize, f64>| {
        let total: f64 = masses.values().sum();
        masses.into_iter().map(|(node, mass)| (node, mass / total)).collect()
    };
    joint.into_values().map(normalised).collect()
}

//! AI-FSSS (Algorithms 1 to 3). With clusters of one observation it is FSSS.

use halflight_envs::rng::Rng;
use rand::RngExt;

use super::{
    BeliefConfig,
    particles::{Prediction, World},
};
use crate::{dense::argmax, uct::Allowance};

/// The share of a time allowance in which the tree grows. Refinement has the rest.
const GROWTH: f64 = 0.98;
/// The tree stops growing when it holds this many numbers.
const MAX_NUMBERS: usize = 1 << 26;

/// A lower and an upper bound.
type Bounds = [f64; 2];

/// An action, and what it took to be sure of it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Decision {
    /// The action of the greatest lower bound.
    pub action: usize,
    /// The entropies that were computed, one for each observation or cluster.
    pub entropy_evaluations: u64,
    /// The clustered entropies that were replaced by exact ones.
    pub refinements: u64,
    /// Whether exact entropies in the same tree would give the same action.
    pub certified: bool,
    /// The lower and upper bound of each root action: after growth, and after each pass of refinement.
    pub bounds: Vec<Vec<[f64; 2]>>,
}

struct BeliefNode {
    particles: Vec<f64>,
    actions: Vec<ActionNode>,
}

struct ActionNode {
    prediction: Prediction,
    state_reward: f64,
    entropy: Bounds,
    children: Vec<BeliefNode>,
    visits: usize,
    value: Bounds,
}

impl BeliefNode {
    fn value(&self) -> Bounds {
        [0, 1].map(|side| {
            self.actions.iter().map(|action| action.value[side]).fold(f64::NEG_INFINITY, f64::max)
        })
    }

    fn best(&self, side: usize) -> usize {
        argmax(&self.actions.iter().map(|action| action.value[side]).collect::<Vec<_>>())
    }
}

fn gap([lower, upper]: Bounds) -> f64 {
    upper - lower
}

pub(super) struct Search<'a> {
    world: World<'a>,
    config: &'a BeliefConfig,
    actions: usize,
    numbers: usize,
    decision: Decision,
}

impl<'a> Search<'a> {
    pub fn new(world: World<'a>, config: &'a BeliefConfig, actions: usize) -> Self {
        Self { world, config, actions, numbers: 0, decision: Decision::default() }
    }

    fn observations(&self) -> usize {
        self.config.samples.unwrap_or(1)
    }

    fn entropy(&mut self, parent: &[f64], prediction: &Prediction, cluster: usize) -> Bounds {
        self.decision.entropy_evaluations += self.observations().div_ceil(cluster) as u64;
        let entropy = self.world.entropy(parent, prediction, cluster, self.config.cache);
        [entropy - (cluster as f64).ln(), entropy]
    }

    /// Sets the bounds of `node` from its own reward and its children.
    fn back_up(&self, node: &mut ActionNode) {
        let [one, other] =
            node.entropy.map(|entropy| node.state_reward - self.config.entropy_weight * entropy);
        let share = self.config.discount / node.children.len().max(1) as f64;
        let add = |sum: Bounds, child: Bounds| [0, 1].map(|side| sum[side] + share * child[side]);
        node.value =
            node.children.iter().map(BeliefNode::value).fold([one.min(other), one.max(other)], add);
    }

    /// One descent, always to the least visited. It never reads a bound, so the tree is the same
    /// for any size of cluster.
    fn grow(&mut self, belief: &mut BeliefNode, depth: usize, rng: &mut Rng) {
        let tried = belief.actions.len();
        if tried < self.actions {
            let first = || {
                if self.config.rollouts == Some(true) && depth < self.config.depth {
                    rng.random_range(0..self.actions)
                } else {
                    0
                }
            };
            let action =
                (belief.actions.first().map(|of| of.prediction.action).unwrap_or_else(first)
                    + tried)
                    % self.actions;
            let prediction =
                self.world.imagine(&belief.particles, action, self.observations(), rng);
            let entropy =
                self.entropy(&belief.particles, &prediction, self.config.cluster.unwrap_or(1));
            let state_reward = self.world.state_reward(&prediction);
            self.numbers +=
                2 * belief.particles.len() + self.observations() * self.config.tree_particles;
            belief.actions.push(ActionNode {
                prediction,
                state_reward,
                entropy,
                children: Vec::new(),
                visits: 0,
                value: [0.0; 2],
            });
        }
        let node =
            belief.actions.iter_mut().min_by_key(|node| node.visits).expect("there is an action");
        let observation = node.visits % self.observations();
        node.visits += 1;
        if depth > 1 {
            if observation == node.children.len() {
                let particles = self.world.posterior(&node.prediction, observation, rng);
                node.children.push(BeliefNode { particles, actions: Vec::new() });
            }
            self.grow(&mut node.children[observation], depth - 1, rng);
        }
        self.back_up(node);
    }

    /// Makes the entropies exact along the path of the widest gaps.
    fn refine(&mut self, belief: &mut BeliefNode, place: usize) {
        let node = &mut belief.actions[place];
        if gap(node.entropy) > 0.0 {
            node.entropy = self.entropy(&belief.particles, &node.prediction, 1);
            self.decision.refinements += 1;
        }
        let widest = node
            .children
            .iter_mut()
            .max_by(|left, right| gap(left.value()).total_cmp(&gap(right.value())));
        if let Some(child) = widest.filter(|child| gap(child.value()) > 0.0) {
            self.refine(child, child.best(1));
        }
        self.back_up(node);
    }

    pub fn decide(mut self, particles: Vec<f64>, allowance: Allowance, rng: &mut Rng) -> Decision {
        let (mut root, is_timed) =
            (BeliefNode { particles, actions: Vec::new() }, self.config.seconds.is_some());
        // After this many descents the tree is whole.
        let whole = (self.actions * self.observations())
            .saturating_pow(self.config.depth as u32 - 1)
            .saturating_mul(self.actions);
        for done in 0..whole {
            let is_late = allowance.used(done) >= if is_timed { GROWTH } else { 1.0 };
            if done > 0 && (is_late || self.numbers > MAX_NUMBERS) {
                break;
            }
            self.grow(&mut root, self.config.depth, rng);
        }
        loop {
            let values: Vec<_> = root.actions.iter().map(|action| action.value).collect();
            let leader = root.best(0);
            let rivals = (0..values.len())
                .filter(|&other| other != leader && values[other][1] > values[leader][0]);
            let rival = rivals.max_by(|&left, &right| values[left][1].total_cmp(&values[right][1]));
            let wider = rival
                .map(|rival| if gap(values[rival]) > gap(values[leader]) { rival } else { leader });
            let wider = wider.filter(|&wider| {
                gap(values[wider]) > 0.0 && !(is_timed && allowance.used(0) >= 1.0)
            });
            self.decision.bounds.push(values);
            match wider {
                Some(wider) => self.refine(&mut root, wider),
                None => {
                    return Decision {
                        action: leader,
                        certified: rival.is_none(),
                        ..self.decision
                    };
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::{EnvConfig, rng};

    use super::*;

    /// Sparse sampling by its definition, on the samples of a whole tree.
    fn sparse_sampling(world: World, belief: &BeliefNode, depth: usize) -> Vec<f64> {
        assert_eq!(belief.actions.len(), 9);
        let value = |node: &ActionNode| {
            assert_eq!(node.children.len(), if depth > 1 { 4 } else { 0 });
            let later = node
                .children
                .iter()
                .map(|child| crate::dense::max(&sparse_sampling(world, child, depth - 1)));
            world.state_reward(&node.prediction)
                - world.entropy(&belief.particles, &node.prediction, 1, false)
                + 0.99 * later.sum::<f64>() / 4.0
        };
        belief.actions.iter().map(value).collect()
    }

    #[test]
    fn on_a_whole_tree_fsss_is_sparse_sampling() {
        let (model, rng) =
            (EnvConfig::new("light-dark").spec().unwrap().densities.unwrap(), &mut rng::seeded(0));
        let world = World { model: &*model, observation_width: 5 };
        let config = BeliefConfig { depth: 2, samples: Some(4), ..BeliefConfig::default() };
        let mut root =
            BeliefNode { particles: world.start(&[0.0; 5], 20, rng), actions: Vec::new() };
        let mut search = Search::new(world, &config, 9);
        (0..9 * 4 * 9).for_each(|_| search.grow(&mut root, 2, rng));
        for (node, expected) in root.actions.iter().zip(sparse_sampling(world, &root, 2)) {
            assert!(node.value.iter().all(|bound| (bound - expected).abs() < 1e-9));
        }
    }
}

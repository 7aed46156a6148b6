//! Point-based value iteration, with the trees of "Applying Metric-Trees to Belief-Point POMDPs"
//! by Pineau, Gordon and Thrun.

mod projection;
mod region;
mod selection;
mod tree;

use std::{collections::BTreeSet, sync::Arc};

use halflight_envs::{
    Error, Result,
    model::Pomdp,
    rng::{self, Rng},
};
use projection::Projection;
use rand::seq::IndexedRandom;
pub use region::Region;
use selection::Selection;
use serde::{Deserialize, Serialize};
use tree::Tree;

use super::{
    belief::{Belief, Brancher},
    budget::{Budget, Limited, Stop},
    config::require,
    plan::VectorSet,
    problem::Problem,
};

/// Backups of every point between two rounds of growth.
const SWEEPS_PER_ROUND: usize = 10;
/// Growth is random, so it gives up only after this many rounds without a new point.
const GROWTH_TRIES: usize = 20;
/// A point this near to another, in L1 distance, is not new.
const SAME_POINT: f64 = 1e-9;

/// How PBVI finds the best vector for each point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PbviMode {
    /// Compares every vector at every point.
    Naive,
    /// Accepts or rejects a vector for a whole group of points. The values are the same.
    Tree,
    /// Also rejects a vector that gains at most `epsilon`.
    EpsilonTree,
}

/// The settings of PBVI.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PbviConfig {
    /// The most belief points.
    pub points: usize,
    /// How the best vectors are found.
    pub mode: PbviMode,
    /// What stands for a group of points in a test.
    pub region: Region,
    /// The gain that [`PbviMode::EpsilonTree`] ignores.
    pub epsilon: f64,
    /// The most points in a leaf of the tree.
    pub leaf_size: usize,
    /// Seeds the growth of the points.
    pub seed: u64,
}

impl Default for PbviConfig {
    fn default() -> Self {
        let (mode, region) = (PbviMode::Naive, Region::Simplices);
        Self { points: 512, mode, region, epsilon: 0.01, leaf_size: 1, seed: 0 }
    }
}

impl PbviConfig {
    pub(super) fn validate(&self) -> Result<()> {
        require(self.points > 0, "`pbvi.points` must be at least 1")?;
        require(self.leaf_size > 0, "`pbvi.leaf_size` must be at least 1")?;
        require(
            self.epsilon.is_finite() && self.epsilon >= 0.0,
            "`pbvi.epsilon` must be a number from 0 up",
        )
    }
}

/// PBVI one step at a time, for comparing its modes. [`solve`](super::solve) runs it to the end.
#[derive(Clone)]
pub struct Pbvi {
    model: Arc<Pomdp>,
    config: PbviConfig,
    /// By action and observation.
    projections: Arc<Vec<Vec<Projection>>>,
    /// The first beliefs come first.
    points: Vec<Belief>,
    /// Built when it is first needed after a change of the points or the mode.
    tree: Option<Arc<Tree>>,
    set: VectorSet,
    comparisons: u64,
    rng: Rng,
}

impl Pbvi {
    /// The first beliefs of `model` as points, and one vector that every policy can earn.
    pub fn new(model: &Arc<Pomdp>, config: &PbviConfig) -> Result<Self> {
        config.validate()?;
        let started = Self::start(&Problem::new(model, None)?, config, &mut Budget::unlimited());
        started.map_err(|stop| Error::run(format!("PBVI could not start: {stop:?}")))
    }

    /// Changes how later backups find the best vectors.
    pub fn set_mode(&mut self, mode: PbviMode) {
        (self.config.mode, self.tree) = (mode, None);
    }

    /// Adds up to one successor of each point, to at most `points` in all, and says whether it did.
    pub fn grow(&mut self, points: usize) -> bool {
        self.config.points = points;
        self.try_grow(&mut Budget::unlimited()) == Ok(true)
    }

    /// Backs up every point once, and returns the greatest gain.
    pub fn sweep(&mut self) -> f64 {
        self.try_sweep(&mut Budget::unlimited()).unwrap_or_default()
    }

    /// The value at each point.
    pub fn values(&self) -> Vec<f64> {
        self.points.iter().map(|point| self.best(point).1).collect()
    }

    /// The tests of one vector against another so far, at points and at inner nodes.
    pub fn comparisons(&self) -> u64 {
        self.comparisons
    }

    /// `|A| |Z| |V| |B|`, the tests of an exhaustive next sweep. Even the naive mode makes fewer: it
    /// skips observations that an action cannot give, and takes the first vector untested.
    pub fn exhaustive_comparisons(&self) -> u64 {
        let Self { model, set, points, .. } = self;
        (model.actions() * model.observations() * set.actions.len() * points.len()) as u64
    }

    fn start(problem: &Problem, config: &PbviConfig, budget: &mut Budget) -> Limited<Self> {
        Ok(Self {
            model: Arc::clone(&problem.model),
            config: config.clone(),
            projections: Arc::new(Projection::all(&problem.model, budget)?),
            points: problem.roots.iter().map(|root| root.belief.clone()).collect(),
            tree: None,
            set: VectorSet::floor(problem),
            comparisons: 0,
            rng: rng::stream(config.seed, "pbvi"),
        })
    }

    fn vector(&self, index: usize) -> &[f64] {
        &self.set.values[index * self.model.states()..][..self.model.states()]
    }

    /// The best vector at `belief`, and its value.
    fn best(&self, belief: &Belief) -> (usize, f64) {
        let values = self.set.vectors().map(|(_, vector)| belief.view().expect(vector));
        values
            .enumerate()
            .fold((0, f64::MIN), |best, next| if next.1 > best.1 { next } else { best })
    }

    fn try_grow(&mut self, budget: &mut Budget) -> Limited<bool> {
        let (known, mut brancher) = (self.points.len(), Brancher::new(&self.model));
        for point in (0..known).cycle().take(known * GROWTH_TRIES) {
            if self.points.len() >= self.config.points || (point == 0 && self.points.len() > known)
            {
                break;
            }
            let mut farthest = (SAME_POINT, None);
            for action in 0..self.model.actions() {
                let (branches, work) = brancher.branch(&self.model, &self.points[point], action);
                let Ok(drawn) = branches.choose_weighted(&mut self.rng, |to| to.probability) else {
                    continue;
                };
                let distances = self.points.iter().map(|to| to.differences(&drawn.belief).sum());
                let distance = distances.fold(f64::MAX, f64::min);
                if distance > farthest.0 {
                    farthest = (distance, Some(drawn.belief.clone()));
                }
                budget.spend(work + 8 * self.points.len() * drawn.belief.len())?;
            }
            if let (_, Some(belief)) = farthest {
                self.points.push(belief);
                self.tree = None;
            }
        }
        Ok(self.points.len() > known)
    }

    fn tree(&mut self, budget: &mut Budget) -> Limited<Arc<Tree>> {
        let tree = match (self.tree.take(), self.config.mode) {
            (Some(tree), _) => tree,
            (None, PbviMode::Naive) => Arc::new(Tree::flat(&self.points)),
            (None, _) => Arc::new(Tree::new(&self.points, self.config.leaf_size, budget)?),
        };
        Ok(Arc::clone(self.tree.insert(tree)))
    }

    fn try_sweep(&mut self, budget: &mut Budget) -> Limited<f64> {
        let (count, states) = (self.points.len(), self.model.states());
        if count == 0 {
            return Ok(0.0);
        }
        // Old, projected and new vectors, and the points with their tree.
        let point_bytes: usize = self.points.iter().map(Belief::bytes).sum();
        let projections = self.projections.iter().flatten();
        // Each point also has a choice of vector for each observation.
        let observations = self.projections.iter().map(Vec::len).max().unwrap_or(0);
        let tables = projections.map(Projection::bytes).sum::<usize>() + 24 * count * observations;
        budget.hold(8 * (4 * count + 6) * states + 10 * point_bytes + tables)?;
        budget.take_backups(count)?;
        let tree = self.tree(budget)?;
        let mut selection = Selection::new(&tree, count, states, &self.config);
        // For each point: the best value so far, its action, and a vector for each observation.
        let mut plans = vec![(f64::MIN, 0, Vec::new()); count];
        for (action, projections) in self.projections.iter().enumerate() {
            let mut chosen = Vec::new();
            for projection in projections {
                let vectors = self.set.vectors().map(|(_, vector)| vector);
                chosen.push(selection.select(projection, vectors, budget)?);
            }
            for (at, (point, plan)) in self.points.iter().zip(&mut plans).enumerate() {
                let future: f64 = chosen.iter().map(|bests| bests[at].1).sum();
                let value = point.view().expect(self.model.rewards(action)) + future;
                if value > plan.0 {
                    *plan = (value, action, chosen.iter().map(|bests| bests[at].0).collect());
                }
            }
        }
        self.comparisons += selection.comparisons;

        let mut values = Vec::with_capacity(count * states);
        let (mut actions, mut gain) = (Vec::new(), 0.0_f64);
        let (mut kept, mut built) = (BTreeSet::new(), BTreeSet::new());
        for (point, (value, action, choices)) in self.points.iter().zip(&plans) {
            let (old, old_value) = self.best(point);
            gain = gain.max(value - old_value);
            // A point keeps its vector if the backup is worse; otherwise the values could cycle.
            if *value < old_value {
                if kept.insert(old) {
                    actions.push(self.set.actions[old]);
                    values.extend_from_slice(self.vector(old));
                }
            } else if built.insert((action, choices)) {
                actions.push(*action as u32);
                let start = values.len();
                values.extend_from_slice(self.model.rewards(*action));
                for (projection, &choice) in self.projections[*action].iter().zip(choices) {
                    projection.add_to(self.vector(choice as usize), &mut values[start..]);
                    budget.spend(projection.work())?;
                }
            }
            budget.spend(point.len() * self.set.actions.len())?;
        }
        (self.set.actions, self.set.values) = (actions, values);
        Ok(gain)
    }

    fn converge(
        &mut self,
        problem: &Problem,
        precision: f64,
        budget: &mut Budget,
    ) -> Limited<Stop> {
        let mut growing = true;
        for sweep in 1.. {
            let gain = self.try_sweep(budget)?;
            let lower = problem.start_value(|belief| self.best(belief).1);
            budget.narrow(lower, problem.ceiling);
            // Gains shrink by the discount, so all that is left to gain is about `gain * steps`.
            let settled = gain <= (0.1 * precision / problem.steps).max(1e-13 * lower.abs());
            if budget.progress.upper - lower <= precision || (settled && !growing) {
                break;
            }
            if growing && (settled || sweep % SWEEPS_PER_ROUND == 0) {
                growing = self.try_grow(budget)?;
            }
        }
        Ok(Stop::Converged)
    }
}

/// Raises the lower bound in `budget`.
pub(super) fn run(
    problem: &Problem,
    config: &PbviConfig,
    precision: f64,
    budget: &mut Budget,
) -> (VectorSet, Stop) {
    match Pbvi::start(problem, config, budget) {
        Ok(mut pbvi) => {
            let stop = pbvi.converge(problem, precision, budget).unwrap_or_else(|stop| stop);
            (pbvi.set, stop)
        }
        Err(stop) => (VectorSet::floor(problem), stop),
    }
}

//! Anytime search with a lower and an upper bound, in the manner of HSVI and SARSOP.
//!
//! A trial walks down from a first belief, to where the bounds disagree most, and then backs up
//! both bounds on the way home.

mod faces;
mod lower;
mod nodes;
mod sawtooth;
mod upper;
mod vectors;

use faces::Faces;
use halflight_envs::rng::{self, Rng};
use lower::LowerBound;
use nodes::Graph;
use rand::{RngExt, seq::SliceRandom};
use upper::UpperBound;

use super::{
    belief::{Belief, Brancher},
    budget::{Budget, Limited, Stop},
    plan::VectorSet,
    policy_iteration::PolicyIteration,
    problem::Problem,
    relaxation::{ActionValues, argmax},
};

/// So many trials in a row without a change mean that rounding hides the rest of the gap.
const IDLE_TRIALS: usize = 100;
/// The part of the gap that a trial aims to leave. Shallow trials mostly lower the upper bound, and
/// deep ones find the distant rewards that raise the lower bound.
const SHALLOW: f64 = 0.8;
const DEEP: f64 = 0.1;
/// The shares of all work that go to deep trials and to trials from a known state.
const DEEP_SHARE: f64 = 0.3;
const CORNER_SHARE: f64 = 0.15;

/// Policy iteration may always do this much work, and more as the trials do: this many times theirs
/// if its last round narrowed the bounds faster than the trials before it, and otherwise that many.
const FIRST_ROUNDS: u64 = 10_000_000;
const ROUND_RATIOS: [f64; 2] = [8.0, 0.25];

/// When the next round of policy iteration is due.
struct Turns {
    /// The work and the gap at the end of the last round.
    since: (u64, f64),
    ratio: f64,
}

/// How a trial picks its way.
#[derive(Clone, Copy, PartialEq)]
enum Guide {
    /// The action with the greatest upper bound, and the branch with the most excess gap (HSVI).
    Widest,
    /// The same action, and a branch drawn in proportion to its excess gap.
    Drawn,
    /// Mostly the action of the current policy, and a drawn branch.
    Policy,
}

/// Whether `high` exceeds `low` by more than rounding.
fn improves(high: f64, low: f64) -> bool {
    high - low > 1e-14 * high.abs().max(low.abs())
}

/// Narrows the bounds in `budget`, from `blind` below and `informed` above.
pub(super) fn run(
    problem: &Problem,
    blind: &ActionValues,
    informed: ActionValues,
    precision: f64,
    threads: usize,
    budget: &mut Budget,
) -> (Vec<VectorSet>, Stop) {
    match Search::new(problem, blind, informed, threads, budget) {
        Ok(mut search) => {
            let stop = search.narrow(precision, budget).unwrap_or_else(|stop| stop);
            search.root_gaps(budget);
            // A smaller policy, if there is time left to make it.
            let _ = search.lower.prune(&search.graph, budget);
            let mut sets = search.lower.into_sets(search.graph);
            sets.extend(search.iteration.map(PolicyIteration::into_set));
            (sets, stop)
        }
        Err(stop) => (vec![VectorSet::one_per_action(blind)], stop),
    }
}

struct Search<'a> {
    graph: Graph<'a>,
    /// The node and probability of each first belief.
    roots: Vec<(usize, f64)>,
    lower: LowerBound,
    upper: UpperBound,
    /// Shares the work with the trials, if the discount is near 1.
    iteration: Option<PolicyIteration<'a>>,
    brancher: Brancher,
    path: Vec<usize>,
    threads: usize,
    rng: Rng,
}

impl<'a> Search<'a> {
    fn new(
        problem: &'a Problem,
        blind: &ActionValues,
        informed: ActionValues,
        threads: usize,
        budget: &mut Budget,
    ) -> Limited<Self> {
        budget.check()?;
        let mut graph = Graph::new(&problem.model, Faces::find(problem, budget)?);
        let roots = problem.roots.iter().zip(graph.faces.of_roots.clone());
        let roots = roots.map(|(root, face)| (graph.intern(face, &root.belief), root.probability));
        Ok(Self {
            roots: roots.collect(),
            lower: LowerBound::new(&graph, blind, budget)?,
            upper: UpperBound::new(&graph, informed),
            iteration: PolicyIteration::new(problem, blind),
            brancher: Brancher::new(&problem.model),
            path: Vec::new(),
            threads,
            rng: rng::seeded(0),
            graph,
        })
    }

    fn narrow(&mut self, precision: f64, budget: &mut Budget) -> Limited<Stop> {
        let mut started = budget.work;
        let mut turns = Turns { since: (started, budget.gap()), ratio: 1.0 };
        let (mut idle, mut deep_work, mut corner_work, mut corners_due) = (0, 0, 0, 0);
        while idle < IDLE_TRIALS {
            let (before, is_stuck) = (budget.work, idle + 1 == IDLE_TRIALS);
            if self.take_turn(&mut turns, is_stuck, precision, budget)? {
                (started, idle) = (started + budget.work - before, 0);
            }
            let share =
                |share: f64, budget: &Budget| (share * (budget.work - started) as f64) as u64;
            let gaps = self.root_gaps(budget);
            let (lower, upper) = (budget.progress.lower, budget.progress.upper);
            if upper - lower <= precision {
                return Ok(Stop::Precision);
            }
            let least = (0.95 * precision).max(1e-13 * (lower.abs() + upper.abs()));
            let excess = self.roots.iter().zip(&gaps).map(|(root, gap)| root.1 * (gap - least));
            let root = argmax(&excess.collect::<Vec<_>>());

            let (before, deep) = (budget.work, deep_work < share(DEEP_SHARE, budget));
            let guide = match self.rng.random_range(0..4) {
                0 | 1 if deep => Guide::Policy,
                0 | 2 => Guide::Drawn,
                _ => Guide::Widest,
            };
            let target = least.max(gaps[root] * if deep { DEEP } else { SHALLOW });
            let changed = self.trial(self.roots[root].0, target, guide, budget)?;
            idle = if changed { 0 } else { idle + 1 };
            deep_work += if deep { budget.work - before } else { 0 };

            let allowed = share(CORNER_SHARE, budget).saturating_sub(corner_work);
            let before = budget.work;
            self.try_corners(least, allowed, budget)?;
            corner_work += budget.work - before;
            // This makes every estimate stale, so it is done ever more rarely.
            if budget.work >= corners_due {
                budget.spend(self.upper.lower_corners(&self.graph))?;
                corners_due = budget.work + share(0.125, budget);
            }
            if self.lower.is_crowded() {
                self.lower.prune(&self.graph, budget)?;
            }
        }
        Ok(Stop::Converged)
    }

    /// Runs a round of policy iteration if one is due, and says whether it did.
    fn take_turn(
        &mut self,
        turns: &mut Turns,
        is_stuck: bool,
        precision: f64,
        budget: &mut Budget,
    ) -> Limited<bool> {
        let (held, (work, gap)) = (self.bytes(), (budget.work, budget.gap()));
        let trials = work - turns.since.0;
        let allowed = FIRST_ROUNDS + (turns.ratio * trials as f64) as u64;
        let is_due = |next: u64| gap > precision && (is_stuck || next <= allowed);
        let Some(iteration) = self.iteration.as_mut().filter(|it| it.next_work.is_some_and(is_due))
        else {
            return Ok(false);
        };
        budget.beside(held, |budget| iteration.round(precision, budget))?;
        let rate = |gain: f64, work: u64| gain / (1 + work) as f64;
        let is_faster =
            rate(gap - budget.gap(), budget.work - work) >= rate(turns.since.1 - gap, trials);
        *turns = Turns {
            since: (budget.work, budget.gap()),
            ratio: ROUND_RATIOS[usize::from(!is_faster)],
        };
        Ok(true)
    }

    fn bytes(&self) -> usize {
        let rounds = self.iteration.as_ref().map_or(0, |iteration| iteration.bytes);
        self.graph.held_bytes() + self.lower.bytes() + self.upper.bytes() + rounds
    }

    /// Spends about `work` on trials from certainty of states that the last trial thought likely.
    /// An agent may never be that sure, but every upper bound leans on these corners.
    fn try_corners(&mut self, least: f64, work: u64, budget: &mut Budget) -> Limited {
        let (mut path, until) = (self.path.clone(), budget.work + work);
        path.shuffle(&mut self.rng);
        while let Some(node) = path.pop().filter(|_| budget.work < until) {
            let state = self.graph.nodes[node].belief.view().sample(&mut self.rng);
            let Some((face, _)) = self.graph.faces.place(state) else { continue };
            let corner = self.graph.intern(face, &Belief::certain(state));
            let gap = self.gap(corner, budget);
            if gap > least {
                self.trial(corner, least.max(SHALLOW * gap), Guide::Drawn, budget)?;
            }
        }
        Ok(())
    }

    fn gap(&mut self, node: usize, budget: &mut Budget) -> f64 {
        self.upper.at(&self.graph, node, budget) - self.lower.at(&self.graph, node, budget).0
    }

    /// Reports the bounds at the start, and returns the gap at each root.
    fn root_gaps(&mut self, budget: &mut Budget) -> Vec<f64> {
        let (mut lower, mut upper, mut gaps) = (0.0, 0.0, Vec::new());
        for &(node, probability) in &self.roots {
            let low = self.lower.at(&self.graph, node, budget).0;
            let high = self.upper.at(&self.graph, node, budget);
            (lower, upper) = (lower + probability * low, upper + probability * high);
            gaps.push(high - low);
        }
        budget.narrow(lower, upper);
        gaps
    }

    /// Works toward a gap of `target` at `node`, and says whether a bound changed.
    fn trial(
        &mut self,
        node: usize,
        target: f64,
        guide: Guide,
        budget: &mut Budget,
    ) -> Limited<bool> {
        let mut changed = self.descend(node, target, guide, budget)?;
        let Self { graph, lower, upper, path, threads, .. } = self;
        lower.prepare(graph, path, upper, *threads, budget)?;
        for &node in path.iter().rev() {
            changed |= upper.back_up(graph, node, budget)?.1;
            changed |= lower.back_up(graph, node, upper.of_actions(node), budget)?;
        }
        Ok(changed)
    }

    /// Fills `path`. It ends where no branch has a gap that matters after discounting.
    fn descend(
        &mut self,
        mut node: usize,
        mut target: f64,
        guide: Guide,
        budget: &mut Budget,
    ) -> Limited<bool> {
        let (model, mut changed) = (self.graph.model, false);
        // A discount near 1 would let one trial take all the time that policy iteration needs.
        let deepest = match self.iteration.as_ref().and_then(|iteration| iteration.next_work) {
            Some(_) => 200 + self.graph.nodes.len() / 4,
            None => usize::MAX,
        };
        self.path.clear();
        loop {
            budget.take_backups(1)?;
            budget.hold(self.bytes())?;
            let graph = &self.graph;
            let (mut action, fell) = self.upper.back_up(graph, node, budget)?;
            if guide == Guide::Policy && self.rng.random_bool(0.9) {
                action = self.lower.at(graph, node, budget).1;
            }
            changed |= fell;
            self.path.push(node);
            target /= model.discount();

            let (branches, work) = self.brancher.branch(model, &graph.nodes[node].belief, action);
            budget.spend(work)?;
            let uppers = self.upper.at_branches(graph, (node, action), branches, budget)?;
            let lowers = self.lower.at_branches(graph, (node, action), branches, budget)?;
            let gaps = uppers.zip(lowers).map(|(upper, lower)| upper - lower);
            let excess: Vec<f64> = branches
                .iter()
                .zip(gaps)
                .map(|(to, gap)| to.probability * (gap - target).max(0.0))
                .collect();
            let total: f64 = excess.iter().sum();
            if total == 0.0 || self.path.len() >= deepest {
                return Ok(changed);
            }
            let mut rest = total * self.rng.random::<f64>();
            let reached = |excess: &f64| {
                rest -= excess;
                rest < 0.0
            };
            let drawn = excess.iter().position(reached).filter(|_| guide != Guide::Widest);
            let belief = &branches[drawn.unwrap_or_else(|| argmax(&excess))].belief;
            node = self.graph.intern(self.graph.faces.of(belief), belief);
        }
    }
}

//! Bounds for a discount near 1, by policy iteration on a growing set of beliefs.
//!
//! A backup closes only `1 - γ` of a gap, so the search needs trials that are about `1 / (1 - γ)`
//! deep. Here each bound is the value of a finite chain, which a linear solve gives at once.

mod controller;
mod grid;

use halflight_envs::{
    model::Pomdp,
    rng::{self, Rng},
};
use rand::{RngExt, seq::IndexedRandom};

use super::{
    belief::{Belief, Brancher},
    budget::{Budget, Limited, Stop},
    plan::VectorSet,
    problem::Problem,
    relaxation::{ActionValues, argmax},
};

/// Each round adds at least this many points, or else doubles them.
const LEAST_GROWTH: usize = 16;
/// Beliefs that are simulated for each new point.
const CANDIDATES: usize = 6;
/// The controllers, and the choices of mixtures, that one round tries.
const CONTROLLERS: usize = 2;
const GRIDS: usize = 2;

/// What the two bounds of one round share.
struct Round<'a> {
    model: &'a Pomdp,
    /// The first beliefs come first.
    points: &'a [Belief],
    steps: f64,
    /// The residual that a linear solve may leave.
    tolerance: f64,
}

pub(super) struct PolicyIteration<'a> {
    problem: &'a Problem,
    points: Vec<Belief>,
    /// The action that the upper bound prefers at each point.
    hopeful: Vec<usize>,
    /// The best controller so far, and its value at the start.
    best: (VectorSet, f64),
    /// The vectors that the next backups start from.
    known: Vec<f64>,
    /// The work that the next round will take, or `None` if there is none to make.
    pub next_work: Option<u64>,
    /// The memory that it holds between rounds.
    pub bytes: usize,
    rng: Rng,
}

impl<'a> PolicyIteration<'a> {
    /// `None` unless `problem` has no horizon and a discount near 1.
    pub fn new(problem: &'a Problem, blind: &ActionValues) -> Option<Self> {
        (problem.has_high_discount() && !problem.roots.is_empty()).then(|| {
            let points: Vec<_> = problem.roots.iter().map(|root| root.belief.clone()).collect();
            let set = VectorSet::one_per_action(blind);
            Self {
                problem,
                next_work: Some(
                    (10 * problem.model_bytes() * (points.len() + LEAST_GROWTH)) as u64,
                ),
                points,
                hopeful: Vec::new(),
                known: set.values.clone(),
                best: (set, blind.start_value(problem)),
                bytes: 0,
                rng: rng::stream(0, "policy iteration"),
            }
        })
    }

    /// The vectors of the best controller. Acting on them earns at least its value.
    pub fn into_set(self) -> VectorSet {
        self.best.0
    }

    /// Adds points, and narrows the bounds in `budget`. A round that does not fit the memory is the last.
    pub fn round(&mut self, precision: f64, budget: &mut Budget) -> Limited {
        let (started, known, gap) = (budget.work, self.points.len(), budget.gap());
        let result = self.grow(budget).and_then(|()| self.narrow(precision, budget));
        let goes_on = result.is_ok() && (self.points.len() > known || budget.gap() < 0.99 * gap);
        self.next_work = goes_on.then_some(3 * (budget.work - started));
        let points: usize = self.points.iter().map(Belief::bytes).sum();
        self.bytes =
            points + size_of_val(&self.best.0.values[..]) + 3 * size_of_val(&self.known[..]);
        result.or_else(|stop| if stop == Stop::Memory { Ok(()) } else { Err(stop) })
    }

    fn narrow(&mut self, precision: f64, budget: &mut Budget) -> Limited {
        let (problem, gap) = (self.problem, budget.gap());
        let tolerance = 1e-3 * gap.max(precision) / problem.steps;
        let round =
            Round { model: &problem.model, points: &self.points, steps: problem.steps, tolerance };
        for _ in 0..CONTROLLERS {
            let set = round.controller(&mut self.known, budget)?;
            let value =
                problem.start_value(|belief| set.best(belief).map_or(problem.floor, |best| best.1));
            // Closing the loops can lose value, and then the backups go on from where they were.
            if value > self.best.1 {
                self.known.clone_from(&set.values);
                self.best = (set, value);
                budget.narrow(value, problem.ceiling);
            }
        }
        let mut earlier = None;
        for _ in 0..GRIDS {
            let grid = round.grid(earlier.as_ref(), budget)?;
            let states = problem.model.states();
            let roots = problem.roots.iter().zip(&grid.values[states..]);
            budget.narrow(problem.floor, roots.map(|(root, value)| root.probability * value).sum());
            self.hopeful = grid.actions[states..].into();
            earlier = Some(grid);
        }
        Ok(())
    }

    /// Follows the policies of both bounds, and keeps the beliefs that are farthest from the points.
    fn grow(&mut self, budget: &mut Budget) -> Limited {
        let (problem, model) = (self.problem, &*self.problem.model);
        let wanted = self.points.len().max(LEAST_GROWTH);
        let distance = |from: &Belief, to: &Belief| from.differences(to).sum::<f64>();
        let (mut brancher, mut belief) = (Brancher::new(model), None::<Belief>);
        let (mut candidates, mut distances, mut bytes) = (Vec::new(), Vec::new(), 0);
        for _ in 0..CANDIDATES * wanted {
            let goes_on = self.rng.random_range(0..wanted) > 0;
            let root = problem.roots.choose(&mut self.rng).map(|root| &root.belief);
            let Some(now) = belief.take().filter(|_| goes_on).or_else(|| root.cloned()) else {
                break;
            };
            let to_points: Vec<f64> =
                self.points.iter().map(|point| -distance(point, &now)).collect();
            let nearest = argmax(&to_points);
            let action = match self.rng.random_range(0..5) {
                0 | 1 => self.best.0.best(&now).map(|best| best.0),
                2 | 3 => self.hopeful.get(nearest).copied(),
                _ => None,
            };
            let action = action.unwrap_or_else(|| self.rng.random_range(0..model.actions()));
            let (branches, work) = brancher.branch(model, &now, action);
            let drawn = branches.choose_weighted(&mut self.rng, |branch| branch.probability);
            belief = drawn.ok().map(|branch| branch.belief.clone());
            bytes += now.bytes();
            budget.hold(bytes)?;
            budget.spend(work + 6 * self.points.len() * now.len())?;
            distances.push(-to_points[nearest]);
            candidates.push(now);
        }
        for _ in 0..wanted {
            let farthest = argmax(&distances);
            if distances[farthest] < 1e-12 {
                break;
            }
            let point = candidates[farthest].clone();
            for (least, other) in distances.iter_mut().zip(&candidates) {
                *least = least.min(distance(&point, other));
            }
            budget.spend(6 * candidates.len() * point.len())?;
            self.points.push(point);
        }
        Ok(())
    }
}

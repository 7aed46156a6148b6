//! An ensemble of tree searches over borrowed outcomes, and its vote (Algorithm 1).

use std::collections::{BTreeMap, HashMap};

use halflight_envs::rng::{self, Rng};
use rand::RngExt;
use rayon::prelude::*;
use serde::Serialize;

use super::{Candidate, Casebook, Outlook, casebook::exponentiate};
use crate::{
    dense::draw,
    uct::{Allowance, Simulator, Stride, Uct, Widening},
};

const WIDENING: Widening = Widening { factor: 10.0, power: 0.5 };
/// The futures behind an expected cost, and the simulations for each of their later batches.
const FUTURES: u64 = 200;
const LATER_ITERATIONS: usize = 300;

/// A batch, and the trees that chose it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Vote {
    /// The tests; none to stop.
    pub tests: Vec<String>,
    /// The trees that chose it.
    pub trees: usize,
    /// Its cost, with the resources weighted.
    pub cost: f64,
    /// What it uses of each resource.
    pub resources: BTreeMap<String, f64>,
}

/// What to do next.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Recommendation {
    /// The tests to run; none to stop.
    pub tests: Vec<String>,
    /// `test`, or why to stop: `certain`, `no-go` or `out-of-reach`.
    pub decision: &'static str,
    /// The batches that got votes, the winner first.
    pub votes: Vec<Vote>,
    /// The mean cost of these and all later tests, without penalties.
    pub expected_cost: f64,
    /// The chance that testing ends as a no-go.
    pub no_go_chance: f64,
    /// The chance that it ends with more uncertainty than was asked for.
    pub shortfall_chance: f64,
    /// What is known now.
    #[serde(flatten)]
    pub outlook: Outlook,
}

/// The recommendation for one level of uncertainty.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FrontPoint {
    /// ε.
    pub allowed_uncertainty: f64,
    /// What to do to reach it.
    #[serde(flatten)]
    pub recommendation: Recommendation,
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Certain,
    NoGo,
    OutOfReach,
}

/// The batches that were imagined since the root, each with the case that lent its results.
#[derive(Clone, Default)]
struct Imagined {
    measured: u32,
    loans: Vec<(u32, usize)>,
}

/// The tests of one candidate, as a model to search.
struct Lab<'a> {
    book: &'a Casebook,
    root: &'a [f64],
    results: Vec<u32>,
    /// The batches that are left, by what has been measured.
    menus: HashMap<u32, Vec<(u32, f64)>>,
    /// The log weights after some loans.
    current: (Vec<(u32, usize)>, Vec<f64>),
    weights: Vec<f64>,
    shortfall_penalty: f64,
    /// How the last step ended, and its cost.
    last: (Option<Ending>, f64),
}

impl<'a> Lab<'a> {
    fn new(book: &'a Casebook, root: &'a [f64]) -> Self {
        Self {
            book,
            root,
            results: (0..book.cases()).map(|case| book.results_of(case)).collect(),
            menus: HashMap::new(),
            current: (Vec::new(), root.into()),
            weights: Vec::new(),
            shortfall_penalty: book.study.shortfall_penalty.unwrap_or(10.0 * book.full_panel()),
            last: (None, 0.0),
        }
    }

    fn menu(&mut self, measured: u32) -> &[(u32, f64)] {
        self.menus.entry(measured).or_insert_with(|| {
            self.book.batches.iter().copied().filter(|(set, _)| set & measured == 0).collect()
        })
    }

    /// The batch that one tree chooses; none to stop.
    fn search(&mut self, state: &Imagined, allowance: Allowance, rng: &mut Rng) -> u32 {
        let study = &self.book.study;
        let scale =
            self.book.full_panel() + study.no_go_penalty * f64::from(study.least_chance > 0.0);
        let (action_widening, outcome_widening) = (Some(WIDENING), Some(WIDENING));
        let tree = Uct {
            depth: usize::MAX,
            exploration: study.exploration * scale,
            action_widening,
            outcome_widening,
        };
        let action = tree.choose(self, |_| state.clone(), allowance, rng);
        self.menu(state.measured).get(action).map_or(0, |batch| batch.0)
    }

    /// Equation 6: one case, drawn by weight, lends its results for the whole batch.
    fn run(&mut self, state: &mut Imagined, set: u32, rng: &mut Rng) -> (usize, Option<Ending>) {
        let (book, (loans, logs)) = (self.book, &mut self.current);
        if *loans != state.loans {
            loans.clone_from(&state.loans);
            logs.copy_from_slice(self.root);
            loans.iter().for_each(|&(set, case)| book.borrow(logs, set, case));
        }
        exponentiate(logs, &mut self.weights, |case| set & !self.results[case] == 0);
        let case = draw(&self.weights, rng);
        state.measured |= set;
        let outlook = if set >> book.study.assays.len() == 1 {
            Outlook { uncertainty: 0.0, goal_chance: book.is_good(case).into(), similar_cases: 1.0 }
        } else {
            [loans, &mut state.loans].into_iter().for_each(|loans| loans.push((set, case)));
            book.borrow(logs, set, case);
            book.outlook_of(logs, &mut self.weights)
        };
        (case, self.ending(outlook, state.measured))
    }

    fn ending(&mut self, outlook: Outlook, measured: u32) -> Option<Ending> {
        // Before any test, a low chance is only the base rate.
        if measured != 0 && outlook.goal_chance < self.book.study.least_chance {
            Some(Ending::NoGo)
        } else if outlook.uncertainty <= self.book.study.uncertainty {
            Some(Ending::Certain)
        } else {
            self.menu(measured).is_empty().then_some(Ending::OutOfReach)
        }
    }
}

impl Simulator for Lab<'_> {
    type State = Imagined;

    fn discount(&self) -> f64 {
        1.0
    }

    /// Giving up is the action after the batches. Deeper in the tree, trying it would drown the means.
    fn actions(&mut self, state: &Imagined) -> usize {
        self.menu(state.measured).len() + usize::from(state.loans.is_empty())
    }

    fn step(&mut self, state: &mut Imagined, action: usize, rng: &mut Rng) -> Stride {
        let (cost, (case, ending)) = match self.menu(state.measured).get(action).copied() {
            Some((set, cost)) => (cost, self.run(state, set, rng)),
            None => (0.0, (0, Some(Ending::OutOfReach))),
        };
        self.last = (ending, cost);
        let penalty = match ending {
            Some(Ending::NoGo) => self.book.study.no_go_penalty,
            Some(Ending::OutOfReach) => self.shortfall_penalty,
            _ => 0.0,
        };
        Stride { reward: -cost - penalty, observation: case as u64, ended: ending.is_some() }
    }

    /// Runs one of the cheapest batches until testing ends.
    fn leaf_value(&mut self, mut state: Imagined, _: usize, rng: &mut Rng) -> f64 {
        let mut value = 0.0;
        loop {
            let menu = self.menu(state.measured);
            let action = rng.random_range(0..menu.partition_point(|batch| batch.1 <= menu[0].1));
            let stride = self.step(&mut state, action, rng);
            value += stride.reward;
            if stride.ended {
                return value;
            }
        }
    }
}

impl Casebook {
    /// The batches that got votes, with the winner first. Of two with equal votes the cheaper wins.
    pub(super) fn poll(&self, candidate: &Candidate) -> Vec<(u32, usize)> {
        let (root, measured, study) =
            (self.log_weights(candidate), self.measured(candidate), &self.study);
        if Lab::new(self, &root).ending(self.outlook(candidate), measured).is_some() {
            return vec![(0, study.trees)];
        }
        let vote = |tree| {
            let (state, rng) = (
                Imagined { measured, loans: Vec::new() },
                &mut rng::seeded(rng::nth(study.seed, tree as u64)),
            );
            Lab::new(self, &root).search(
                &state,
                Allowance::new(study.iterations, study.seconds),
                rng,
            )
        };
        let mut choices: Vec<u32> = (0..study.trees).into_par_iter().map(vote).collect();
        choices.sort_unstable();
        let mut votes: Vec<_> =
            choices.chunk_by(u32::eq).map(|same| (same[0], same.len())).collect();
        votes.sort_by(|left, right| {
            right.1.cmp(&left.1).then(self.cost(left.0).total_cmp(&self.cost(right.0)))
        });
        votes
    }

    /// The cost and ending of one future that begins with the batch `first`, and plans again after each.
    fn future(&self, candidate: &Candidate, first: u32, rng: &mut Rng) -> (f64, Ending) {
        let (root, measured) = (self.log_weights(candidate), self.measured(candidate));
        let (mut lab, mut state, mut set, mut total) =
            (Lab::new(self, &root), Imagined { measured, loans: Vec::new() }, first, 0.0);
        if let Some(ending) = lab.ending(self.outlook(candidate), measured) {
            return (0.0, ending);
        }
        loop {
            let action = lab.menu(state.measured).iter().position(|batch| batch.0 == set);
            lab.step(&mut state, action.unwrap_or(usize::MAX), rng);
            total += lab.last.1;
            if let Some(ending) = lab.last.0 {
                return (total, ending);
            }
            set = lab.search(&state, Allowance::new(LATER_ITERATIONS, None), rng);
        }
    }

    pub(super) fn test_names(&self, set: u32) -> Vec<String> {
        self.columns_of(set)
            .filter_map(|column| self.names().nth(column))
            .map(String::from)
            .collect()
    }

    /// The next batch for `candidate`, by a majority of the trees.
    pub fn recommend(&self, candidate: &Candidate) -> Recommendation {
        let (votes, seed) = (self.poll(candidate), rng::split(self.study.seed, "futures"));
        let future =
            |number| self.future(candidate, votes[0].0, &mut rng::seeded(rng::nth(seed, number)));
        let futures: Vec<_> = (0..FUTURES).into_par_iter().map(future).collect();
        let share = |ending| {
            futures.iter().filter(|future| future.1 == ending).count() as f64 / FUTURES as f64
        };
        let vote = |&(set, trees): &(u32, usize)| Vote {
            tests: self.test_names(set),
            trees,
            cost: self.cost(set),
            resources: self.amounts(set),
        };
        Recommendation {
            tests: self.test_names(votes[0].0),
            decision: match futures[0].1 {
                _ if votes[0].0 != 0 => "test",
                Ending::Certain => "certain",
                Ending::NoGo => "no-go",
                Ending::OutOfReach => "out-of-reach",
            },
            votes: votes.iter().map(vote).collect(),
            expected_cost: futures.iter().map(|future| future.0).sum::<f64>() / FUTURES as f64,
            no_go_chance: share(Ending::NoGo),
            shortfall_chance: share(Ending::OutOfReach),
            outlook: self.outlook(candidate),
        }
    }

    /// The recommendation for each ε from 0 to 1 in tenths.
    pub fn front(&self, candidate: &Candidate) -> Vec<FrontPoint> {
        let mut book = self.clone();
        let point = |tenths| {
            book.study.uncertainty = f64::from(tenths) / 10.0;
            FrontPoint {
                allowed_uncertainty: book.study.uncertainty,
                recommendation: book.recommend(candidate),
            }
        };
        (0..=10).map(point).collect()
    }
}

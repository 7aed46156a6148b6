//! Fitting by EM (Algorithm 6.1, which most call Baum-Welch), with restarts and a choice of order.

mod clusters;
mod start;

use std::time::Instant;

use halflight_envs::{Error, Result, rng};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    Emission, Family, Hmm, Sequence,
    model::{MAX_ACTIONS, check_cells, check_sequence, check_states, reward_actions},
    pass::{Goal, Pass, Workspace, estimate_law},
};
use crate::{
    dense::{add_scaled, require},
    linalg::{cholesky_with_floor, from_rows},
};
use start::Summary;

/// The settings of [`fit`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct FitConfig {
    /// Starts to try. They run in parallel, and the result does not depend on the thread count.
    pub restarts: usize,
    /// EM passes that every start gets before the finalists are chosen.
    pub trial_iterations: usize,
    /// How many of the best starts then run to convergence.
    pub finalists: usize,
    /// The most EM passes of one start.
    pub iterations: usize,
    /// A start has converged when a pass gains less log-likelihood per step than this.
    pub tolerance: f64,
    /// The least variance of a state, as a fraction of its column's variance.
    pub variance_floor: f64,
    /// The seed of the starts.
    pub seed: u64,
}

impl Default for FitConfig {
    fn default() -> Self {
        Self {
            restarts: 10,
            trial_iterations: 30,
            finalists: 3,
            iterations: 500,
            tolerance: 1e-7,
            variance_floor: 1e-6,
            seed: 0,
        }
    }
}

impl FitConfig {
    /// Refuses settings outside their ranges.
    pub fn validate(&self) -> Result<()> {
        require((1..=10_000).contains(&self.restarts), "restarts", "from 1 to 10000")?;
        require(self.trial_iterations > 0, "trial_iterations", "at least 1")?;
        require(self.finalists > 0, "finalists", "at least 1")?;
        require(self.iterations > 0, "iterations", "at least 1")?;
        require(self.tolerance >= 0.0, "tolerance", "at least 0")?;
        require((1e-12..1.0).contains(&self.variance_floor), "variance_floor", "from 1e-12 to 1")
    }
}

/// A fitted model. All but the model and the history serialises as the fit's summary.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Fit {
    /// The model.
    #[serde(skip)]
    pub model: Hmm,
    /// Its number of states.
    pub states: usize,
    /// Its log-likelihood, summed over the sequences.
    pub log_likelihood: f64,
    /// `k ln n - 2 log_likelihood`, for `k` free parameters and `n` steps. Lower is better.
    pub bic: f64,
    /// The number of steps with at least one value.
    pub steps: usize,
    /// The EM passes of the winning start.
    pub iterations: usize,
    /// Whether it met the tolerance within `iterations`.
    pub converged: bool,
    /// Whether some variance is held up by the floor, as when a state sits on one repeated value.
    /// The likelihood then depends on the floor.
    pub at_variance_floor: bool,
    /// The median wall time of one of its passes over all sequences, on one thread.
    pub seconds_per_iteration: f64,
    /// The log-likelihood at each of its passes.
    #[serde(skip)]
    pub history: Vec<f64>,
}

/// One fit for each number of states.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OrderSelection {
    /// The fits, by rising number of states.
    pub fits: Vec<Fit>,
}

impl OrderSelection {
    /// The fit with the lowest BIC.
    pub fn best(&self) -> &Fit {
        self.fits.iter().min_by(|a, b| a.bic.total_cmp(&b.bic)).expect("there is at least one fit")
    }
}

/// Fits a model of `states` states whose emissions have the shapes `families`.
///
/// The states come sorted by the mean of the first column. Sequences with actions get one
/// transition matrix for each action.
pub fn fit(
    sequences: &[Sequence],
    families: &[Family],
    states: usize,
    config: &FitConfig,
) -> Result<Fit> {
    check_states(states)?;
    let problem = Problem::new(sequences, families, states, config)?;
    let trial = |space: &mut Workspace, restart: usize| {
        let mut rng = rng::seeded(rng::nth(rng::split(config.seed, "hmm start"), restart as u64));
        let mut run = Run::new(problem.summary.start(families, states, restart, &mut rng));
        run.iterate(&problem, config.trial_iterations.min(config.iterations), space)?;
        Ok(run)
    };
    let ranked = |runs: Vec<Result<Run>>| {
        let mut runs = runs.into_iter().collect::<Result<Vec<Run>>>()?;
        runs.sort_by(|a, b| b.log_likelihood().total_cmp(&a.log_likelihood()));
        Ok::<_, Error>(runs)
    };
    let restarts = if states == 1 { 1 } else { config.restarts };
    let mut runs =
        ranked((0..restarts).into_par_iter().map_init(Workspace::default, trial).collect())?;
    runs.truncate(config.finalists);
    let finish = |space: &mut Workspace, mut run: Run| {
        run.iterate(&problem, config.iterations, space).map(|()| run)
    };
    let mut best =
        ranked(runs.into_par_iter().map_init(Workspace::default, finish).collect())?.swap_remove(0);
    best.model = best.model.sorted();
    Ok(best.into_fit(&problem))
}

/// Runs EM from `guess` alone. Its zeros stay zeros, and its states keep their order.
pub fn refine(guess: &Hmm, sequences: &[Sequence], config: &FitConfig) -> Result<Fit> {
    sequences.iter().try_for_each(|sequence| guess.check(sequence))?;
    let problem = Problem::new(sequences, &guess.families(), guess.states(), config)?;
    let mut run = Run::new(guess.clone());
    run.iterate(&problem, config.iterations, &mut Workspace::default())?;
    Ok(run.into_fit(&problem))
}

/// Fits every number of states in `orders`, for a choice by BIC.
pub fn select_order(
    sequences: &[Sequence],
    families: &[Family],
    orders: std::ops::RangeInclusive<usize>,
    config: &FitConfig,
) -> Result<OrderSelection> {
    require(!orders.is_empty(), "states", "a range from low to high")?;
    check_states(*orders.end())?;
    Problem::new(sequences, families, *orders.end(), config)?;
    let fits = orders.map(|states| fit(sequences, families, states, config));
    Ok(OrderSelection { fits: fits.collect::<Result<_>>()? })
}

/// Validated data and settings.
struct Problem<'a> {
    sequences: &'a [Sequence],
    config: &'a FitConfig,
    summary: Summary<'a>,
    /// The least variance of each column.
    floors: Vec<f64>,
}

impl<'a> Problem<'a> {
    fn new(
        sequences: &'a [Sequence],
        families: &[Family],
        states: usize,
        config: &'a FitConfig,
    ) -> Result<Self> {
        config.validate()?;
        require(!sequences.is_empty(), "sequences", "a list of at least one sequence")?;
        families.iter().try_for_each(|family| family.validate())?;
        let rewarded = families.iter().any(|family| matches!(family, Family::Reward { .. }));
        let most_actions = if rewarded { reward_actions(families) } else { MAX_ACTIONS };
        for sequence in sequences {
            check_cells(sequence.steps(), states)?;
            check_sequence(families, most_actions, sequence)?;
        }
        let summary = Summary::new(sequences, reward_actions(families))?;
        if summary.steps() < states {
            let steps = summary.steps();
            return Err(Error::input(format!("{steps} steps are too few to fit {states} states")));
        }
        let emitting: usize = families.iter().map(|family| family.free_parameters(states)).sum();
        check_cells(config.restarts + 8, summary.actions * states * states + emitting)?;
        let floors = summary.variances.iter().map(|v| v * config.variance_floor).collect();
        Ok(Self { sequences, config, summary, floors })
    }

    /// One EM pass: the log-likelihood of `model`, and the model that follows it.
    fn improve(&self, model: &Hmm, space: &mut Workspace) -> Result<(f64, Hmm)> {
        let (mut pass, mut starts) = (Pass::new(model), vec![0.0; model.states()]);
        let mut log_likelihood = 0.0;
        for sequence in self.sequences {
            log_likelihood += pass.run(sequence, Goal::Expect, space)?;
            space.laws(model.states()).take(1).for_each(|law| add_scaled(&mut starts, 1.0, law));
        }
        let mut next = model.clone();
        estimate_law(&mut next.start, &starts);
        for (law, counts) in next.transitions.iter_mut().flatten().zip(pass.counts().concat()) {
            estimate_law(law, &counts);
        }
        pass.densities.maximise(&mut next, &self.floors);
        Ok((log_likelihood, next))
    }

    fn at_variance_floor(&self, model: &Hmm) -> bool {
        let mut floors = &self.floors[..];
        model.emissions.iter().any(|emission| {
            let own = floors.split_off(..emission.family().columns()).unwrap_or_default();
            let floored = |sigma: f64, floor: f64| sigma * sigma <= floor * 1.001;
            match emission {
                Emission::Gaussian { covariances, .. } => covariances.iter().any(|matrix| {
                    let lower = cholesky_with_floor(from_rows(matrix), own);
                    (0..own.len()).any(|i| floored(lower[(i, i)], own[i]))
                }),
                Emission::Reward { sigma, .. } => floored(*sigma, own[0]),
                _ => false,
            }
        })
    }
}

/// One start on its way.
struct Run {
    /// The model whose log-likelihood is the last in `history`.
    model: Hmm,
    next: Hmm,
    history: Vec<f64>,
    converged: bool,
    /// The wall time of each pass.
    seconds: Vec<f64>,
}

impl Run {
    fn new(model: Hmm) -> Self {
        Self { next: model.clone(), model, history: Vec::new(), converged: false, seconds: vec![] }
    }

    fn log_likelihood(&self) -> f64 {
        self.history.last().copied().unwrap_or(f64::NEG_INFINITY)
    }

    /// Continues until it has converged or has made `passes` in all.
    fn iterate(&mut self, problem: &Problem, passes: usize, space: &mut Workspace) -> Result<()> {
        let least_gain = problem.config.tolerance * problem.summary.steps() as f64;
        while !self.converged && self.history.len() < passes {
            let started = Instant::now();
            let (log_likelihood, next) = problem.improve(&self.next, space)?;
            self.seconds.push(started.elapsed().as_secs_f64());
            self.converged = (log_likelihood - self.log_likelihood()).abs() < least_gain;
            self.history.push(log_likelihood);
            self.model = std::mem::replace(&mut self.next, next);
        }
        Ok(())
    }

    fn into_fit(mut self, problem: &Problem) -> Fit {
        self.seconds.sort_by(f64::total_cmp);
        let (log_likelihood, steps) = (self.log_likelihood(), problem.summary.steps());
        Fit {
            states: self.model.states(),
            log_likelihood,
            bic: self.model.free_parameters() as f64 * (steps as f64).ln() - 2.0 * log_likelihood,
            steps,
            iterations: self.history.len(),
            converged: self.converged,
            at_variance_floor: problem.at_variance_floor(&self.model),
            seconds_per_iteration: self.seconds[self.seconds.len() / 2],
            history: self.history,
            model: self.model,
        }
    }
}

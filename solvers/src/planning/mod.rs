//! Solvers for tabular POMDPs. Each gives a policy, and proven bounds on the optimal value.
//!
//! ```
//! use std::ops::ControlFlow;
//!
//! use halflight_envs::EnvConfig;
//! use halflight_solvers::planning::{SolveConfig, solve};
//!
//! let tiger = EnvConfig::new("tiger").build(1, 0)?.spec().model.clone().unwrap();
//! let solution = solve(&tiger, &SolveConfig::default(), |_| ControlFlow::Continue(()))?;
//! assert!(solution.lower > 19.37 && solution.upper < 19.38);
//! let policy = solution.plan.policy(&tiger)?;
//! # Ok::<(), halflight_envs::Error>(())
//! ```

mod belief;
mod budget;
mod chain;
mod config;
mod filter;
mod horizon;
mod pbvi;
mod plan;
mod policy;
mod policy_iteration;
mod pomcp;
mod problem;
mod relaxation;
mod search;

use std::{ops::ControlFlow, sync::Arc};

use budget::Budget;
pub use budget::{Progress, Stop};
pub use config::{SolveConfig, Solver};
pub use filter::BeliefFilter;
use halflight_envs::{Result, model::Pomdp};
#[doc(hidden)]
pub use pbvi::Pbvi;
pub use pbvi::{PbviConfig, PbviMode, Region};
pub use plan::Plan;
use plan::{Rule, VectorSet};
pub use policy::PlannedPolicy;
use pomcp::Pomcp;
pub use pomcp::{PomcpConfig, Rollout};
use problem::Problem;
use relaxation::ActionValues;
use serde::{Deserialize, Serialize};

/// The result of [`solve`]. Its bounds hold however the solve ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// The optimal value at the start is at least this.
    pub lower: f64,
    /// The optimal value at the start is at most this.
    pub upper: f64,
    /// The value of the best policy that repeats one action, or less if a limit came first.
    pub blind: f64,
    /// Time taken.
    pub seconds: f64,
    /// Backups of a belief.
    pub backups: u64,
    /// Why the solve ended.
    pub stop: Stop,
    /// The policy that was found.
    pub plan: Plan,
}

/// Solves `model`. `progress` is called about ten times a second, and can end the solve early.
pub fn solve(
    model: &Arc<Pomdp>,
    config: &SolveConfig,
    mut progress: impl FnMut(&Progress) -> ControlFlow<()>,
) -> Result<Solution> {
    config.validate()?;
    run(model, config, Budget::new(config, Some(&mut progress)))
}

/// The lines that an agent's discounted return is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[doc(hidden)]
pub struct ReferenceBounds {
    /// The optimal value is at least this.
    pub lower: f64,
    /// The optimal value is at most this.
    pub upper: f64,
    /// The value of the best policy that repeats one action.
    pub blind: f64,
}

/// Bounds from a short search, of at most about a second and far less on a small model.
///
/// Its limit is a count of work, so the result depends only on the model, and
/// [`Pomdp::content_hash`] can be its key in a cache. A discount of 1 is an error.
#[doc(hidden)]
pub fn reference_bounds(model: &Arc<Pomdp>) -> Result<ReferenceBounds> {
    let config = SolveConfig::default();
    let mut budget = Budget::new(&config, None);
    let rows = (model.states() * model.actions()) as u64;
    budget.limit_work((150_000_000 + 500_000 * rows).min(400_000_000));
    let Solution { lower, upper, blind, .. } = run(model, &config, budget)?;
    Ok(ReferenceBounds { lower, upper, blind })
}

/// What a solve finds, besides the bounds that it leaves in its budget.
struct Outcome {
    rule: Rule,
    blind: f64,
    stop: Stop,
}

fn run(model: &Arc<Pomdp>, config: &SolveConfig, mut budget: Budget) -> Result<Solution> {
    let (problem, budget) = (&Problem::new(model, config.horizon)?, &mut budget);
    budget.narrow(problem.floor, problem.ceiling);
    // The relaxations hold two tables of values, and sweep between two more.
    let Outcome { rule, blind, stop } =
        match (budget.hold(4 * problem.table_bytes()), config.horizon) {
            (Ok(()), None) => endless(problem, config, budget),
            (Ok(()), Some(steps)) => horizon::solve(problem, steps, config, budget),
            (Err(stop), _) => {
                let rule = Rule::Vectors(vec![VectorSet::floor(problem)]);
                Outcome { rule, blind: problem.floor, stop }
            }
        };
    let Progress { lower, upper, backups, .. } = budget.progress;
    Ok(Solution {
        lower,
        // Bounds that have met can cross by a rounding error.
        upper: upper.max(lower),
        blind,
        seconds: budget.seconds(),
        backups,
        stop: if upper - lower <= config.target_precision() { Stop::Precision } else { stop },
        plan: Plan::new(problem, rule),
    })
}

/// Solves a `problem` that has no horizon.
fn endless(problem: &Problem, config: &SolveConfig, budget: &mut Budget) -> Outcome {
    let blind = budget.phase(0.4, |budget| relaxation::blind(problem, budget));
    let (blind_action, blind_value) = blind.best(&problem.model.start().iter().collect());
    budget.narrow(blind.start_value(problem), problem.ceiling);
    // Loosely converged vectors would give the other solvers' policies the wrong ties.
    let improves = config.solver.improves_bounds();
    let (share, tolerance) =
        if improves { (0.7, 0.1 * config.target_precision()) } else { (1.0, 1e-9) };
    // Policy iteration gives the search an upper bound that needs no relaxation.
    let share =
        if config.solver == Solver::Search && problem.has_high_discount() { 0.3 } else { share };
    let upper = budget.phase(share, |budget| {
        let mut upper = relaxation::qmdp(problem, &blind, tolerance, budget);
        budget.narrow(problem.floor, upper.start_value(problem));
        if config.solver != Solver::Qmdp {
            relaxation::inform(problem, &mut upper, tolerance, budget);
        }
        upper
    });
    budget.narrow(problem.floor, upper.start_value(problem));

    let relaxed = budget.cut.unwrap_or(Stop::Converged);
    let (rule, stop) = match config.solver {
        _ if improves => improve(problem, &blind, upper, config, budget),
        Solver::Pomcp => {
            let leaves = blind.vector(blind_action).collect();
            (Rule::Pomcp(Pomcp::new(&config.pomcp, leaves, &upper)), relaxed)
        }
        _ => (Rule::Vectors(vec![VectorSet::one_per_action(&upper)]), relaxed),
    };
    Outcome { rule, blind: blind_value, stop }
}

/// Narrows the bounds from `blind` and `upper`, with the search or with PBVI.
fn improve(
    problem: &Problem,
    blind: &ActionValues,
    upper: ActionValues,
    config: &SolveConfig,
    budget: &mut Budget,
) -> (Rule, Stop) {
    let precision = config.target_precision();
    // Those two tables, and the plan's copy of one.
    budget.reserve(3 * problem.table_bytes());
    let (sets, stop) = if config.solver == Solver::Pbvi {
        let first = VectorSet::one_per_action(blind);
        let (set, stop) = pbvi::run(problem, &config.pbvi, precision, budget);
        (vec![first, set], stop)
    } else {
        search::run(problem, blind, upper, precision, config.threads, budget)
    };
    (Rule::Vectors(sets), stop)
}

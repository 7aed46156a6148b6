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
mod config;
mod filter;
mod pbvi;
mod plan;
mod policy;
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
use serde::{Deserialize, Serialize};

/// How close the bounds of [`Solver::Exact`] come.
const EXACT_PRECISION: f64 = 1e-9;

/// The result of [`solve`]. Its bounds hold however the solve ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// The optimal value at the start is at least this.
    pub lower: f64,
    /// The optimal value at the start is at most this.
    pub upper: f64,
    /// The value of the best policy that repeats one action, or less if time ran out before that.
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

fn run(model: &Arc<Pomdp>, config: &SolveConfig, mut budget: Budget) -> Result<Solution> {
    let problem = &Problem::new(model, config.horizon)?;
    let budget = &mut budget;
    let exact = config.solver == Solver::Exact;
    let precision = if exact { config.precision.min(EXACT_PRECISION) } else { config.precision };
    budget.narrow(problem.floor, problem.ceiling);

    let blind = budget.phase(0.4, |budget| relaxation::blind(problem, budget));
    let (blind_action, blind_value) = blind.best(&model.start().iter().collect());
    budget.narrow(blind.start_value(problem), problem.ceiling);
    // Loosely converged vectors would give these solvers' policies the wrong ties.
    let is_final = matches!(config.solver, Solver::Qmdp | Solver::Fib | Solver::Pomcp);
    let (share, tolerance) = if is_final { (1.0, 1e-9) } else { (0.7, 0.1 * precision) };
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
        Solver::Search | Solver::Exact => {
            let (sets, stop) =
                search::run(problem, &blind, upper, precision, config.threads, budget);
            (Rule::Vectors(sets), stop)
        }
        Solver::Pbvi => {
            let (set, stop) = pbvi::run(problem, &config.pbvi, precision, budget);
            (Rule::Vectors(vec![VectorSet::one_per_action(&blind), set]), stop)
        }
        Solver::Qmdp | Solver::Fib => {
            (Rule::Vectors(vec![VectorSet::one_per_action(&upper)]), relaxed)
        }
        Solver::Pomcp => (
            Rule::Pomcp(Pomcp::new(&config.pomcp, blind.vector(blind_action).collect(), &upper)),
            relaxed,
        ),
    };
    let Progress { lower, upper, backups, .. } = budget.progress;
    Ok(Solution {
        lower,
        // Bounds that have met can cross by a rounding error.
        upper: upper.max(lower),
        blind: blind_value,
        seconds: budget.seconds(),
        backups,
        stop: if upper - lower <= precision { Stop::Precision } else { stop },
        plan: Plan::new(model, problem, rule),
    })
}

//! Solving for a finite number of steps.
//!
//! The relaxations run backward in time, which takes memory for only one step. A plan with vectors
//! for every step needs the model unrolled in time, and is made only if that fits the limits.

use halflight_envs::model::Pomdp;

use super::{
    Outcome, Rollout, SolveConfig, Solver,
    budget::{Budget, Limited, Stop},
    endless, improve,
    plan::{Rule, VectorSet},
    pomcp::Pomcp,
    problem::{Problem, discounted_steps},
    relaxation::{ActionValues, Informer, greatest, look_ahead},
};

/// How closely the values of the first step are found.
const TOLERANCE: f64 = 1e-11;
/// What follows the horizon is ignored if it can change the value by only this part of the precision.
const NEGLIGIBLE: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
enum Relaxation {
    Blind,
    Qmdp,
    Fib,
}

impl Relaxation {
    /// One step of backward induction, from `old` values to `new` ones, both `[state, action]`.
    fn sweep(self, model: &Pomdp, old: &[f64], new: &mut [f64], budget: &mut Budget) -> Limited {
        let actions = model.actions();
        let mut values = match self {
            Self::Fib => return Informer::new(model).sweep(old, new, budget),
            Self::Qmdp => old.chunks(actions).map(greatest).collect(),
            Self::Blind => Vec::new(),
        };
        (0..actions).try_for_each(|action| {
            if self == Self::Blind {
                values.clear();
                values.extend(old[action..].iter().step_by(actions));
            }
            look_ahead(model, action, &values, budget, |at, value| {
                new[at * actions + action] = value
            })
        })
    }

    /// Bounds on the first step's values. Each sweep changes a value by no less and no more than
    /// the one before did, discounted, and that covers the sweeps that are left out.
    fn first_step(self, model: &Pomdp, horizon: usize, budget: &mut Budget) -> ActionValues {
        let (actions, discount) = (model.actions(), model.discount());
        let mut values = vec![0.0; model.states() * actions];
        let mut new = values.clone();
        // Blind values mix no actions, so each action has a range of changes of its own.
        let mut changes = vec![model.reward_range(); if self == Self::Blind { actions } else { 1 }];
        let mut left = horizon;
        let is_open = |changes: &[(f64, f64)], left| {
            changes
                .iter()
                .any(|(low, high)| (high - low) * discounted_steps(discount, left) > TOLERANCE)
        };
        while is_open(&changes, left) && self.sweep(model, &values, &mut new, budget).is_ok() {
            changes.fill((f64::INFINITY, f64::NEG_INFINITY));
            for (at, (new, old)) in (0..changes.len()).cycle().zip(new.iter().zip(&values)) {
                let ((low, high), change) = (changes[at], discount * (new - old));
                changes[at] = (low.min(change), high.max(change));
            }
            std::mem::swap(&mut values, &mut new);
            left -= 1;
        }
        let steps = discounted_steps(discount, left);
        for (value, (low, high)) in values.iter_mut().zip(changes.iter().cycle()) {
            *value += steps * if self == Self::Blind { low } else { high };
        }
        ActionValues { actions, values }
    }

    /// The values in each state of the unrolled model.
    fn every_step(
        self,
        model: &Pomdp,
        horizon: usize,
        budget: &mut Budget,
    ) -> Limited<ActionValues> {
        let (actions, width) = (model.actions(), model.states() * model.actions());
        // It grows from the last step, because clearing all of it at once could outlast the timeout.
        let mut values = Vec::with_capacity((horizon + 1) * width);
        for done in 0..horizon {
            values.resize((done + 2) * width, 0.0);
            let (old, new) = values[done * width..].split_at_mut(width);
            self.sweep(model, old, new, budget)?;
        }
        values.reverse();
        values.chunks_mut(width).for_each(<[f64]>::reverse);
        values.truncate(horizon * width + actions);
        Ok(ActionValues { actions, values })
    }
}

pub(super) fn solve(
    problem: &Problem,
    horizon: usize,
    config: &SolveConfig,
    budget: &mut Budget,
) -> Outcome {
    let model = &*problem.model;
    let blind = budget.phase(0.4, |budget| Relaxation::Blind.first_step(model, horizon, budget));
    let (action, value) = blind.best(&model.start().iter().collect());
    if !config.solver.improves_bounds() {
        budget.narrow(blind.start_value(problem), problem.ceiling);
        let (rule, stop) = relaxed(problem, horizon, config, (&blind, action), budget);
        return Outcome { rule, blind: value, stop };
    }
    budget.narrow(value, problem.ceiling);
    let repeating = Rule::Vectors(vec![VectorSet::single(action, blind.vector(action))]);
    drop(blind);
    let (rule, stop) = planned(problem, horizon, config, budget);
    // A plan for no end may earn less than it seems to, once the horizon cuts it short.
    let rule = rule.filter(|_| budget.progress.lower > value).unwrap_or(repeating);
    Outcome { rule, blind: value, stop }
}

/// Lowers the upper bound by `relaxation`, and returns the first step's values.
fn bound_above(
    problem: &Problem,
    horizon: usize,
    relaxation: Relaxation,
    budget: &mut Budget,
) -> ActionValues {
    let upper = budget.phase(0.4, |budget| relaxation.first_step(&problem.model, horizon, budget));
    budget.narrow(problem.floor, upper.start_value(problem));
    upper
}

/// The policy of a solver that needs only a relaxation. Where the values of every step do not fit
/// the limits, it uses those of the first step throughout.
fn relaxed(
    problem: &Problem,
    horizon: usize,
    config: &SolveConfig,
    (blind, action): (&ActionValues, usize),
    budget: &mut Budget,
) -> (Rule, Stop) {
    let model = &*problem.model;
    let (mut kind, mut upper) =
        (Relaxation::Qmdp, bound_above(problem, horizon, Relaxation::Qmdp, budget));
    if config.solver != Solver::Qmdp {
        let informed = bound_above(problem, horizon, Relaxation::Fib, budget);
        upper.values.iter_mut().zip(informed.values).for_each(|(own, other)| *own = own.min(other));
        kind = Relaxation::Fib;
    }
    if config.solver == Solver::Pomcp && config.pomcp.rollout != Rollout::Informed {
        kind = Relaxation::Blind;
    }
    // The values, the plan's copy of them and its list of states; then time is left to copy.
    let bytes = (2 * problem.table_bytes() + 4 * model.states()).saturating_mul(horizon + 2);
    let every_step = budget
        .hold(bytes)
        .and_then(|()| budget.phase(0.35, |budget| kind.every_step(model, horizon, budget)));
    let (blind, upper) = every_step.as_ref().map_or((blind, &upper), |values| (values, values));
    let rule = match config.solver {
        Solver::Pomcp => {
            Rule::Pomcp(Pomcp::new(&config.pomcp, blind.vector(action).collect(), upper))
        }
        _ => Rule::Vectors(vec![VectorSet::one_per_action(upper)]),
    };
    (rule, every_step.err().or(budget.cut).unwrap_or(Stop::Converged))
}

/// The policy of a solver that improves the bounds, if the limits allow one.
fn planned(
    problem: &Problem,
    horizon: usize,
    config: &SolveConfig,
    budget: &mut Budget,
) -> (Option<Rule>, Stop) {
    // The value within the horizon is that of all steps, less what follows the horizon.
    let weight = problem.model.discount().powi(horizon as i32);
    let without_end =
        problem.without_end().map(|it| ((-weight * it.ceiling, -weight * it.floor), it));
    let doubt = without_end.as_ref().map_or(f64::INFINITY, |((low, high), _)| high - low);
    let is_far = doubt <= NEGLIGIBLE * config.target_precision();
    if !is_far {
        bound_above(problem, horizon, Relaxation::Qmdp, budget);
        match unrolled(problem, horizon, config, budget) {
            Ok((rule, stop)) => return (Some(rule), stop),
            Err(Stop::Memory) => _ = bound_above(problem, horizon, Relaxation::Fib, budget),
            Err(stop) => return (None, stop),
        }
    }
    let Some((offsets, without_end)) = without_end.filter(|_| doubt < budget.gap()) else {
        return (None, Stop::Memory);
    };
    budget.offsets = offsets;
    let Outcome { rule, stop, .. } = endless(&without_end, config, budget);
    (Some(rule), if is_far || stop != Stop::Converged { stop } else { Stop::Memory })
}

fn unrolled(
    problem: &Problem,
    horizon: usize,
    config: &SolveConfig,
    budget: &mut Budget,
) -> Limited<(Rule, Stop)> {
    let model = &*problem.model;
    let [tables, copies] =
        [problem.table_bytes(), problem.model_bytes()].map(|bytes| bytes.saturating_mul(horizon));
    // The model's tables are copied as they grow, and the solver needs room beside them.
    budget.hold(copies.saturating_add(tables).saturating_mul(3))?;
    let unrolled = problem.unrolled(horizon, budget)?;
    let blind = Relaxation::Blind.every_step(model, horizon, budget)?;
    let upper = Relaxation::Fib.every_step(model, horizon, budget)?;
    budget.narrow(blind.start_value(problem), upper.start_value(problem));
    budget.reserve(2 * copies);
    Ok(improve(&unrolled, &blind, upper, config, budget))
}

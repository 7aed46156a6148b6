//! Choosing `steps` for `minutes`, from a short trial run.

use std::time::Instant;

use halflight_envs::{Error, Result};
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

use super::state::RunState;
use crate::{
    agent::{Phase, settings::MAX_STEPS},
    config::{Config, Registry, RunPlan},
    evaluate::Evaluator,
};

/// The seconds for which the trial warms up, and for which it is then timed.
const WARM_UP: f64 = 0.3;
const TIMED: f64 = 1.2;
/// The share of the time that is planned for. Steps can grow slower as a policy improves.
const PLANNED_SHARE: f64 = 0.93;
/// The share of the time that the trial may spend on phases without steps.
const PREPARING_SHARE: f64 = 0.2;

/// Processor time, Python's included, or the time on the clock where several cores make that less.
struct Stopwatch(Instant, f64);

impl Stopwatch {
    fn start() -> Self {
        Self(Instant::now(), processor_seconds())
    }

    fn seconds(&self) -> f64 {
        let (clock, processor) = (self.0.elapsed().as_secs_f64(), processor_seconds() - self.1);
        if processor > 0.0 { processor.min(clock) } else { clock }
    }

    /// Whether `seconds` have passed. Reading the processor time is slow, so `due` holds the time on
    /// the clock before which they cannot have.
    fn has_passed(&self, seconds: f64, due: &mut f64) -> bool {
        let clock = self.0.elapsed().as_secs_f64();
        if clock < *due {
            return false;
        }
        let left = seconds - self.seconds();
        *due = clock + left.max(0.05);
        left <= 0.0
    }
}

/// Of this process and its children.
fn processor_seconds() -> f64 {
    let (mut system, own) = (System::new(), sysinfo::get_current_pid().ok());
    let wanted = ProcessRefreshKind::nothing().with_cpu().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::All, true, wanted);
    let ours = system.processes().values().filter(|of| Some(of.pid()) == own || of.parent() == own);
    ours.map(|of| of.accumulated_cpu_time() as f64 / 1e3).sum()
}

/// What a run costs, in seconds.
struct Costs {
    preparing: f64,
    step: f64,
    evaluation: f64,
}

/// Gives `plan` the `steps` that fit its `minutes`, and returns a notice that says so.
pub(super) fn settle(
    plan: &mut RunPlan,
    registry: &Registry,
    config: &Config,
) -> Result<Option<String>> {
    let Some(minutes) = plan.minutes else { return Ok(None) };
    let (spent, given) = (Stopwatch::start(), plan.clone());
    let fitting = |costs: &Costs, plan: &mut RunPlan| {
        let left = 60.0 * minutes * PLANNED_SHARE - spent.seconds() - costs.preparing;
        // The number of evaluations depends on the steps, unless they are given an interval.
        for _ in 0..8 {
            let evaluations =
                plan.steps.checked_div(plan.eval.every).map_or(0.0, |count| count as f64 + 1.0);
            let each = costs.step + evaluations * costs.evaluation / plan.steps as f64;
            plan.set_steps(((left / each) as u64).clamp(1, MAX_STEPS));
        }
    };
    let costs = trial(plan, registry, config, minutes)?;
    fitting(&costs, plan);
    // Defaults may depend on the budget, and other settings have other costs.
    let mut suited = given;
    suited.set_steps(plan.steps);
    suited.start(registry, config)?;
    if suited.agent != plan.agent {
        *plan = suited;
        fitting(&trial(plan, registry, config, minutes)?, plan);
    }
    Ok(Some(format!(
        "{minutes} minutes are about {} steps here, which the run's config.toml records",
        plan.steps
    )))
}

fn trial(plan: &mut RunPlan, registry: &Registry, config: &Config, minutes: f64) -> Result<Costs> {
    let mut state = RunState::new(plan.start(registry, config)?);
    halflight_kernels::set_threads(plan.threads);
    let scale = (minutes * 4.0).min(1.0);
    plan.precision.during(|| {
        let (watch, mut due) = (Stopwatch::start(), 0.0);
        while let Phase::Prepare { name, .. } = state.phase() {
            if watch.has_passed(60.0 * minutes * PREPARING_SHARE, &mut due) {
                let cause = format!("the `{name}` phase, which takes no steps, needs over a fifth of that time; give more, or give `steps`");
                return Err(config.locate(Error::setting("minutes", cause), ""));
            }
            state.prepare()?;
        }
        let preparing = watch.seconds();
        if state.phase() == Phase::Done {
            return Err(config.locate(Error::setting("minutes", "this agent takes no steps"), ""));
        }
        time_steps(&mut state, scale * WARM_UP)?;
        let step = time_steps(&mut state, scale * TIMED)?;
        let mut evaluation = 0.0;
        if plan.eval.every > 0 {
            let (envs, agent) = (Evaluator::envs(registry, plan, None)?, state.agent.as_ref());
            let (mut evaluator, watch) = (Evaluator::new(envs, plan, agent, 0)?, Stopwatch::start());
            evaluator.score(agent.policy(), plan.eval.choice(), |_, _| Ok(()))?;
            evaluation = watch.seconds();
        }
        Ok(Costs { preparing, step, evaluation })
    })
}

/// The seconds of one step, over at least `seconds`. It ends on an update, so that it times whole
/// rounds of acting and learning, unless none comes in ten times as long.
fn time_steps(state: &mut RunState, seconds: f64) -> Result<f64> {
    let (watch, first, mut due, mut overdue) =
        (Stopwatch::start(), state.tally.steps, seconds, 10.0 * seconds);
    loop {
        let losses = state.tally.metrics.losses();
        state.step()?;
        let updated = state.tally.metrics.losses() > losses;
        if updated && watch.has_passed(seconds, &mut due)
            || watch.has_passed(10.0 * seconds, &mut overdue)
            || state.phase() == Phase::Done
        {
            return Ok(watch.seconds() / (state.tally.steps - first) as f64);
        }
    }
}

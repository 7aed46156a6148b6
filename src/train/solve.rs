//! Solving a task's model, and saving the policy as a run.

use std::{
    io::{self, Write},
    ops::ControlFlow,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use halflight_envs::{EnvConfig, Error, Result, model::Pomdp};
use halflight_solvers::planning::{self, Progress, Solution, SolveConfig, Stop};
use serde::Serialize;

use super::{TrainOptions, state::RunState, trainer::Trainer};
use crate::{
    agent::settings::{MAX_STEPS, from_table, to_table},
    checkpoint::{RunFolder, is_occupied},
    config::{Config, Registry, RunPlan, split_task},
    methods::{SOLVER, Solver},
};

const ALPHA: &str = "policy.alpha";
/// The most numbers in an `.alpha` file, which then has about 400 MB.
const MAX_ALPHA_NUMBERS: usize = 20_000_000;

/// Where a solve goes, and who watches it.
#[non_exhaustive]
pub struct SolveOptions<'a> {
    /// A new run folder for the policy.
    pub out: Option<PathBuf>,
    /// Set this from anywhere to end the solve with the bounds and policy that it has.
    pub stop: Arc<AtomicBool>,
    /// Told of the bounds about ten times a second.
    pub observer: Box<dyn FnMut(&Progress) + 'a>,
}

impl Default for SolveOptions<'_> {
    fn default() -> Self {
        Self { out: None, stop: Arc::default(), observer: Box::new(|_| ()) }
    }
}

/// The outcome of [`solve`]. The bounds hold however it ended.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SolveReport {
    /// The optimal value at the start is at least this.
    pub lower: f64,
    /// It is at most this.
    pub upper: f64,
    /// The value of the best policy that repeats one action.
    pub blind_value: f64,
    /// The time of the solve, without reading the model and saving.
    pub seconds: f64,
    /// Backups of a belief.
    pub backups: u64,
    /// The α-vectors of the policy.
    pub vectors: usize,
    /// Why the solve ended.
    pub stop: Stop,
    /// The run folder, if one was written.
    pub run: Option<String>,
    /// What the user should know.
    pub notices: Vec<String>,
}

/// Solves the task in the `[env]` table of `config`, whose other keys are those of a [`SolveConfig`].
pub fn solve(registry: &Registry, config: &Config, options: SolveOptions) -> Result<SolveReport> {
    let SolveOptions { out, stop, mut observer } = options;
    let (mut task, settings) = split_task(config)?;
    let settings: SolveConfig = from_table("", settings).map_err(Error::into_input)?;
    settings.validate()?;
    let horizon = settings.horizon.map(|steps| u32::try_from(steps).unwrap_or(u32::MAX));
    task.time_limit = task.time_limit.or(horizon);
    let spec = registry.spec(&task)?;
    let model = spec.require_model("solving").map_err(|error| error.at(&task.id))?;
    if model.discount() >= 1.0 && horizon.is_none() {
        return Err(Error::input(format!(
            "{}: the discount is 1, so the value may be infinite; pass `--horizon N`, or a \
             `--discount` below 1",
            task.id
        )));
    }
    let mut agent = Solver::new(settings.clone(), &spec).map_err(Error::into_input)?;
    let folder = out.as_deref().map(claim).transpose()?;

    let solution = planning::solve(model, &settings, |progress| {
        observer(progress);
        if stop.load(Ordering::Relaxed) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    })?;
    let mut report = SolveReport {
        lower: solution.lower,
        upper: solution.upper,
        blind_value: solution.blind,
        seconds: solution.seconds,
        backups: solution.backups,
        vectors: solution.plan.vector_count(),
        stop: solution.stop,
        run: out.map(|out| out.display().to_string()),
        notices: spec.notices.clone(),
    };
    let Some(folder) = folder else { return Ok(report) };

    let path = folder.path.clone();
    let run = run_config(&task, settings, &solution)?;
    let mut plan = RunPlan::new(registry, &run)?;
    let mut start = plan.start(registry, &run)?;
    report.notices.extend(write_alpha(&path.join(ALPHA), &solution, model)?);
    agent.adopt(solution)?;
    start.agent = Box::new(agent);
    Trainer::new(registry, plan, RunState::new(start), folder)?
        .run(&mut TrainOptions::new(path))?;
    Ok(report)
}

/// Locks `out` before the solve, so that no time is spent on a policy that cannot be saved.
fn claim(out: &Path) -> Result<RunFolder> {
    let refuse_overwriting = || match is_occupied(out) || out.join(ALPHA).exists() {
        true => Err(Error::input(format!(
            "{} holds a run, or files that one would overwrite; choose another `--out`",
            out.display()
        ))),
        false => Ok(()),
    };
    refuse_overwriting()?;
    RunFolder::lock(out).and_then(|folder| refuse_overwriting().map(|()| folder))
}

/// The config that repeats a solve. Where a clock ended it, its count of backups takes that place.
fn run_config(task: &EnvConfig, mut settings: SolveConfig, solution: &Solution) -> Result<Config> {
    settings.timeout = None;
    settings.backups = match solution.stop {
        Stop::Timeout | Stop::Interrupted => Some(solution.backups),
        _ => settings.backups.or(Some(MAX_STEPS)),
    };
    let mut config = Config::default();
    config.set_value("env", to_table(task)?)?;
    let mut agent = to_table(&settings)?;
    agent.remove("threads");
    config.set_value("agent", agent)?;
    config.set_value("agent.kind", SOLVER.name)?;
    config.set_value("eval.every", 0)?;
    Ok(config)
}

/// Returns a notice if there is no file to write.
fn write_alpha(path: &Path, solution: &Solution, model: &Pomdp) -> Result<Option<String>> {
    let cause = match solution.plan.vector_count().saturating_mul(model.states()) {
        0 => "this solver plans as it acts".into(),
        numbers if numbers > MAX_ALPHA_NUMBERS => format!("it would hold {numbers} numbers"),
        _ => {
            let write =
                |out: &mut dyn Write| solution.plan.write_alpha(out).map_err(io::Error::other);
            return halflight_envs::files::replace(path, write).map(|()| None);
        }
    };
    Ok(Some(format!("there is no {ALPHA}, because {cause}")))
}

//! A search for good settings. Optuna chooses, prunes and stores the trials, and each is a sweep's run.

mod confirm;
mod optuna;
mod space;
mod trials;

use std::{
    ffi::OsString,
    mem,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use halflight_envs::{Error, Result, model::is_model_path};
use serde::Serialize;
use serde_json::json;
use toml::{Table, Value};

use self::{optuna::Optuna, space::Space};
use crate::{
    config::{Config, Registry},
    sweep::{self, Goal, Pool, State, Sweep},
    train::{Checked, check_config},
};

pub(crate) use self::{
    confirm::Candidate,
    trials::{Trial, TrialState},
};

/// A search's runs have seeds from its own seed times this.
const SEEDS_PER_SEARCH: u64 = 10 * sweep::MAX_RUNS as u64;
/// No trial is pruned in this share of its evaluations.
const WARMUP_SHARE: f64 = 1.0 / 3.0;

/// A validated search.
pub(crate) struct Plan {
    /// The untuned config, without a seed.
    config: Config,
    pub(crate) space: Space,
    pub(crate) goal: Goal,
    seed: u64,
    /// The evaluations before a trial may be pruned.
    warmup: u64,
    pub(crate) notices: Vec<String>,
}

/// How to carry out a search. All of this may change when it is repeated.
pub(crate) struct Options<'a> {
    pub(crate) out: &'a Path,
    pub(crate) trials: u64,
    /// No trial starts after this.
    pub(crate) timeout: Option<Duration>,
    pub(crate) sampler: &'a str,
    pub(crate) pruner: &'a str,
    /// The best trials to train again, and the new seeds for each.
    pub(crate) confirm: usize,
    pub(crate) seeds: u64,
    pub(crate) on_ray: bool,
    pub(crate) address: Option<&'a str>,
    pub(crate) jobs: Option<usize>,
    pub(crate) stop: &'a AtomicBool,
    /// Given each line of progress.
    pub(crate) tell: &'a dyn Fn(&str),
}

#[derive(Serialize)]
pub(crate) struct Outcome {
    pub(crate) trials: Vec<Trial>,
    /// The best first. It is empty if the search was stopped.
    pub(crate) candidates: Vec<Candidate>,
    /// The best one's config.
    #[serde(skip)]
    pub(crate) file: Option<PathBuf>,
}

/// `config` with `changes`, whose keys are dotted.
fn changed(config: &Config, changes: &Table) -> Result<Config> {
    let mut config = config.clone();
    changes.iter().try_for_each(|(key, value)| config.set_value(key, value.clone()))?;
    Ok(config)
}

/// `changes` as `KEY=VALUE` words.
pub(crate) fn words(changes: &Table) -> String {
    let word = |(key, value): (&String, &Value)| format!("{key}={value}").replace(", ", ",");
    match changes.is_empty() {
        true => "the untuned config".into(),
        false => changes.iter().map(word).collect::<Vec<_>>().join(" "),
    }
}

impl Plan {
    /// Validates a search of `ranges`, or else of the agent's default space. It writes nothing.
    pub(crate) fn new(
        registry: &Registry,
        mut config: Config,
        ranges: &[String],
        goal: Option<Goal>,
        seed: Option<u64>,
    ) -> Result<Self> {
        sweep::keep_one_length(&mut config);
        let Checked { config: resolved, facts, mut notices, .. } = check_config(registry, &config)?;
        let resolved = resolved.ok_or_else(|| Error::Missing(notices.join("; ")))?;
        let resolved = Config::parse("the config", &resolved)?;
        let count = |key| resolved.get(key).and_then(Value::as_integer).unwrap_or(0) as u64;
        if count("eval.every") == 0 {
            return Err(Error::input(
                "a trial is scored by its evaluations, so it needs a task and an `eval.every` above 0",
            ));
        }
        let space = match ranges {
            [] => Space::default_for(&config, &resolved)?,
            _ => Space::parse(ranges, &resolved)?,
        };
        if space.keys().next().is_none() {
            return Err(Error::input(format!(
                "`{}` has no default keys to search here; name some with `--space KEY=RANGE`",
                resolved.text("agent.kind").unwrap_or_default()
            )));
        }
        for changes in space.extremes().iter().filter(|_| !ranges.is_empty()) {
            let checked = check_config(registry, &changed(&config, changes)?);
            checked.map_err(|error| error.at(format_args!("with {}", words(changes))))?;
        }
        let has_discount = facts.iter().any(|(name, _)| *name == "discount");
        let goal =
            goal.or(Goal::of_config(&resolved.table)).unwrap_or(Goal::of_return(has_discount));
        for key in space.keys() {
            let changes_task = key.starts_with("env.args") || key == "env.time_limit";
            let changes_metric =
                key.ends_with(".discount") && goal.metric.contains("discounted") && !has_discount;
            notices.extend((changes_task || changes_metric).then(|| {
                format!(
                    "`{key}` may change what `{}` measures, and so favour some trials",
                    goal.metric
                )
            }));
        }
        // `best.toml` is in another folder, from which these paths would not lead to the files.
        for key in ["env.id", "data.path", "init"] {
            let path = config.text(key).filter(|path| key != "env.id" || is_model_path(path));
            if let Some(Ok(path)) = path.map(std::path::absolute) {
                config.set_value(key, path.to_string_lossy().as_ref())?;
            }
        }
        // A default length may follow the settings that are searched.
        if config.get("steps").or(config.get("minutes")).is_none() {
            config.set_value("steps", count("steps") as i64)?;
        }
        config.table.remove("seed");
        let seed = seed.unwrap_or(count("seed")) % (1 << 32);
        let warmup = (WARMUP_SHARE * (count("steps") / count("eval.every")) as f64) as u64;
        Ok(Self { config, space, goal, seed, warmup, notices })
    }

    /// Carries out the search, or what is missing of it. `program` starts halflight.
    pub(crate) fn run(&self, options: &Options, program: Vec<OsString>) -> Result<Outcome> {
        let mut optuna = Optuna::start()?;
        let sweep = Sweep::open(options.out, Vec::new(), program)?;
        let search = json!({
            "config": self.config.to_toml(), "space": self.space.ranges().join("\n"), "seed": self.seed,
        });
        let order = json!({
            "folder": options.out.to_string_lossy(), "search": search, "goal": self.goal,
            "space": self.space.distributions(), "first": self.space.own_point(),
            "sampler": options.sampler, "pruner": options.pruner, "warmup": self.warmup,
        });
        optuna.call::<()>("open", order).map_err(|error| match error {
            Error::Input(_) => error.at(format_args!("cannot tune in {}", options.out.display())),
            _ => error,
        })?;
        let pool = match options.on_ray {
            true => Pool::ray(&sweep, options.address, options.jobs, options.stop)?,
            false => Pool::local(),
        };
        let limit = options.jobs.unwrap_or(pool.cores() / sweep::threads(&self.config)).max(1);
        let mut search = Search { plan: self, options, pool, sweep, optuna, limit };
        search.run_trials()?;
        let trials = search.trials()?;
        let candidates = search.confirm(&trials)?;
        let file = candidates.first().map(|best| search.write_best(best)).transpose()?;
        Ok(Outcome { trials, candidates, file })
    }
}

/// A search in progress.
struct Search<'a> {
    plan: &'a Plan,
    options: &'a Options<'a>,
    /// This comes before the sweep, so that its runs have saved when the folder's lock is freed.
    pool: Pool,
    sweep: Sweep,
    optuna: Optuna,
    /// The most runs at a time.
    limit: usize,
}

impl Search<'_> {
    fn is_stopped(&self) -> bool {
        self.options.stop.load(Ordering::Relaxed)
    }

    /// The seed of the search's run with this `number`.
    fn seed(&self, number: u64) -> u64 {
        self.plan.seed * SEEDS_PER_SEARCH + number
    }

    /// Starts or resumes a run, unless it is finished. Returns its job.
    fn start(&mut self, name: String, changes: &Table, seed: u64) -> Result<usize> {
        let mut config = changed(&self.plan.config, changes)?;
        config.set_value("seed", seed as i64)?;
        config.set_value("threads", sweep::threads(&config) as i64)?;
        let job = self.sweep.add(name, &config)?;
        for notice in mem::take(&mut self.sweep.notices) {
            (self.options.tell)(&format!("note: {notice}"));
        }
        if self.sweep.jobs[job].state == State::Waiting {
            self.pool.start(&self.sweep, job)?;
        }
        Ok(job)
    }

    /// Waits a moment for a run to end, and records that.
    fn wait(&mut self) -> Result<()> {
        match self.pool.ended() {
            // Ctrl-C reaches the runs too, and has not failed them.
            _ if self.is_stopped() => Ok(()),
            ended => ended?.map_or(Ok(()), |(job, cause)| self.sweep.record_end(job, cause)),
        }
    }
}

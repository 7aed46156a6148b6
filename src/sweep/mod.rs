//! Many runs, each its own process and an ordinary run folder.
//!
//! A sweep's folder holds the runs, and in `jobs/` three files for each: `NAME.toml` is its config,
//! `NAME.log` what it printed, and `NAME.done` a copy of the config once that has run to its end.
//! Every back end runs `train NAME.toml --resume`, so repeating a sweep is always safe.

mod best;
mod earlier;
mod local;
mod memory;
mod pool;
mod ray;
mod slurm;
mod variants;

use std::{
    ffi::OsString,
    fs::{self, File, TryLockError},
    path::{Path, PathBuf},
    process::Child,
};

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::{
    config::{Config, Registry},
    train::check_config,
};

pub(crate) use self::{
    best::{Best, Goal, Score, evaluations},
    pool::Pool,
    variants::{Dimension, MAX_RUNS, Search, Values, four_digits},
};

const JOBS: &str = "jobs";
/// The file in `jobs/` that holds the version of this layout.
const VERSION_FILE: &str = "version";
const VERSION: &str = "halflight-sweep 1";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum State {
    Waiting,
    Submitted,
    Finished,
    Failed,
}

/// One run of a sweep.
#[derive(Serialize)]
pub(crate) struct Job {
    pub(crate) name: String,
    pub(crate) state: State,
    /// The end of its log, if it failed.
    pub(crate) error: Option<String>,
    /// What was wrong with it, if it had finished and is trained again.
    damage: Option<String>,
    /// What was varied, besides the seed.
    #[serde(skip)]
    label: String,
    #[serde(skip)]
    config: String,
    #[serde(skip)]
    threads: usize,
    /// These two are unknown if this machine lacks something that the run needs.
    #[serde(skip)]
    steps: Option<i64>,
    #[serde(skip)]
    megabytes: Option<u64>,
}

impl Job {
    fn new(name: String, config: &Config) -> Self {
        Self {
            name,
            state: State::Waiting,
            error: None,
            damage: None,
            label: String::new(),
            config: config.to_toml(),
            threads: threads(config),
            steps: None,
            megabytes: None,
        }
    }
}

/// Of `minutes` and `steps`, drops the one that a flag replaced. A job's file cannot say which that is.
pub(crate) fn keep_one_length(config: &mut Config) {
    if config.overrides("minutes") {
        config.unset("steps");
    } else if config.overrides("steps") {
        config.unset("minutes");
    }
}

/// The threads that a run of a sweep computes on.
pub(crate) fn threads(config: &Config) -> usize {
    config.get("threads").and_then(toml::Value::as_integer).unwrap_or(1) as usize
}

pub(crate) struct Sweep {
    folder: PathBuf,
    pub(crate) jobs: Vec<Job>,
    /// What the user has yet to be told.
    pub(crate) notices: Vec<String>,
    /// The words that start halflight.
    program: Vec<OsString>,
    _lock: File,
}

/// What a back end needs while it works.
pub(crate) struct Control<'a> {
    /// The most runs at a time, if the user set it.
    pub(crate) limit: Option<usize>,
    pub(crate) stop: &'a std::sync::atomic::AtomicBool,
    /// Told of each job that ends.
    pub(crate) ended: &'a mut dyn FnMut(&Job),
}

/// Validates every config of `search`, and returns the jobs and any notices. It writes nothing.
pub(crate) fn plan(
    registry: &Registry,
    search: &Search,
    seeds: std::ops::Range<u64>,
) -> Result<(Vec<Job>, Vec<String>)> {
    let mut notices = Vec::new();
    let (mut variants, mut needs) = (search.variants(seeds.end - seeds.start)?, Vec::new());
    for variant in &mut variants {
        // The default follows the machine, and results follow the thread count.
        if variant.config.get("threads").is_none() {
            variant.config.set_value("threads", 1)?;
        }
        keep_one_length(&mut variant.config);
        let checked =
            check_config(registry, &variant.config).map_err(|error| match &variant.label[..] {
                "" => error,
                label => error.at(format_args!("with {label}")),
            })?;
        let resolved = checked.config.unwrap_or_else(|| variant.config.to_toml());
        let resolved = resolved.parse().unwrap_or_default();
        let megabytes = checked.memory.map(|bytes| memory::request(bytes, &resolved));
        // A run with `minutes` chooses its own steps.
        let steps = earlier::steps(&resolved).filter(|_| variant.config.get("minutes").is_none());
        needs.push((steps, megabytes));
        notices.extend(checked.notices);
    }
    notices.sort();
    notices.dedup();
    let mut jobs = Vec::new();
    // Seed by seed, so that a sweep that is cut short has every variant.
    let each = |seed| variants.iter().zip(&needs).map(move |of| (seed, of));
    for (seed, (variant, &(steps, megabytes))) in seeds.flat_map(each) {
        let mut config = variant.config.clone();
        config.set_value("seed", seed as i64)?;
        let label = variant.label.clone();
        jobs.push(Job { label, steps, megabytes, ..Job::new(variant.name(seed), &config) });
    }
    Ok((jobs, notices))
}

impl Sweep {
    /// Takes `folder` for this process, and finds the jobs that an earlier sweep finished.
    pub(crate) fn open(folder: &Path, jobs: Vec<Job>, program: Vec<OsString>) -> Result<Self> {
        let refuse = |cause: &dyn std::fmt::Display| {
            Error::input(format!("cannot make a sweep in {}: {cause}", folder.display()))
        };
        if crate::checkpoint::is_run(folder) {
            return Err(refuse(&"it holds a single run"));
        }
        let folder = std::path::absolute(folder).map_err(|cause| refuse(&cause))?;
        let lock = fs::create_dir_all(folder.join(JOBS))
            .and_then(|()| File::create(folder.join(JOBS).join("sweep.lock")))
            .map_err(|cause| refuse(&cause))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(refuse(&"another sweep is running there"));
        }
        let version = folder.join(JOBS).join(VERSION_FILE);
        match fs::read_to_string(&version).as_deref().map(str::trim) {
            Ok(VERSION) => {}
            Ok(other) => {
                return Err(refuse(&format_args!(
                    "it is `{other}`, and this halflight reads `{VERSION}`; upgrade halflight"
                )));
            }
            Err(_) => write(&version, format!("{VERSION}\n"))?,
        }
        let mut sweep = Self { folder, jobs, notices: Vec::new(), program, _lock: lock };
        sweep.refuse_if_queued()?;
        sweep.take_stock(0)?;
        Ok(sweep)
    }

    /// Adds a job, which an earlier sweep may have begun or finished, and returns its index.
    pub(crate) fn add(&mut self, name: String, config: &Config) -> Result<usize> {
        let index = self.jobs.len();
        self.jobs.push(Job::new(name, config));
        self.take_stock(index).map(|()| index)
    }

    pub(crate) fn run_folder(&self, index: usize) -> PathBuf {
        self.folder.join(&self.jobs[index].name)
    }

    fn file(&self, index: usize, extension: &str) -> PathBuf {
        self.folder.join(JOBS).join(format!("{}.{extension}", self.jobs[index].name))
    }

    fn waiting(&self) -> Vec<usize> {
        (0..self.jobs.len()).filter(|&index| self.jobs[index].state == State::Waiting).collect()
    }

    fn settle(&mut self, index: usize, cause: Option<String>, control: &mut Control) -> Result<()> {
        self.record_end(index, cause).map(|()| (control.ended)(&self.jobs[index]))
    }

    /// Records that a job finished, or failed for a `cause` that its log may explain.
    pub(crate) fn record_end(&mut self, index: usize, cause: Option<String>) -> Result<()> {
        let error = cause.map(|cause| {
            let log = fs::read(self.file(index, "log")).unwrap_or_default();
            let log = String::from_utf8_lossy(&log);
            let last =
                format!("\n{log}").rsplit_once("\nerror: ").map(|(_, of)| of.trim().to_string());
            last.unwrap_or(cause)
        });
        if error.is_none() {
            write(&self.file(index, "done"), &self.jobs[index].config)?;
        }
        let job = &mut self.jobs[index];
        (job.state, job.error) =
            (if error.is_some() { State::Failed } else { State::Finished }, error);
        Ok(())
    }
}

/// The Python that runs our drivers.
pub(crate) fn python() -> OsString {
    let chosen = std::env::var_os("HALFLIGHT_PYTHON").filter(|python| !python.is_empty());
    chosen.unwrap_or("python3".into())
}

pub(crate) fn write(path: &Path, text: impl AsRef<[u8]>) -> Result<()> {
    halflight_envs::files::replace(path, |out| out.write_all(text.as_ref()))
}

/// Asks `child` to save and exit. Elsewhere than on Unix, it resumes from its last checkpoint.
fn terminate(child: &mut Child) {
    #[cfg(unix)]
    {
        use rustix::process::{Pid, Signal, kill_process};
        _ = kill_process(Pid::from_child(child), Signal::TERM);
    }
    #[cfg(not(unix))]
    {
        _ = child.kill();
    }
}

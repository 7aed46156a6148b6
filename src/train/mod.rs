//! Starting or resuming a run. Nothing is written until the whole config has proved valid.

mod best;
mod check;
mod data;
mod diagnosis;
mod edits;
#[cfg(all(test, feature = "gpu"))]
mod gpu;
mod history;
mod minutes;
mod resume;
mod sampling;
mod solve;
mod start;
mod state;
mod trainer;
mod warm;

use std::{
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
};

use halflight_envs::{Error, Result};
use serde::Serialize;

use self::{resume::Resumed, state::RunState, trainer::Trainer};
use crate::{
    agent::Phase,
    checkpoint::{BEST, LATEST, RunFolder, is_occupied, is_run},
    config::{Config, Registry, RunPlan, trust},
};

pub(crate) use self::history::{History, Line};
pub use self::{
    check::{Checked, check, check_config},
    solve::{SolveOptions, SolveReport, solve},
};

/// Where and how to train.
#[non_exhaustive]
pub struct TrainOptions<'a> {
    /// The run folder.
    pub out: PathBuf,
    /// Whether to continue the run in `out`, if there is one. Otherwise an existing run is an error.
    pub resume: bool,
    /// Set this from anywhere to make the run save and return.
    pub stop: Arc<AtomicBool>,
    /// Told of notices, of logged lines and, a few times a second, of progress.
    pub observer: Box<dyn FnMut(Event) + 'a>,
}

impl TrainOptions<'_> {
    /// A new, silent run in `out`.
    pub fn new(out: impl Into<PathBuf>) -> Self {
        Self { out: out.into(), resume: false, stop: Arc::default(), observer: Box::new(|_| ()) }
    }
}

/// Something that a run reports while it goes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// Something that the user should know.
    Notice(String),
    /// How far the run is.
    Progress(Status),
    /// A line of `metrics.jsonl`.
    Logged {
        /// Training steps taken.
        step: u64,
        /// The scalars, by name.
        scalars: Vec<(String, f64)>,
    },
}

/// How far a run is.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Status {
    /// What the agent is doing.
    pub phase: Phase,
    /// Training steps taken.
    pub steps: u64,
    /// Training steps planned.
    pub total_steps: u64,
    /// The mean return of the last 100 training episodes.
    pub mean_return: Option<f64>,
}

/// The outcome of [`train`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TrainReport {
    /// The run folder.
    #[serde(serialize_with = "as_text")]
    pub run: PathBuf,
    /// Training steps, those before a resume included.
    pub steps: u64,
    /// The time that this call trained for.
    pub seconds: f64,
    /// The part of it that went to phases without training steps.
    pub prepare_seconds: f64,
    /// The part of it that went to checkpoints.
    pub checkpoint_seconds: f64,
    /// The part of it in which several threads shared the work, outside those phases.
    pub parallel_seconds: f64,
    /// The steps of this call over `seconds`.
    pub steps_per_second: f64,
    /// The mean return of the last 100 training episodes, if any has ended.
    pub mean_return: Option<f64>,
    /// The step that this call began at.
    pub resumed_from: u64,
    /// Whether [`TrainOptions::stop`] ended the run early.
    pub interrupted: bool,
    /// What computed, if the device is not `cpu`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adapter: Option<String>,
    /// The times that learning waited for values from that device, for each update. Acting, logging and
    /// checkpoints are not counted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reads_per_update: Option<f64>,
}

fn as_text<S: serde::Serializer>(path: &std::path::Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}

/// Trains what `config` describes. To resume with the run's own config, pass an empty one.
pub fn train(
    registry: &Registry,
    config: &Config,
    mut options: TrainOptions,
) -> Result<TrainReport> {
    let out = &options.out;
    let refuse_overwriting = || match (is_occupied(out), is_run(out)) {
        (true, false) => Err(Error::input(format!(
            "{} holds files that a run would overwrite; choose another `--out`",
            out.display()
        ))),
        (true, true) if !options.resume => Err(Error::input(format!(
            "{} already holds a run; continue it with `--resume`, or choose another `--out`",
            out.display()
        ))),
        _ => Ok(()),
    };
    refuse_overwriting()?;
    let existing = is_run(out).then(|| RunFolder::lock(out)).transpose()?;
    let (checkpoint, fallback) =
        existing.as_ref().map_or(Ok(None), |_| resume::newest_whole(out))?.unzip();
    if config.is_blank() && checkpoint.is_none() && options.resume {
        return Err(Error::input(format!(
            "{} has no checkpoint to resume; name a preset or a config",
            out.display()
        )));
    }
    let named_task = config.get("env.id").is_some();
    let resumed = checkpoint.as_ref().map(|of| Resumed::new(out, of, config)).transpose()?;
    let (mut resumed, continued) = resumed.unzip();
    let config = continued.map_or_else(|| config.inheriting(), Ok)?;

    let mut plan = RunPlan::new(registry, &config)?;
    if !named_task {
        trust::require(&plan.env, &config)?;
    }
    let timed = match &resumed {
        Some(resumed) => resumed.complete(&mut plan)?,
        None => minutes::settle(&mut plan, registry, &config)?,
    };
    let mut start = plan.start(registry, &config)?;
    resumed.as_ref().map_or(Ok(()), |resumed| resumed.require_same(&plan, &config))?;
    let mut notices = [&start.envs.spec().notices, start.training_data.data.notices()].concat();
    notices.extend(plan.precision.notice().into_iter().chain(timed));
    notices.extend(plan.adapter().map(|adapter| adapter.notice()));
    notices.extend(plan.unread_privileged(start.envs.spec()));
    if resumed.is_none() {
        notices.extend(warm::carry_over(&config, &mut start)?);
    }
    let mut state = RunState::new(start);
    if let Some(resumed) = &mut resumed {
        state.is_unclosed = resumed.restore(&mut plan, &mut state)?;
        notices.append(&mut resumed.notices);
    }

    let folder = match existing {
        Some(folder) => folder,
        // Another process may have finished a run here while this one was starting.
        None => RunFolder::lock(out).and_then(|folder| refuse_overwriting().map(|()| folder))?,
    };
    if checkpoint.is_none() {
        folder.remove(BEST)?;
    }
    if let Some(notice) = fallback.flatten() {
        // The damaged checkpoint must not push the good one out.
        folder.remove(LATEST)?;
        notices.push(notice);
    }
    trust::record(&plan.env);
    notices.into_iter().for_each(|notice| (options.observer)(Event::Notice(notice)));
    plan.precision.during(|| Trainer::new(registry, plan, state, folder)?.run(&mut options))
}

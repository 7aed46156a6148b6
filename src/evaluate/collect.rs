//! Recording a data set from a checkpoint or from random play.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use halflight_envs::{
    ActionChoice, Memory, Observations, Policy, Result, Space,
    dataset::{Dataset, Format, Recorder, Summary},
    model::is_model_path,
    rng::Rng,
};
use rand::RngExt;
use serde::Serialize;

use super::{
    EvalOptions, Loaded,
    evaluator::{Episodes, Evaluator, cut_notice},
    load,
    recording::Recording,
};
use crate::{
    agent::within,
    config::{MAX_EPISODES, Registry},
    nn::random_action,
};

/// More than this cannot be held in memory.
const MAX_RECORDED_STEPS: u64 = 1_000_000_000;
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// How much to record, with what noise, and where it goes.
#[non_exhaustive]
pub struct CollectOptions<'a> {
    /// A path at which there is nothing yet.
    pub out: PathBuf,
    /// [`Format::Halflight`] or [`Format::Minari`].
    pub format: Format,
    /// The episodes, their seed, the task and the choice of actions, as for an evaluation.
    pub play: EvalOptions,
    /// Records this many steps, in place of `play.episodes`.
    pub steps: Option<u64>,
    /// The chance that a random action replaces the policy's.
    pub epsilon: f64,
    /// Set this from anywhere to stop early and write the steps that there are.
    pub stop: Arc<AtomicBool>,
    /// Told about ten times a second how many of the episodes, or of the `steps`, are done.
    pub observer: Box<dyn FnMut(u64) + 'a>,
}

impl CollectOptions<'_> {
    /// 100 episodes into a file of our own format at `out`.
    pub fn new(out: impl Into<PathBuf>) -> Self {
        Self {
            out: out.into(),
            format: Format::Halflight,
            play: EvalOptions::default(),
            steps: None,
            epsilon: 0.0,
            stop: Arc::default(),
            observer: Box::new(|_| ()),
        }
    }
}

/// The outcome of [`collect`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CollectReport {
    /// The data set. There is none if it was stopped before the first step.
    pub path: Option<String>,
    /// The name of its format.
    pub format: &'static str,
    /// What it holds.
    #[serde(flatten)]
    pub summary: Summary,
    /// The time of playing and writing.
    pub seconds: f64,
    /// Whether it was stopped early.
    pub interrupted: bool,
    /// What the user should know.
    pub notices: Vec<String>,
}

/// Records the policy of the checkpoint or run at `path`, or else random play on `play.env`.
///
/// If the task fails on the way, the steps before that are written, and the error says so.
pub fn collect(
    registry: &Registry,
    path: Option<&Path>,
    mut options: CollectOptions,
) -> Result<CollectReport> {
    options.validate()?;
    let (task, envs, agent, choice) = match path {
        Some(path) => {
            let Loaded { plan, envs, agent, choice } = load(registry, path, &options.play)?;
            (plan.env.id, envs, Some(agent), choice)
        }
        None => {
            let task = options.play.task()?;
            let envs = Evaluator::copies(registry, &task, options.play.episodes, None)?;
            (task.id, envs, None, ActionChoice::Sample)
        }
    };
    let spec = envs.spec().clone();
    Dataset::new(&spec)?.require_writable(&options.out, options.format)?;
    let policy = agent.as_ref().map(|agent| agent.policy());
    let policy = NoisyPolicy { policy, epsilon: options.epsilon, actions: &spec.actions };

    let (began, mut episodes) = (Instant::now(), Episodes::new(envs, &policy));
    let mut recording = Recording::start(&mut episodes.envs, options.play.seed)?;
    let outcome = options.play(&mut recording, &mut episodes, &policy, choice);
    let mut data = options.wanted_part(recording.recorder)?;
    data.set_task(label(&task));
    let path = (data.episode_count() > 0).then(|| options.out.display().to_string());
    match (&path, options.format) {
        (None, _) => {}
        (_, Format::Minari) => data.write_minari(&options.out)?,
        _ => data.write(&options.out)?,
    }
    let summary = data.summary();
    let interrupted = outcome.map_err(|error| match &path {
        Some(path) => error.at(format!("{path} holds the {} steps before this", summary.steps)),
        None => error,
    })?;
    let mut notices = [&spec.notices, episodes.envs.notices()].concat();
    notices.extend(cut_notice(summary.max_length as u64));
    let (format, seconds) = (options.format.name(), began.elapsed().as_secs_f64());
    Ok(CollectReport { path, format, summary, seconds, interrupted, notices })
}

impl CollectOptions<'_> {
    fn validate(&self) -> Result<()> {
        within("`--episodes`", self.play.episodes, 1..=MAX_EPISODES)?;
        within("`--steps`", self.steps.unwrap_or(1), 1..=MAX_RECORDED_STEPS)?;
        within("`--epsilon`", self.epsilon, 0.0..=1.0)
    }

    /// Returns whether it was stopped early.
    fn play(
        &mut self,
        recording: &mut Recording,
        episodes: &mut Episodes,
        policy: &dyn Policy,
        choice: ActionChoice,
    ) -> Result<bool> {
        let mut reported = Instant::now();
        loop {
            let (done, wanted) = match self.steps {
                Some(steps) => (recording.recorder.dataset().step_count() as u64, steps),
                None => (recording.episode_count(), self.play.episodes),
            };
            if done >= wanted || self.stop.load(Ordering::Relaxed) {
                return Ok(done < wanted);
            }
            if reported.elapsed() >= REPORT_EVERY {
                reported = Instant::now();
                (self.observer)(done);
            }
            recording.step(episodes, policy, choice)?;
        }
    }

    /// Unfinished episodes come last, so they are kept only if play ended early.
    fn wanted_part(&self, recorder: Recorder) -> Result<Dataset> {
        let mut data = recorder.into_all_steps()?;
        match self.steps {
            Some(steps) => data.truncate_steps(steps as usize),
            None => data.truncate(self.play.episodes as usize),
        }
        Ok(data)
    }
}

/// A data set gets passed on, so it names a model file without the folders that it lies in.
fn label(task: &str) -> &str {
    let file = Path::new(task).file_name().and_then(|name| name.to_str());
    file.filter(|_| is_model_path(task)).unwrap_or(task)
}

/// A policy with some random actions, or without a policy nothing else. They respect the masks.
struct NoisyPolicy<'a> {
    policy: Option<&'a dyn Policy>,
    epsilon: f64,
    actions: &'a Space,
}

impl Policy for NoisyPolicy<'_> {
    fn memory_width(&self) -> usize {
        self.policy.map_or(0, Policy::memory_width)
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        if let Some(policy) = self.policy {
            policy.act(seen, memory, choice, rng, actions)?;
        }
        for (slot, action) in actions.chunks_mut(self.actions.width()).enumerate() {
            if self.policy.is_some() && !rng.random_bool(self.epsilon) {
                continue;
            }
            random_action(self.actions, seen.mask(slot), rng, action);
        }
        Ok(())
    }
}

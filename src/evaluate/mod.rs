//! Scoring a checkpoint.

mod collect;
mod evaluation;
mod evaluator;
mod expert;
mod frames;
mod optimum;
mod outside;
mod played;
mod probe;
mod random_play;
mod recording;
mod trained;
mod trials;

use std::path::Path;

use halflight_envs::{ActionChoice, EnvBatch, EnvConfig, Error, Result};

use self::probe::Watcher;
use crate::{
    agent::Agent,
    checkpoint::find_checkpoint,
    config::{Config, Registry, RunPlan, cores, split_task, trust},
};

pub use self::{
    collect::{CollectOptions, CollectReport, collect},
    evaluation::Evaluation,
    expert::ExpertGap,
    optimum::Gap,
    outside::{Outside, evaluate_outside},
    trained::Trained,
    trials::{SplitScore, TrialScores},
};
pub(crate) use self::{
    evaluation::GAP_CHART,
    evaluator::{ENDLESS_CUT, Episodes, Evaluator, mean_and_error},
    frames::{Snapshot, play_frames},
    outside::OUTSIDE,
    played::{Difference, write_episodes},
    random_play::probe_task,
    recording::Recording,
};

/// How to score a checkpoint.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EvalOptions {
    /// Episodes to play.
    pub episodes: u64,
    /// Fixes the episodes, and the draws of a sampling policy.
    pub seed: u64,
    /// Another base task. The run's wrappers stay.
    pub env: Option<String>,
    /// `KEY=VALUE` changes to the run's `[env]` table.
    pub set: Vec<String>,
    /// Whether to take a run's best checkpoint, not its latest.
    pub best: bool,
    /// Overrides the run's `eval.sample`.
    pub choice: Option<ActionChoice>,
    /// Whether to measure how well the policy's memory predicts the exact belief and the privileged state.
    pub probe: bool,
    /// `cpu`, `wgpu` or `ndarray`, whichever the run trained on.
    pub device: String,
    /// Threads to compute on.
    pub threads: Option<usize>,
    /// Whether a Gymnasium task is started to draw.
    pub(crate) drawn: bool,
}

impl Default for EvalOptions {
    fn default() -> Self {
        Self {
            episodes: 100,
            seed: 0,
            env: None,
            set: Vec::new(),
            best: false,
            choice: None,
            probe: false,
            device: "cpu".into(),
            threads: None,
            drawn: false,
        }
    }
}

impl EvalOptions {
    /// The task that `env` and `set` describe where there is no run.
    pub(crate) fn task(&self) -> Result<EnvConfig> {
        let mut config = Config::default();
        self.apply(&mut config)?;
        split_task(&config).map(|(task, _)| task)
    }

    fn apply(&self, config: &mut Config) -> Result<()> {
        self.env.as_ref().map_or(Ok(()), |id| config.set_task(id))?;
        for assignment in &self.set {
            if !assignment.trim_start().starts_with("env.") {
                return Err(Error::input(format!(
                    "cannot set `{assignment}`: only `env.` keys can be set here"
                )));
            }
            config.set(assignment)?;
        }
        config.set_value("eval.episodes", i64::try_from(self.episodes).unwrap_or(i64::MAX))
    }
}

/// Scores the checkpoint or run at `path`.
pub fn evaluate(registry: &Registry, path: &Path, options: &EvalOptions) -> Result<Evaluation> {
    let Loaded { plan, envs, agent, choice } = load(registry, path, options)?;
    halflight_kernels::set_threads(plan.threads.min(cores()));
    let mut evaluator = Evaluator::new(envs, &plan, agent.as_ref(), options.seed)?;
    if !options.probe {
        return evaluator.score(agent.policy(), choice, |_, _| Ok(()));
    }
    let mut watcher = Watcher::new(registry, &plan, &evaluator, agent.policy())?;
    let score =
        evaluator.score(agent.policy(), choice, |step, memory| watcher.watch(step, memory))?;
    let (probe, privileged_probes) = watcher.score()?;
    Ok(Evaluation { probe, privileged_probes, ..score })
}

/// A checkpoint's policy, and copies of the task to play.
pub(crate) struct Loaded {
    pub(crate) plan: RunPlan,
    pub(crate) envs: EnvBatch,
    pub(crate) agent: Box<dyn Agent>,
    pub(crate) choice: ActionChoice,
}

pub(crate) fn load(registry: &Registry, path: &Path, options: &EvalOptions) -> Result<Loaded> {
    let checkpoint = find_checkpoint(path, options.best)?;
    let (mut config, trained) = (Config::stored(&checkpoint)?, checkpoint.spaces()?);
    let own_task = config.text("env.id").map(String::from);
    options.apply(&mut config)?;
    config.set_value("device", options.device.as_str())?;
    if let Some(threads) = options.threads {
        config.set_value("threads", i64::try_from(threads).unwrap_or(i64::MAX))?;
    }
    let mut plan = RunPlan::new(registry, &config)?;
    options.threads.into_iter().for_each(halflight_kernels::set_threads);
    plan.env.drawn = options.drawn;
    plan.env.trained_unmasked = !trained.masked && own_task.as_ref() == Some(&plan.env.id);
    plan.env.only_acting = !options.probe;
    if options.env.is_none() {
        trust::require(&plan.env, &config)?;
    }
    let envs = Evaluator::envs(registry, &plan, Some(&trained.base_observations))?;
    let mut spec = envs.spec().clone();
    spec.privileged = trained.privileged;
    for (what, found, trained) in [
        ("observations", &mut spec.observations, trained.observations),
        ("actions", &mut spec.actions, trained.actions),
    ] {
        // Bounds may differ. The policy keeps the scaling that it learned with.
        if found.to_string() != trained.to_string() {
            let id = &plan.env.id;
            return Err(Error::input(format!(
                "`{id}` has the {what} {found}, and the policy was trained with {trained}"
            )));
        }
        *found = trained;
    }
    let mut agent = plan.agent(registry, &spec).map_err(|error| config.locate(error, "agent"))?;
    checkpoint.restore_policy(agent.as_mut())?;
    let choice = options.choice.unwrap_or(plan.eval.choice());
    Ok(Loaded { plan, envs, agent, choice })
}

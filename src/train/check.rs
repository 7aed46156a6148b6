//! Validating and describing a config, a task, a data set or a checkpoint without running it.

use std::path::Path;

use halflight_envs::{
    EnvConfig, EnvSpec, Error, Result, Space, Trials, built_in_tasks,
    dataset::{Dataset, Format},
    did_you_mean,
    model::is_model_path,
};
use serde::Serialize;

use super::warm;
use crate::{
    agent::Purpose,
    checkpoint::find_checkpoint,
    config::{Config, Registry, RunPlan, presets},
    evaluate::EvalOptions,
};

/// The description of something valid.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Checked {
    /// `config`, `task`, `data set` or `checkpoint`.
    pub kind: &'static str,
    /// Named facts, such as the spaces, in the order to show them.
    #[serde(flatten, serialize_with = "as_map")]
    pub facts: Vec<(&'static str, serde_json::Value)>,
    /// The resolved config as TOML, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config: Option<String>,
    /// What this machine lacks, and whatever else the user should know.
    pub notices: Vec<String>,
    /// The bytes that a run of a config is expected to need, if this machine can tell.
    #[serde(skip)]
    pub(crate) memory: Option<f64>,
}

fn as_map<S: serde::Serializer>(
    facts: &[(&str, serde_json::Value)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(facts.iter().map(|(name, value)| (name, value)))
}

impl Checked {
    fn of(kind: &'static str) -> Self {
        Self { kind, ..Self::default() }
    }

    fn describe_spaces(&mut self, spec: &EnvSpec) {
        self.facts.push(("observation_space", spec.observations.to_string().into()));
        self.facts.push(("action_space", spec.actions.to_string().into()));
        self.facts.push(("action_masks", spec.masked.into()));
    }

    fn describe(&mut self, id: &str, spec: &EnvSpec) {
        self.facts.push(("env", id.into()));
        self.describe_spaces(spec);
        self.facts
            .extend(spec.privileged.iter().map(|of| ("privileged_space", of.to_string().into())));
        self.facts.extend(spec.discount.map(|discount| ("discount", discount.into())));
        self.facts.extend(spec.time_limit.map(|limit| ("time_limit", limit.into())));
        let rewards = spec.reward_range.map(|(least, greatest)| vec![least, greatest]);
        self.facts.extend(rewards.map(|range| ("reward_range", range.into())));
        if let Some(trials) = &spec.trials {
            self.facts.push(("episodes_per_trial", trials.episodes.into()));
            self.facts.push(("training_tasks", trials.training_tasks.into()));
            self.facts.push(("held_out_tasks", trials.held_out_tasks.into()));
            self.facts.push(("reward_query", trials.reward_query.into()));
        }
        if let Some(model) = &spec.model {
            let sizes = [
                ("states", model.states()),
                ("actions", model.actions()),
                ("observations", model.observations()),
            ];
            self.facts.extend(sizes.map(|(name, count)| (name, count.into())));
        }
        if let Some(model) = &spec.factored {
            let sizes = [("state_bits", model.start().len()), ("action_bits", model.action_bits())];
            self.facts.extend(sizes.map(|(name, count)| (name, count.into())));
        }
        self.facts.extend(spec.team.as_ref().map(|team| ("players", team.actions().len().into())));
        self.notices.extend_from_slice(&spec.notices);
    }
}

/// Checks a preset, a config file, a task id, a model file, a data set, a run or a checkpoint.
/// `set` holds `KEY=VALUE` changes to a config, or the `env.` keys of a task that a data set must fit.
pub fn check(registry: &Registry, target: &str, set: &[String]) -> Result<Checked> {
    let path = Path::new(target);
    if presets().any(|preset| preset.name == target) || Config::is_file_name(path) {
        let mut config = Config::load(target)?;
        set.iter().try_for_each(|assignment| config.set(assignment))?;
        return check_config(registry, &config);
    }
    if let Some(format) = Format::of(path) {
        return check_dataset(registry, path, format, set);
    }
    if !set.is_empty() {
        return Err(Error::input(format!(
            "`--set` goes with a preset, a .toml file or a data set, and `{target}` is none of them"
        )));
    }
    let task = EnvConfig::new(target);
    let tasks = || built_in_tasks().into_iter().map(|task| task.id);
    if task.is_gymnasium() || is_model_path(target) || tasks().any(|id| id == target) {
        let mut checked = Checked::of("task");
        match task.spec() {
            Err(Error::Missing(notice)) => checked.notices.push(notice),
            spec => checked.describe(target, &spec?),
        }
        return Ok(checked);
    }
    if path.is_dir() {
        let checkpoint = find_checkpoint(path, false)?;
        checkpoint.verify()?;
        let facts = vec![("steps", checkpoint.step().into())];
        return Ok(Checked {
            facts,
            config: Some(Config::recorded(&checkpoint)?.table.to_string()),
            ..Checked::of("checkpoint")
        });
    }
    if path.exists() {
        return Err(Error::input(format!(
            "`{target}` is not a data set, or a .toml, .pomdp, .pomdpx, .dpomdp or .rddl file"
        )));
    }
    let hint = did_you_mean(target, tasks().chain(presets().map(|preset| preset.name.into())));
    Err(Error::input(format!("`{target}` is not a file, a preset or a task{hint}")))
}

fn check_dataset(
    registry: &Registry,
    path: &Path,
    format: Format,
    set: &[String],
) -> Result<Checked> {
    let (mut data, mut checked) = (Dataset::read(path)?, Checked::of("data set"));
    checked.facts.push(("format", format.name().into()));
    checked.facts.extend(data.task().map(|id| ("env", id.into())));
    checked.describe_spaces(&data.spec());
    let summary = data.summary();
    checked.facts.extend([
        ("episodes", summary.episodes.into()),
        ("terminated", summary.terminated.into()),
        ("truncated", summary.truncated.into()),
        ("steps", summary.steps.into()),
        ("mean_length", summary.mean_length.into()),
        ("max_length", summary.max_length.into()),
        ("mean_return", summary.mean_return.into()),
        ("min_return", summary.min_return.into()),
        ("max_return", summary.max_return.into()),
        ("content_hash", data.content_hash().into()),
    ]);
    if !set.is_empty() {
        let task = EvalOptions { set: set.to_vec(), ..EvalOptions::default() }.task()?;
        match registry.spec(&task) {
            Err(Error::Missing(notice)) => checked.notices.push(notice),
            spec => {
                let misfit = format!("{} does not fit `{}`", path.display(), task.id);
                data = data.fitted_to(&spec?).map_err(|error| error.at(misfit))?;
                checked.facts.push(("fits", task.id.into()));
            }
        }
    }
    checked.notices.extend_from_slice(data.notices());
    Ok(checked)
}

/// Checks a config as [`train`](crate::train) would, and resolves it.
pub fn check_config(registry: &Registry, config: &Config) -> Result<Checked> {
    let config = &config.inheriting()?;
    let (mut plan, mut checked) = (RunPlan::new(registry, config)?, Checked::of("config"));
    checked
        .notices
        .extend(plan.minutes.map(|_| "`minutes` chooses `steps` when the run starts".into()));
    match plan.sources(registry, config) {
        Ok(sources) => {
            checked.describe(&plan.env.id, sources.0.spec());
            match plan.start_from(sources, Purpose::Check, registry, |error, key| {
                config.locate(error, key)
            }) {
                Ok(mut start) => {
                    checked.notices.extend(plan.unread_privileged(start.envs.spec()));
                    checked.notices.extend(warm::carry_over(config, &mut start)?);
                    checked.notices.extend_from_slice(start.training_data.data.notices());
                    checked.memory = Some(start.memory);
                    checked.facts.push(("memory_mb", ((start.peak / 1e6).ceil() as u64).into()));
                }
                Err(Error::Missing(notice)) => checked.notices.push(notice),
                Err(error) => return Err(error),
            }
            checked.config = Some(plan.to_toml()?);
        }
        Err(Error::Missing(notice)) => {
            checked.notices.push(notice);
            suits_some_task(&plan, registry).map_err(|error| config.locate(error, "agent"))?;
        }
        Err(error) => return Err(error),
    }
    Ok(checked)
}

impl Registry {
    /// Builds the agent of `config` as [`check_config`] does, and returns the resolved config. Its
    /// errors keep their types: an [`Error::Setting`] names the key at fault, and an
    /// [`Error::Unsuitable`] says that the agent cannot learn this task.
    pub fn validate(&self, config: &Config) -> Result<Config> {
        let config = &config.inheriting()?;
        let mut plan = RunPlan::read(self, config)?;
        let sources = plan.sources(self, config)?;
        plan.start_from(sources, Purpose::Check, self, |error, _| error)?;
        Config::parse("the resolved config", &plan.to_toml()?)
    }
}

/// What can be checked of an agent's keys without its task.
fn suits_some_task(plan: &RunPlan, registry: &Registry) -> Result<()> {
    let stand_in = |actions| {
        let mut spec = EnvSpec::new(Space::Discrete(2), actions);
        (spec.trials, spec.reward_range) = (Some(Trials::new(2, 2, 0)), Some((0.0, 1.0)));
        plan.clone().agent(registry, &spec)
    };
    match [Space::Discrete(2), Space::vector(&[-1.0], &[1.0])].map(stand_in) {
        [Err(Error::Missing(_) | Error::Run(_)), _] => Ok(()),
        [Err(error), Err(_)] => Err(error),
        _ => Ok(()),
    }
}

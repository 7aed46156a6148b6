//! The validated, fully resolved form of a config.

use halflight_envs::{EnvConfig, EnvSpec, Error, Result, model::is_model_path, text};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::{
    Config, EvalPlan, Registry,
    data::{DataPlan, NO_TASK},
    device::{DeviceKind, Precision},
};
use crate::{
    agent::{
        Agent, AgentKind, Learns, MemoryBudget, Purpose, Report, Setup,
        settings::{MAX_STEPS, from_table, in_range, overlay, to_table, with_kind},
    },
    device::Adapter,
};

const MAX_THREADS: usize = 256;
pub(crate) const DEFAULT_AGENT: &str = "ppo";
const CHECKPOINT_SHARE: f64 = 0.02;
pub(crate) const MAX_EPISODES: u64 = 100_000_000;

/// The cores that this process may use.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RunPlan {
    pub(crate) seed: u64,
    pub(crate) steps: u64,
    /// The `minutes` that `steps` was chosen for. Reports compare runs by it, as their steps differ.
    pub(crate) timed_minutes: Option<f64>,
    /// Stops once the last 100 training episodes average this.
    pub(crate) until_return: Option<f64>,
    /// The run or checkpoint whose weights this run began with.
    pub(crate) init: Option<String>,
    pub(crate) threads: usize,
    device: DeviceKind,
    pub(crate) precision: Precision,
    pub(crate) env: EnvConfig,
    pub(crate) data: Option<DataPlan>,
    pub(crate) agent: Table,
    pub(crate) eval: EvalPlan,
    pub(crate) checkpoint: CheckpointPlan,
    pub(crate) log: LogPlan,
    /// What the run records as `env.id`, if that is the path of a checkpoint's copy of a model.
    #[serde(skip)]
    pub(crate) task_name: Option<String>,
    /// Whether these are a stored run's settings. A key that they lack is then newer than the run,
    /// and must default to what was done without it.
    #[serde(skip)]
    pub(crate) stored: bool,
    /// The processor time that `steps` is still to be chosen for.
    #[serde(skip)]
    pub(crate) minutes: Option<f64>,
    /// Whether `steps`, and each interval that follows from it, has only its default.
    #[serde(skip)]
    open: [bool; 4],
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CheckpointPlan {
    /// Steps, or updates in a phase without steps; 0 for only at the end.
    pub(crate) every: u64,
    /// The share of the run's time above which a checkpoint is put off.
    pub(crate) max_share: f64,
    /// The number of policies to keep, spread over the run.
    pub(crate) keep: Option<u64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LogPlan {
    /// Steps between logged lines.
    pub(crate) every: u64,
}

impl RunPlan {
    /// Validates all that can be without the task. The agent's settings are not yet resolved.
    pub(crate) fn new(registry: &Registry, config: &Config) -> Result<Self> {
        Self::read(registry, config).map_err(|error| config.locate(error, ""))
    }

    pub(crate) fn read(registry: &Registry, config: &Config) -> Result<Self> {
        let mut written = config.table.clone();
        whole_numbers(&mut written);
        let minutes = minutes(config, &mut written)?;
        let usual = config.get("data").is_none().then_some(DEFAULT_AGENT);
        let kind =
            config.text("agent.kind").or(usual).map(|name| registry.agent(name)).transpose()?;
        let steps = written.get("steps").and_then(Value::as_integer);
        let steps = steps.or(kind.map(|kind| kind.steps as i64)).unwrap_or(1);
        let threads = cores().min(MAX_THREADS) as i64;
        let [eval, checkpoint, log] = intervals(steps.max(0) as u64).map(|every| every as i64);
        let max_share =
            if config.get("checkpoint.every").is_some() { 1.0 } else { CHECKPOINT_SHARE };
        let mut table = toml::toml! {
            seed = 0
            steps = steps
            threads = threads
            device = "cpu"
            precision = "f32"
            env = {}
            agent = {}
            eval = { every = eval, episodes = 20, sample = false }
            checkpoint = { every = checkpoint, max_share = max_share }
            log = { every = log }
        };
        if config.get("data.path").is_some() && config.text("env.id").is_none_or(|id| id == NO_TASK)
        {
            overlay(
                &mut table,
                &toml::toml! {
                    env = { id = NO_TASK }
                    eval = { every = 0 }
                },
            );
        }
        if let Some(name) = usual {
            overlay(&mut table, &toml::toml! { agent = { kind = name } });
        }
        overlay(&mut table, &written);
        let mut plan: Self = from_table("", table)?;
        (plan.stored, plan.minutes) = (config.stored, minutes);
        plan.open = ["steps", "eval.every", "checkpoint.every", "log.every"]
            .map(|key| config.get(key).is_none());
        plan.timed_minutes = minutes.or(plan.timed_minutes.filter(|_| !config.overrides("steps")));
        plan.open[0] |= minutes.is_some();
        let kind = plan.kind(registry)?;
        let teacher = plan.validate_data(registry, kind)?;
        plan.env.count = plan.env.count.or(Some(teacher.unwrap_or(kind).slots));
        in_range("steps", plan.steps, 1..=MAX_STEPS)?;
        in_range("threads", plan.threads, 1..=MAX_THREADS)?;
        in_range("env.count", plan.slots(), 1..=65_536)?;
        // Whoever names a number of episodes gets no more. Every stored config does.
        if config.get("eval.episodes").is_none() {
            plan.eval.final_episodes.get_or_insert("auto".into());
        }
        if config.get("eval.sample").is_none() {
            plan.eval.sample_if_better.get_or_insert(true);
        }
        plan.eval.validate()?;
        in_range("checkpoint.keep", plan.checkpoint.keep.unwrap_or(0), 0..=10_000)?;
        in_range("checkpoint.max_share", plan.checkpoint.max_share, 0.0..=1.0)?;
        if plan.precision == Precision::Bf16 && plan.device != DeviceKind::Cpu {
            return Err(Error::setting("precision", "only the device `cpu` has `bf16`"));
        }
        if plan.until_return.is_some_and(|target| !target.is_finite()) {
            return Err(Error::setting("until_return", "must be a finite number"));
        }
        if is_model_path(&plan.env.id)
            && let Ok(path) = std::path::absolute(&plan.env.id)
        {
            plan.env.id = path.to_string_lossy().into_owned();
        }
        plan.task_name = config.task_name.clone();
        if let Some(source) = &mut plan.init
            && let Ok(path) = std::path::absolute(&source)
        {
            *source = path.components().as_path().to_string_lossy().into_owned();
        }
        Ok(plan)
    }

    /// Whether the agent has critics that read `env.privileged`.
    pub(crate) fn reads_privileged(&self) -> bool {
        let kind = self.agent.get("kind").and_then(Value::as_str);
        matches!(kind, Some("ppo" | "sac")) && self.data.is_none()
    }

    /// A notice if the task has privileged state that training will not read.
    pub(crate) fn unread_privileged(&self, spec: &EnvSpec) -> Option<String> {
        (spec.privileged.is_some() && !self.reads_privileged()).then(|| {
            "`env.privileged` is only hidden from this agent; the critics of `ppo` and `sac` read it when they learn on a task".into()
        })
    }

    fn kind(&self, registry: &Registry) -> Result<AgentKind> {
        let name = self.agent.get("kind").and_then(Value::as_str).ok_or_else(|| {
            let names: Vec<_> = registry.agents().iter().map(|kind| kind.name).collect();
            Error::setting(
                "agent.kind",
                format!("this key is required; it is one of `{}`", names.join("`, `")),
            )
        })?;
        registry.agent(name)
    }

    /// Returns the kind of the teacher, if there is one.
    fn validate_data(&mut self, registry: &Registry, kind: AgentKind) -> Result<Option<AgentKind>> {
        let refuse = |key, cause: &str| Err(Error::setting(key, cause));
        let data = match (kind.learns, &mut self.data) {
            (Learns::Offline, None) => {
                return refuse(
                    "data",
                    &format!("`{}` learns from a data set; name one with `--data`", kind.name),
                );
            }
            (_, None) => return Ok(None),
            (Learns::Online, Some(_)) => {
                let cause = "cannot learn from a data set; try `bc`, `brac` or `bcq`";
                return refuse("data", &format!("`{}` {cause}", kind.name));
            }
            (_, Some(data)) => data,
        };
        data.validate()?;
        if self.until_return.is_some() {
            return refuse("until_return", "a run on a data set has no training episodes");
        }
        let Some(teacher) = &data.teacher else { return Ok(None) };
        with_kind(&mut teacher.agent.clone(), "data.teacher.agent", "ppo", |kind, _| match registry
            .agent(kind)?
        {
            found if found.learns == Learns::Offline => refuse(
                "agent.kind",
                &format!("a teacher learns from the task, which `{kind}` cannot"),
            ),
            found => Ok(Some(found)),
        })
    }

    /// Whether the config leaves the run's length to the agent or to the clock.
    pub(crate) fn has_open_length(&self) -> bool {
        self.open[0]
    }

    /// Settles the length, with the intervals that follow from it.
    pub(crate) fn set_steps(&mut self, steps: u64) {
        let every = [&mut self.eval.every, &mut self.checkpoint.every, &mut self.log.every];
        for ((every, default), open) in every.into_iter().zip(intervals(steps)).zip(&self.open[1..])
        {
            // A run without a task has no evaluations.
            if *open && *every > 0 {
                *every = default;
            }
        }
        (self.steps, self.open[0]) = (steps, false);
    }

    pub(crate) fn slots(&self) -> usize {
        self.env.count.unwrap_or(1)
    }

    /// A new agent that will not train, for a task that declares `spec`.
    pub(crate) fn agent(&mut self, registry: &Registry, spec: &EnvSpec) -> Result<Box<dyn Agent>> {
        let budget = MemoryBudget::of_machine(false);
        let setup = self.setup(Purpose::Act, registry, &budget, spec)?;
        build_agent(registry, &mut self.agent, "agent", &setup)
    }

    pub(crate) fn setup<'a>(
        &self,
        purpose: Purpose,
        registry: &Registry,
        budget: &'a MemoryBudget,
        spec: &'a EnvSpec,
    ) -> Result<Setup<'a>> {
        let Self { steps, seed, threads, .. } = *self;
        let (slots, offline, device) = (self.slots(), self.data.is_some(), self.device.open()?);
        budget.limit_tensors(Adapter::largest_buffer(&device));
        Ok(Setup {
            spec,
            slots,
            steps,
            seed,
            threads,
            offline,
            device,
            purpose,
            budget,
            catalog: registry.catalog.clone(),
            privileged: spec.privileged.as_ref().filter(|_| self.reads_privileged()),
            probe: &|| None,
            reward_size: &|| None,
        })
    }

    /// What computes for the run, unless its device is `cpu`.
    pub(crate) fn adapter(&self) -> Option<Adapter> {
        Adapter::of(&self.device.open().ok()?)
    }

    /// The discount of reported returns: the task's own, else the agent's, else 1.
    pub(crate) fn discount(&self, spec: &EnvSpec, report: &Report) -> f64 {
        let setting = || self.agent.get("discount")?.as_float();
        spec.discount.or(report.discount).or_else(setting).unwrap_or(1.0)
    }

    pub(crate) fn to_toml(&self) -> Result<String> {
        Ok(self.recorded()?.to_string())
    }

    /// The settings as a run records them.
    pub(crate) fn recorded(&self) -> Result<Table> {
        let mut plan = self.clone();
        plan.env.id = plan.task_name.take().unwrap_or(plan.env.id);
        to_table(&plan)
    }
}

/// The default steps between evaluations, checkpoints and logged lines.
fn intervals(steps: u64) -> [u64; 3] {
    [(steps / 20).max(1000), (steps / 10).max(1000), (steps / 200).max(100)]
}

/// Takes `minutes` out of the `written` keys. Of it and `steps`, the one that was set later counts.
fn minutes(config: &Config, written: &mut Table) -> Result<Option<f64>> {
    let Some(value) = written.remove("minutes") else { return Ok(None) };
    let minutes = value.as_float().or(value.as_integer().map(|whole| whole as f64));
    let minutes = minutes.ok_or_else(|| Error::setting("minutes", "must be a number"))?;
    in_range("minutes", minutes, 0.01..=1e6)?;
    match (config.get("steps"), config.overrides("minutes"), config.overrides("steps")) {
        (None, ..) | (_, true, _) => {
            written.remove("steps");
            Ok(Some(minutes))
        }
        (_, _, true) => Ok(None),
        _ => Err(Error::setting("minutes", "chooses `steps`, so give only one of the two")),
    }
}

/// Makes the agent of `table`, which is at `key`, and resolves that table.
pub(crate) fn build_agent(
    registry: &Registry,
    table: &mut Table,
    key: &str,
    setup: &Setup,
) -> Result<Box<dyn Agent>> {
    with_kind(table, key, "ppo", |kind, settings| (registry.agent(kind)?.build)(settings, setup))
}

/// Lets a count be written as `1e6`. A task's own settings keep their types.
pub(crate) fn whole_numbers(table: &mut Table) {
    fn convert(value: &mut Value) {
        match value {
            Value::Table(inner) => whole_numbers(inner),
            Value::Array(items) => items.iter_mut().for_each(convert),
            Value::Float(number) if let Some(whole) = text::whole(*number) => *value = whole.into(),
            _ => {}
        }
    }
    table.iter_mut().filter(|(key, _)| *key != "args").for_each(|(_, value)| convert(value));
}

//! The validated, fully resolved form of a config.

use halflight_envs::{
    ActionChoice, EnvBatch, EnvConfig, EnvSpec, Error, Result, dataset::Dataset,
    model::is_model_path, rng, text,
};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::{
    Config, Registry,
    data::{Absent, DataPlan, Lessons, NO_TASK},
    device::{DeviceKind, Precision},
    folder::find_checkpoint,
};
use crate::{
    agents::{Agent, AgentKind, Learns, Purpose, Setup},
    room::Room,
    settings::{MAX_STEPS, from_table, overlay, to_table, with_kind, within},
};

/// Our matrices are small, so more threads than this seldom help.
const DEFAULT_THREADS: usize = 4;
const CHECKPOINT_SHARE: f64 = 0.02;
pub(super) const MAX_EPISODES: u64 = 100_000_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Plan {
    pub(super) seed: u64,
    pub(super) steps: u64,
    /// Stops once the last 100 training episodes average this.
    pub(super) until_return: Option<f64>,
    pub(super) threads: usize,
    device: DeviceKind,
    pub(super) precision: Precision,
    pub(super) env: EnvConfig,
    data: Option<DataPlan>,
    agent: Table,
    pub(super) eval: EvalPlan,
    pub(super) checkpoint: CheckpointPlan,
    pub(super) log: LogPlan,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct EvalPlan {
    /// Steps between evaluations; 0 for none.
    pub(super) every: u64,
    pub(super) episodes: u64,
    /// Whether actions are drawn, not the likeliest.
    sample: bool,
}

impl EvalPlan {
    pub(super) fn choice(self) -> ActionChoice {
        if self.sample { ActionChoice::Sample } else { ActionChoice::Greedy }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CheckpointPlan {
    /// Steps, or updates in a phase without steps; 0 for only at the end.
    pub(super) every: u64,
    /// The share of the run's time above which a checkpoint is put off.
    pub(super) max_share: f64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LogPlan {
    /// Steps between logged lines.
    pub(super) every: u64,
}

type Sources = (EnvBatch, Option<Dataset>);

/// What a run starts with.
pub(super) struct Start {
    pub(super) envs: EnvBatch,
    pub(super) lessons: Lessons,
    pub(super) agent: Box<dyn Agent>,
}

impl Plan {
    /// Validates all that can be without the task. The agent's settings are not yet resolved.
    pub(super) fn new(registry: &Registry, config: &Config) -> Result<Self> {
        Self::read(registry, config).map_err(|error| config.locate(error, ""))
    }

    fn read(registry: &Registry, config: &Config) -> Result<Self> {
        let mut written = config.table.clone();
        whole_numbers(&mut written);
        let kind = config.text("agent.kind").map(|name| registry.agent(name)).transpose()?;
        let steps = written.get("steps").and_then(Value::as_integer);
        let steps = steps.or(kind.map(|kind| kind.steps as i64)).unwrap_or(1);
        let threads = std::thread::available_parallelism()
            .map_or(1, |cores| cores.get().min(DEFAULT_THREADS)) as i64;
        let (eval, checkpoint, log) =
            ((steps / 20).max(1000), (steps / 10).max(1000), (steps / 200).max(100));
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
        overlay(&mut table, &written);
        let mut plan: Self = from_table("", table)?;
        let kind = plan.kind(registry)?;
        let teacher = plan.validate_data(registry, kind)?;
        plan.env.count = plan.env.count.or(Some(teacher.unwrap_or(kind).slots));
        within("steps", plan.steps, 1..=MAX_STEPS)?;
        within("threads", plan.threads, 1..=256)?;
        within("env.count", plan.slots(), 1..=65_536)?;
        within("eval.episodes", plan.eval.episodes, 1..=MAX_EPISODES)?;
        within("checkpoint.max_share", plan.checkpoint.max_share, 0.0..=1.0)?;
        if plan.precision == Precision::Bf16 && plan.device != DeviceKind::Cpu {
            return Err(Error::input("precision: only the device `cpu` has `bf16`"));
        }
        if plan.until_return.is_some_and(|target| !target.is_finite()) {
            return Err(Error::input("until_return: must be a finite number"));
        }
        if is_model_path(&plan.env.id)
            && let Ok(path) = std::path::absolute(&plan.env.id)
        {
            plan.env.id = path.to_string_lossy().into_owned();
        }
        Ok(plan)
    }

    fn kind(&self, registry: &Registry) -> Result<AgentKind> {
        let name = self.agent.get("kind").and_then(Value::as_str).ok_or_else(|| {
            let names: Vec<_> = registry.agents().iter().map(|kind| kind.name).collect();
            Error::input(format!(
                "agent.kind: this key is required; it is one of `{}`",
                names.join("`, `")
            ))
        })?;
        registry.agent(name)
    }

    /// Returns the kind of the teacher, if there is one.
    fn validate_data(&mut self, registry: &Registry, kind: AgentKind) -> Result<Option<AgentKind>> {
        let refuse = |message: String| Err(Error::input(message));
        let data = match (kind.learns, &mut self.data) {
            (Learns::Offline, None) => {
                return refuse(format!(
                    "data: `{}` learns from a data set; name one with `--data`",
                    kind.name
                ));
            }
            (_, None) => return Ok(None),
            (Learns::Online, Some(_)) => {
                return refuse(format!(
                    "data: `{}` cannot learn from a data set; try `bc`, `brac` or `bcq`",
                    kind.name
                ));
            }
            (_, Some(data)) => data,
        };
        data.validate()?;
        if self.until_return.is_some() {
            return refuse("until_return: a run on a data set has no training episodes".into());
        }
        let Some(teacher) = &data.teacher else { return Ok(None) };
        with_kind(&mut teacher.agent.clone(), "data.teacher.agent", "ppo", |kind, _| match registry
            .agent(kind)?
        {
            found if found.learns == Learns::Offline => {
                refuse(format!("agent.kind: a teacher learns from the task, which `{kind}` cannot"))
            }
            found => Ok(Some(found)),
        })
    }

    pub(super) fn slots(&self) -> usize {
        self.env.count.unwrap_or(1)
    }

    /// The training environments, data and agent, whose settings the plan then holds in full.
    pub(super) fn start(&mut self, registry: &Registry, config: &Config) -> Result<Start> {
        let sources = self.sources(registry, config)?;
        self.start_from(sources, Purpose::Train, registry, config)
    }

    /// The training environments, and the data set if it is a file.
    pub(super) fn sources(&self, registry: &Registry, config: &Config) -> Result<Sources> {
        let located = |key| move |error| config.locate(error, key);
        let data = self.data.as_ref().map_or(Ok(None), DataPlan::read).map_err(located("data"))?;
        Ok((self.envs(registry, data.as_ref()).map_err(located("env.id"))?, data))
    }

    pub(super) fn start_from(
        &mut self,
        (envs, data): Sources,
        purpose: Purpose,
        registry: &Registry,
        config: &Config,
    ) -> Result<Start> {
        let (located, room) =
            (|key| move |error| config.locate(error, key), Room::of_machine(true));
        let setup = self.setup(purpose, &room, envs.spec()).map_err(located("device"))?;
        let agent = build(registry, &mut self.agent, "agent", &setup).map_err(located("agent"))?;
        room.states(self.slots(), agent.policy().memory_width()).map_err(located("env.count"))?;
        let lessons = self.lessons(setup, registry, data).map_err(located("data"))?;
        Ok(Start { envs, lessons, agent })
    }

    fn envs(&self, registry: &Registry, data: Option<&Dataset>) -> Result<EnvBatch> {
        let Some(data) = data.filter(|_| self.env.id == NO_TASK) else {
            let seed = rng::split(self.seed, "training episodes");
            return registry.envs(&self.env, self.slots(), seed, None);
        };
        let mut bare = EnvConfig::new(NO_TASK);
        bare.count = self.env.count;
        match (self.env == bare, self.eval.every) {
            (false, _) => Err(Error::input("env.id: is needed for the other `env` keys")),
            (_, 1..) => {
                Err(Error::input("eval.every: evaluation needs a task; name one with `--env`"))
            }
            _ => EnvBatch::from_envs(vec![Box::new(Absent(data.spec()))], 0),
        }
    }

    fn lessons(
        &mut self,
        setup: Setup,
        registry: &Registry,
        data: Option<Dataset>,
    ) -> Result<Lessons> {
        let lessons = Lessons::given(match data {
            Some(data) => data.fitted_to(setup.spec).map_err(|error| error.at("data.path"))?,
            None => Dataset::new(setup.spec)?,
        });
        let Some(teacher) = self.data.as_mut().and_then(|data| data.teacher.as_mut()) else {
            return Ok(lessons);
        };
        let (steps, seed) = (teacher.steps.max(1), rng::split(self.seed, "teacher"));
        let setup = Setup { steps, seed, offline: false, ..setup };
        let agent = build(registry, &mut teacher.agent, "data.teacher.agent", &setup)?;
        Ok(lessons.taught(agent, teacher.clone(), seed))
    }

    /// A new agent that will not train, for a task that declares `spec`.
    pub(super) fn agent(&mut self, registry: &Registry, spec: &EnvSpec) -> Result<Box<dyn Agent>> {
        let room = Room::of_machine(false);
        let setup = self.setup(Purpose::Act, &room, spec)?;
        build(registry, &mut self.agent, "agent", &setup)
    }

    fn setup<'a>(&self, purpose: Purpose, room: &'a Room, spec: &'a EnvSpec) -> Result<Setup<'a>> {
        let Self { steps, seed, threads, .. } = *self;
        let (slots, offline, device) = (self.slots(), self.data.is_some(), self.device.open()?);
        Ok(Setup {
            spec,
            slots,
            steps,
            seed,
            threads,
            offline,
            device,
            purpose,
            read_run: |run| find_checkpoint(run, false)?.saved_run(),
            room,
        })
    }

    /// The discount of reported returns: the task's own, else the agent's, else 1.
    pub(super) fn discount(&self, spec: &EnvSpec) -> f64 {
        let own = self.agent.get("discount").or_else(|| self.agent.get("base")?.get("discount"));
        spec.discount.or(own.and_then(Value::as_float)).unwrap_or(1.0)
    }

    pub(super) fn to_toml(&self) -> Result<String> {
        Ok(to_table(self)?.to_string())
    }
}

/// Makes the agent of `table`, which is at `key`, and resolves that table.
fn build(
    registry: &Registry,
    table: &mut Table,
    key: &str,
    setup: &Setup,
) -> Result<Box<dyn Agent>> {
    with_kind(table, key, "ppo", |kind, settings| (registry.agent(kind)?.build)(settings, setup))
}

/// Lets a count be written as `1e6`. A task's own settings keep their types.
pub(super) fn whole_numbers(table: &mut Table) {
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

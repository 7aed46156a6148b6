//! The validated, fully resolved form of a config.

use burn::tensor::Device;
use halflight_envs::{
    ActionChoice, EnvBatch, EnvConfig, EnvSpec, Error, Result, model::is_model_path, rng,
};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::{Config, Registry};
use crate::{
    agents::{Agent, AgentKind, Setup},
    settings::{MAX_STEPS, Settings, from_table, overlay, to_table, within},
};

/// Our matrices are small, so more threads than this seldom help.
const DEFAULT_THREADS: usize = 4;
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
    pub(super) env: EnvConfig,
    agent: Table,
    pub(super) eval: EvalPlan,
    pub(super) checkpoint: Every,
    pub(super) log: Every,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum DeviceKind {
    Cpu,
    Wgpu,
    Ndarray,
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
pub(super) struct Every {
    /// Steps, or updates in a phase without steps; 0 for only at the end.
    pub(super) every: u64,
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
        let mut table = toml::toml! {
            seed = 0
            steps = steps
            threads = threads
            device = "cpu"
            env = {}
            agent = {}
            eval = { every = eval, episodes = 20, sample = false }
            checkpoint = { every = checkpoint }
            log = { every = log }
        };
        overlay(&mut table, &written);
        let mut plan: Self = from_table("", table)?;
        plan.env.count = plan.env.count.or(Some(plan.kind(registry)?.slots));
        within("steps", plan.steps, 1..=MAX_STEPS)?;
        within("threads", plan.threads, 1..=256)?;
        within("env.count", plan.slots(), 1..=65_536)?;
        within("eval.episodes", plan.eval.episodes, 1..=MAX_EPISODES)?;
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

    pub(super) fn slots(&self) -> usize {
        self.env.count.unwrap_or(1)
    }

    /// The training environments and the agent, whose settings the plan then holds in full.
    pub(super) fn start(
        &mut self,
        registry: &Registry,
        config: &Config,
    ) -> Result<(EnvBatch, Box<dyn Agent>)> {
        let envs = registry.envs(
            &self.env,
            self.slots(),
            rng::split(self.seed, "training episodes"),
            None,
        );
        let envs = envs.map_err(|error| config.locate(error, "env.id"))?;
        let agent =
            self.agent(registry, envs.spec()).map_err(|error| config.locate(error, "agent"))?;
        Ok((envs, agent))
    }

    /// A new agent for a task that declares `spec`.
    pub(super) fn agent(&mut self, registry: &Registry, spec: &EnvSpec) -> Result<Box<dyn Agent>> {
        let kind = self.kind(registry)?;
        let mut settings = Settings(self.agent.clone());
        settings.0.remove("kind");
        let setup = Setup {
            spec,
            slots: self.slots(),
            steps: self.steps,
            seed: self.seed,
            threads: self.threads,
            device: self.device()?,
        };
        let agent = (kind.build)(&mut settings, &setup)?;
        self.agent = [("kind".into(), kind.name.into())].into_iter().chain(settings.0).collect();
        Ok(agent)
    }

    fn device(&self) -> Result<Device> {
        match self.device {
            DeviceKind::Cpu => Ok(Device::flex()),
            _ => Err(Error::Missing(
                "device: this build runs on `cpu` only; use `--device cpu`".into(),
            )),
        }
    }

    /// The discount of reported returns: the task's own, else the agent's, else 1.
    pub(super) fn discount(&self, spec: &EnvSpec) -> f64 {
        spec.discount.or_else(|| self.agent.get("discount")?.as_float()).unwrap_or(1.0)
    }

    pub(super) fn to_toml(&self) -> Result<String> {
        Ok(to_table(self)?.to_string())
    }
}

/// Lets a count be written as `1e6`. A task's own settings keep their types.
pub(super) fn whole_numbers(table: &mut Table) {
    for (key, value) in table.iter_mut() {
        match value {
            Value::Table(inner) if key != "args" => whole_numbers(inner),
            Value::Float(number) if number.fract() == 0.0 && number.abs() < 9e15 => {
                *value = Value::Integer(*number as i64)
            }
            _ => {}
        }
    }
}

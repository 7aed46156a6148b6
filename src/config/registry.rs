//! The agents and tasks that a config can name.

use halflight_envs::{Env, EnvBatch, EnvConfig, EnvSpec, Error, Result, Space, did_you_mean};

use super::data::NO_TASK;
use crate::{agent::AgentKind, methods::BUILT_IN};

type MakeEnv = Box<dyn Fn() -> Box<dyn Env>>;

/// The built-in agents and tasks, and any of your own.
pub struct Registry {
    agents: Vec<AgentKind>,
    tasks: Vec<(String, MakeEnv)>,
}

impl Default for Registry {
    fn default() -> Self {
        Self { agents: BUILT_IN.to_vec(), tasks: Vec::new() }
    }
}

impl Registry {
    /// Lets `agent.kind` name your own method.
    #[must_use]
    pub fn with_agent(mut self, kind: AgentKind) -> Self {
        self.agents.insert(0, kind);
        self
    }

    /// Lets `env.id` name your own task. `make` is called once for each copy.
    #[must_use]
    pub fn with_task<E: Env + 'static>(mut self, id: &str, make: impl Fn() -> E + 'static) -> Self {
        self.tasks.insert(0, (id.into(), Box::new(move || Box::new(make()))));
        self
    }

    /// Every method.
    pub fn agents(&self) -> &[AgentKind] {
        &self.agents
    }

    pub(crate) fn agent(&self, name: &str) -> Result<AgentKind> {
        self.agents.iter().find(|kind| kind.name == name).copied().ok_or_else(|| {
            let hint = did_you_mean(name, self.agents.iter().map(|kind| kind.name));
            let hint =
                if hint.is_empty() { "; `halflight list agents` shows them all" } else { &hint };
            Error::input(format!("agent.kind: unknown agent `{name}`{hint}"))
        })
    }

    /// Copies of a task. For a policy `trained` on other base observations, a built-in or Python
    /// task is fitted to those.
    pub(crate) fn envs(
        &self,
        config: &EnvConfig,
        slots: usize,
        seed: u64,
        trained: Option<&Space>,
    ) -> Result<EnvBatch> {
        if config.id == NO_TASK {
            return Err(Error::input("env.id: this run names no task; give one with `--env`"));
        }
        match (self.own_task(config)?, trained) {
            (Some(make), _) => config.build_with((0..slots).map(|_| make()).collect(), seed),
            (None, Some(trained)) => config.build_matching(slots, seed, trained),
            (None, None) => config.build(slots, seed),
        }
    }

    /// What a task declares, even one that cannot run without a time limit.
    pub(crate) fn spec(&self, config: &EnvConfig) -> Result<EnvSpec> {
        self.own_task(config)?.map_or_else(|| config.spec(), |make| config.spec_with(make()))
    }

    fn own_task(&self, config: &EnvConfig) -> Result<Option<&MakeEnv>> {
        match self.tasks.iter().find(|(id, _)| *id == config.id) {
            Some(_) if !config.args.is_empty() => {
                Err(Error::input(format!("env.args: `{}` has no settings", config.id)))
            }
            found => Ok(found.map(|(_, make)| make)),
        }
    }
}

//! The agents and tasks that a config can name.

use std::sync::Arc;

use halflight_envs::{Env, EnvBatch, EnvConfig, EnvSpec, Error, Result, Space};

use super::data::NO_TASK;
use crate::{
    agent::{AgentKind, Catalog},
    methods::BUILT_IN,
    nn::{CoreKind, MemoryCore},
};

type MakeEnv = Box<dyn Fn() -> Box<dyn Env>>;

/// The built-in agents, memory cores and tasks, and any of your own.
pub struct Registry {
    pub(crate) catalog: Catalog,
    tasks: Vec<(String, MakeEnv)>,
}

impl Default for Registry {
    fn default() -> Self {
        Self {
            catalog: Catalog { agents: BUILT_IN.to_vec(), cores: Vec::new() },
            tasks: Vec::new(),
        }
    }
}

impl Registry {
    /// Lets `agent.kind` name your own method.
    #[must_use]
    pub fn with_agent(mut self, kind: AgentKind) -> Self {
        self.catalog.agents.insert(0, kind);
        self
    }

    /// Lets `agent.memory.kind` name your own memory core, for every agent that has a memory.
    #[must_use]
    pub fn with_core<C: MemoryCore>(mut self, name: &'static str) -> Self {
        self.catalog.cores.insert(0, Arc::new(CoreKind::of::<C>(name)));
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
        &self.catalog.agents
    }

    /// The ids of your own tasks.
    pub(crate) fn own_tasks(&self) -> impl Iterator<Item = &str> {
        self.tasks.iter().map(|(id, _)| id.as_str())
    }

    pub(crate) fn agent(&self, name: &str) -> Result<AgentKind> {
        self.catalog.agent(name)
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

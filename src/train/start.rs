//! The environments, data and agent that a run starts with.

use std::cell::LazyCell;

use halflight_envs::{EnvBatch, EnvConfig, Error, Result, dataset::Dataset, rng};

use super::data::{Absent, TrainingData};
use crate::{
    agent::{Agent, MemoryBudget, Purpose, Setup, known_reward_size},
    config::{Config, DataPlan, NO_TASK, Registry, RunPlan, build_agent},
    evaluate::probe_task,
};

type Sources = (EnvBatch, Option<Dataset>);

/// What a run starts with.
pub(super) struct Start {
    pub(super) envs: EnvBatch,
    pub(super) training_data: TrainingData,
    pub(super) agent: Box<dyn Agent>,
    /// The bytes that the run is expected to need.
    pub(super) memory: f64,
    /// The most that the process is expected to hold, itself and its tasks included.
    pub(super) peak: f64,
}

impl RunPlan {
    /// The training environments, data and agent, whose settings the plan then holds in full.
    pub(super) fn start(&mut self, registry: &Registry, config: &Config) -> Result<Start> {
        let sources = self.sources(registry, config)?;
        self.start_from(sources, Purpose::Train, registry, |error, key| config.locate(error, key))
    }

    /// The training environments, and the data set if it is a file.
    pub(super) fn sources(&self, registry: &Registry, config: &Config) -> Result<Sources> {
        let located = |key| move |error| config.locate(error, key);
        let data = self.data.as_ref().map_or(Ok(None), DataPlan::read).map_err(located("data"))?;
        Ok((self.envs(registry, data.as_ref()).map_err(located("env.id"))?, data))
    }

    /// `locate` is given each error, and the key that it most likely concerns.
    pub(super) fn start_from(
        &mut self,
        (envs, data): Sources,
        purpose: Purpose,
        registry: &Registry,
        locate: impl Fn(Error, &str) -> Error + Copy,
    ) -> Result<Start> {
        let at = |key| move |error| locate(error, key);
        let (task, wanted) = (self.env.clone(), !self.stored && data.is_none());
        let steps = self.steps;
        let played = LazyCell::new(|| wanted.then(|| probe_task(registry, &task, steps)).flatten());
        let known = known_reward_size(envs.spec(), data.as_ref()).filter(|_| !self.stored);
        let (reward_size, online) =
            (|| known.or_else(|| (*played)?.reward_size()), self.data.is_none());
        let probe = || online.then(|| *played).flatten();
        let build = |plan: &mut Self| {
            let budget = MemoryBudget::of_machine(true);
            let setup =
                plan.setup(purpose, registry, &budget, envs.spec()).map_err(at("device"))?;
            let setup = Setup { probe: &probe, reward_size: &reward_size, ..setup };
            let agent =
                build_agent(registry, &mut plan.agent, "agent", &setup).map_err(at("agent"))?;
            Ok::<_, Error>((agent, budget))
        };
        let (mut agent, mut budget) = build(self)?;
        if self.has_open_length()
            && self.minutes.is_none()
            && let Some(steps) = agent.report()?.steps
        {
            // The agent cannot count what a step in Python costs.
            self.set_steps(if self.env.is_gymnasium() { steps.min(self.steps) } else { steps });
            drop(agent);
            (agent, budget) = build(self)?;
        }
        let floats = agent.policy().memory_width() + envs.spec().observations.width();
        budget.states(self.slots(), floats).map_err(at("env.count"))?;
        let setup = self.setup(purpose, registry, &budget, envs.spec())?;
        let setup = Setup { reward_size: &reward_size, ..setup };
        let training_data = self.training_data(setup, registry, data).map_err(at("data"))?;
        Ok(Start { envs, training_data, agent, memory: budget.claimed(), peak: budget.peak() })
    }

    fn envs(&self, registry: &Registry, data: Option<&Dataset>) -> Result<EnvBatch> {
        let Some(data) = data.filter(|_| self.env.id == NO_TASK) else {
            let seed = rng::split(self.seed, "training episodes");
            return registry.envs(&self.env, self.slots(), seed, None);
        };
        let mut bare = EnvConfig::new(NO_TASK);
        bare.count = self.env.count;
        match (self.env == bare, self.eval.every) {
            (false, _) => Err(Error::setting("env.id", "is needed for the other `env` keys")),
            (_, 1..) => {
                Err(Error::setting("eval.every", "evaluation needs a task; name one with `--env`"))
            }
            _ => EnvBatch::from_envs(vec![Box::new(Absent(data.spec()))], 0),
        }
    }

    fn training_data(
        &mut self,
        setup: Setup,
        registry: &Registry,
        data: Option<Dataset>,
    ) -> Result<TrainingData> {
        let training_data = TrainingData::given(match data {
            Some(data) => data.fitted_to(setup.spec).map_err(|error| error.at("data.path"))?,
            None => Dataset::new(setup.spec)?,
        });
        let Some(teacher) = self.data.as_mut().and_then(|data| data.teacher.as_mut()) else {
            return Ok(training_data);
        };
        let (steps, seed) = (teacher.steps.max(1), rng::split(self.seed, "teacher"));
        let setup = Setup { steps, seed, offline: false, privileged: None, ..setup };
        let agent = build_agent(registry, &mut teacher.agent, "data.teacher.agent", &setup)?;
        Ok(training_data.with_teacher(agent, teacher.clone(), seed))
    }
}

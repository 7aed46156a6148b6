//! `snap` and `ai-fsss`: online planners in the task's own model. They have nothing to learn.

use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, rng::Rng};
use halflight_solvers::{
    belief_tree::{BeliefConfig, BeliefTreePolicy},
    factored::{FactoredConfig, FactoredPolicy},
    on_threads,
};

use crate::agent::{Agent, AgentKind, Archive, Phase, Setup, settings::under_agent};

pub(super) const SNAP: AgentKind = AgentKind::new(
    "snap",
    "plans at each step in a factored model, by gradients; or POMCP or DESPOT",
    |settings, setup| {
        let config = settings
            .resolve(FactoredConfig::default(), |config| config.settle().map_err(under_agent))?;
        Planner::build(FactoredPolicy::new(&config, setup.spec), setup)
    },
);

pub(super) const AI_FSSS: AgentKind = AgentKind::new(
    "ai-fsss",
    "plans at each step over particle beliefs, whose entropy costs; or FSSS or PFT-DPW",
    |settings, setup| {
        let config = settings
            .resolve(BeliefConfig::default(), |config| config.settle().map_err(under_agent))?;
        Planner::build(BeliefTreePolicy::new(&config, setup.spec), setup)
    },
);

/// A policy whose slots plan side by side, on the run's threads.
struct Planner<P> {
    policy: P,
    threads: usize,
}

impl<P: Policy + Sync + 'static> Planner<P> {
    fn build(policy: Result<P>, setup: &Setup) -> Result<Box<dyn Agent>> {
        Ok(Box::new(Self { policy: policy.map_err(under_agent)?, threads: setup.threads }))
    }
}

impl<P: Policy + Sync> Policy for Planner<P> {
    fn memory_width(&self) -> usize {
        self.policy.memory_width()
    }

    fn effort(&self) -> Vec<(&'static str, f64)> {
        self.policy.effort()
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        on_threads(self.threads, || self.policy.act(seen, memory, choice, rng, actions))
    }
}

impl<P: Policy + Sync> Agent for Planner<P> {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn phase(&self) -> Phase {
        Phase::Done
    }

    fn keep_policy(&mut self, _: &mut Archive) -> Result<()> {
        Ok(())
    }

    fn keep_training(&mut self, _: &mut Archive) -> Result<()> {
        Ok(())
    }
}

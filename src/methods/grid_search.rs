//! The scripted searches of `gridworld`, as an agent with nothing to learn.

use halflight_envs::{Error, GridSearch, Policy, Result};
use serde::{Deserialize, Serialize};

use crate::agent::{Agent, AgentKind, Archive, Phase, Settings, Setup};

pub(super) const GRID_SEARCH: AgentKind = AgentKind::new(
    "grid-search",
    "the Bayes-optimal policy or Thompson sampling on `gridworld`",
    build,
);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Search {
    planner: GridSearch,
}

fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
    if !GridSearch::suits(setup.spec) {
        return Err(Error::unsuitable(
            "`grid-search` knows only `gridworld`, without settings or wrappers",
        ));
    }
    Ok(Box::new(settings.resolve(Search { planner: GridSearch::BayesOptimal }, |_| Ok(()))?))
}

impl Agent for Search {
    fn policy(&self) -> &dyn Policy {
        &self.planner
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

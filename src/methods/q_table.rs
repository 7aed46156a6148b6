//! `q-table`: Q-learning on a finite memory.

use halflight_envs::{
    Memory, Observations, Policy, Result, Transitions,
    rng::{self, Rng},
};
use halflight_solvers::tabular::{QConfig, QLearner};

use crate::agent::{Agent, AgentKind, Archive, Metrics, Settings, Setup, settings::under_agent};

pub(super) const Q_TABLE: AgentKind = AgentKind::new(
    "q-table",
    "tabular Q-learning on the last observation or on a finite memory",
    QTable::build,
)
.with_defaults(1, 500_000);

struct QTable {
    learner: QLearner,
    rng: Rng,
}

impl QTable {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        setup.discrete_actions("q-table")?;
        let defaults = QConfig { discount: Some(setup.default_discount()), ..QConfig::default() };
        let config = settings.resolve(defaults, |_| Ok(()))?;
        let learner = QLearner::new(&config, setup.spec).map_err(under_agent)?;
        Ok(Box::new(Self { learner, rng: rng::stream(setup.seed, "exploration") }))
    }
}

impl Agent for QTable {
    fn policy(&self) -> &dyn Policy {
        &self.learner
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        self.learner.explore(seen, memory, &mut self.rng, actions)
    }

    fn learn(&mut self, step: &Transitions, memory: &Memory, metrics: &mut Metrics) -> Result<()> {
        metrics.record("train/epsilon", self.learner.epsilon());
        metrics.record("loss/td_error", self.learner.learn(step, memory)?);
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        archive.doubles("q", self.learner.table_mut())
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        let mut visits = self.learner.visits().to_vec();
        archive.value("visits", &mut visits)?;
        self.learner.set_visits(visits)?;
        archive.value("rng", &mut self.rng)
    }
}

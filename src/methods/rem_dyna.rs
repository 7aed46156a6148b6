//! `rem-dyna`: Q-learning that plans with a learned model between real steps.

use halflight_envs::{
    Memory, Observations, Policy, Result, Space, Transitions,
    rng::{self, Rng},
};
use halflight_solvers::dyna::{Dyna, DynaConfig, DynaModel};

use crate::agent::{Agent, AgentKind, Archive, Metrics, Settings, Setup, settings::under_agent};

pub(super) const REM_DYNA: AgentKind = AgentKind::new(
    "rem-dyna",
    "Dyna on tiles, with a model that samples successors and predecessors",
    RemDyna::build,
)
.with_defaults(1, 20_000);

struct RemDyna {
    learner: Dyna,
    rng: Rng,
}

impl RemDyna {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        setup.discrete_actions("rem-dyna")?;
        let mut defaults = DynaConfig::default();
        defaults.discount = setup.default_discount();
        // Only the priorities depend on the unit, so rewards of an ordinary size stay as they are.
        defaults.reward_scale = setup.default_reward_unit().recip();
        if !setup.spec.observations.leaves().iter().any(|leaf| matches!(leaf, Space::Box(_))) {
            defaults.model = DynaModel::Table;
        }
        let (mut config, mut rng) =
            (settings.resolve(defaults, |_| Ok(()))?, rng::stream(setup.seed, "exploration"));
        // The user gives it in the task's own unit.
        config.initial_value *= config.reward_scale;
        Ok(Box::new(Self {
            learner: Dyna::new(&config, setup.spec, &mut rng).map_err(under_agent)?,
            rng,
        }))
    }
}

impl Agent for RemDyna {
    fn policy(&self) -> &dyn Policy {
        self.learner.values()
    }

    fn explore(&mut self, seen: &Observations, _: &mut Memory, actions: &mut [f32]) -> Result<()> {
        self.learner.explore(seen, &mut self.rng, actions);
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, metrics: &mut Metrics) -> Result<()> {
        metrics.record("train/epsilon", self.learner.epsilon());
        metrics.record("loss/td_error", self.learner.learn(step, &mut self.rng));
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        archive.doubles("q", self.learner.values_mut().table_mut())
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("learner", &mut self.learner)?;
        archive.value("rng", &mut self.rng)
    }
}

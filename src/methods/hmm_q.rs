//! `hmm-q`: a hidden-state model and a Q table over its states.

use std::cell::OnceCell;

use halflight_envs::{
    Memory, Observations, Policy, Result, Transitions,
    rng::{self, Rng},
};
use halflight_solvers::hmm::q::{BeliefPolicy, HmmQ, HmmQConfig};

use crate::agent::{Agent, AgentKind, Archive, Metrics, Settings, Setup, settings::under_agent};

pub(super) const HMM_Q: AgentKind = AgentKind::new(
    "hmm-q",
    "learns a hidden Markov model online, and Q-values of its states",
    HmmQAgent::build,
)
.with_defaults(1, 200_000);

struct HmmQAgent {
    learner: HmmQ,
    /// Made from the learner when it is asked for, or read from a checkpoint.
    policy: OnceCell<BeliefPolicy>,
    rng: Rng,
}

impl HmmQAgent {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        setup.discrete_actions("hmm-q")?;
        let defaults =
            HmmQConfig { discount: Some(setup.default_discount()), ..HmmQConfig::default() };
        let config = settings.resolve(defaults, |_| Ok(()))?;
        let learner = HmmQ::new(&config, setup.spec, setup.slots, setup.seed);
        Ok(Box::new(Self {
            learner: learner.map_err(under_agent)?.with_threads(setup.threads),
            policy: OnceCell::new(),
            rng: rng::stream(setup.seed, "exploration"),
        }))
    }
}

impl Agent for HmmQAgent {
    fn policy(&self) -> &dyn Policy {
        self.policy.get_or_init(|| self.learner.policy())
    }

    fn explore(&mut self, seen: &Observations, _: &mut Memory, actions: &mut [f32]) -> Result<()> {
        self.learner.explore(seen, &mut self.rng, actions)
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, metrics: &mut Metrics) -> Result<()> {
        self.policy.take();
        self.learner.learn(step)?;
        if let Some(mean) = self.learner.log_likelihood() {
            metrics.record("model/log_likelihood", mean);
        }
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        let mut policy = self.policy.take().unwrap_or_else(|| self.learner.policy());
        policy.visit_tables(|name, table| archive.doubles(name, table))?;
        self.policy = policy.into();
        Ok(())
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        let mut learner = self.learner.clone();
        archive.value("learner", &mut learner)?;
        self.learner.restore(learner)?;
        archive.value("rng", &mut self.rng)
    }
}

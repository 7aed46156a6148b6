//! `bam-qmdp` and `amrl-q`: tabular learners that choose when to pay for a look at the state.

use std::cell::OnceCell;

use halflight_envs::{
    Memory, Observations, Policy, Result, Transitions,
    rng::{self, Rng},
};
use halflight_solvers::measuring::{
    AmrlConfig, AmrlQ, BamConfig, BamQmdp, MeasuredTask, MeasuringLearner,
};

use crate::agent::{Agent, AgentKind, Archive, Metrics, Setup, settings::under_agent};

pub(super) const BAM_QMDP: AgentKind = AgentKind::new(
    "bam-qmdp",
    "learns a model and Q-values, and looks at the state when that is worth its price",
    |settings, setup| {
        let mut defaults = BamConfig::default();
        defaults.discount = setup.default_discount();
        Measuring::build(BamQmdp::new(&settings.resolve(defaults, |_| Ok(()))?, setup.spec), setup)
    },
);

pub(super) const AMRL_Q: AgentKind = AgentKind::new(
    "amrl-q",
    "Q-learning over actions with and without a paid look at the state",
    |settings, setup| {
        let mut defaults = AmrlConfig::default();
        defaults.discount = setup.default_discount();
        Measuring::build(AmrlQ::new(&settings.resolve(defaults, |_| Ok(()))?, setup.spec), setup)
    },
);

struct Measuring<L> {
    learner: L,
    /// Made from the learner when it is asked for.
    policy: OnceCell<L>,
    task: MeasuredTask,
    /// The looks of each slot's episode so far, and its rewards without their price.
    totals: Vec<(f64, f64)>,
    rng: Rng,
}

impl<L: MeasuringLearner + 'static> Measuring<L> {
    fn build(learner: Result<L>, setup: &Setup) -> Result<Box<dyn Agent>> {
        Ok(Box::new(Self {
            learner: learner.map_err(under_agent)?,
            policy: OnceCell::new(),
            task: MeasuredTask::new(setup.spec)?,
            totals: vec![(0.0, 0.0); setup.slots],
            rng: rng::stream(setup.seed, "exploration"),
        }))
    }
}

impl<L: MeasuringLearner> Agent for Measuring<L> {
    fn policy(&self) -> &dyn Policy {
        self.policy.get_or_init(|| self.learner.frozen())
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
        self.policy.take();
        self.learner.learn(step, memory);
        for (slot, totals) in self.totals.iter_mut().enumerate() {
            let taken = self.task.step(step, slot);
            *totals = (totals.0 + f64::from(taken.measured.is_some()), totals.1 + taken.reward);
            if step.steps[slot].ended() {
                let (looks, gross) = std::mem::take(totals);
                metrics.record("train/measurements", looks);
                metrics.record("train/measuring_cost", looks * self.task.cost);
                metrics.record("train/return_before_cost", gross);
            }
        }
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        let mut tables = self.learner.clone();
        archive.value("tables", &mut tables)?;
        self.policy.take();
        self.learner.restore(tables)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("totals", &mut self.totals)?;
        archive.value("rng", &mut self.rng)
    }
}

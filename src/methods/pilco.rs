//! `pilco`: policy search on a Gaussian-process model, with a filter in the loop.

use halflight_envs::{
    ActionChoice, EnvBatch, Memory, Observations, Policy, Result, Transitions,
    dataset::Dataset,
    rng::{self, Rng},
};
use halflight_solvers::{
    on_threads,
    pilco::{Pilco, PilcoConfig},
};

use crate::agent::{
    Agent, AgentKind, Archive, Metrics, Phase, Settings, Setup, settings::under_agent,
};

pub(super) const PILCO: AgentKind = AgentKind::new(
    "pilco",
    "learns a continuous controller from a few noisy episodes, with Gaussian processes",
    PilcoAgent::build,
)
.with_defaults(1, 600);

struct PilcoAgent {
    learner: Pilco,
    rng: Rng,
    threads: usize,
}

impl PilcoAgent {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        let (config, mut rng) = (
            settings.resolve(PilcoConfig::default(), |_| Ok(()))?,
            rng::stream(setup.seed, "exploration"),
        );
        let learner =
            Pilco::new(&config, setup.spec, setup.slots, &mut rng).map_err(under_agent)?;
        // A tape that doubles as it grows takes twice its bytes.
        setup.budget.update("agent.inducing_points", 2.0 * learner.bytes_needed() / 4.0)?;
        Ok(Box::new(Self { learner, rng, threads: setup.threads }))
    }
}

impl Agent for PilcoAgent {
    fn policy(&self) -> &dyn Policy {
        self.learner.policy()
    }

    fn phase(&self) -> Phase {
        self.learner.pending().map_or(Phase::Interact, |(done, total)| Phase::Prepare {
            name: "learning",
            done,
            total,
        })
    }

    fn prepare(&mut self, _: &mut EnvBatch, _: &Dataset, metrics: &mut Metrics) -> Result<()> {
        let (name, loss) = on_threads(self.threads, || self.learner.improve())?;
        metrics.record(&format!("loss/{name}"), loss);
        let noise =
            self.learner.policy().sensor_noise().filter(|_| self.learner.pending().is_none());
        for (element, deviation) in noise.into_iter().flatten().enumerate() {
            metrics.record(&format!("model/sensor_noise_{element}"), deviation);
        }
        Ok(())
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        self.learner.policy().act(seen, memory, ActionChoice::Greedy, &mut self.rng, actions)
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, _: &mut Metrics) -> Result<()> {
        on_threads(self.threads, || self.learner.observe(step)).map_err(under_agent)
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        let (policy, _) = self.learner.parts_mut();
        let mut model = policy.save_model()?;
        archive.value("model", &mut model)?;
        policy.restore_model(&model)?;
        archive.doubles("controller", policy.controller_mut())
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("round", self.learner.parts_mut().1)?;
        archive.value("rng", &mut self.rng)
    }
}

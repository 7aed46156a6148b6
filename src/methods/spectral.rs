//! `spectral`: learns a POMDP from random play by linear algebra, and plans on it.

use halflight_envs::{
    EnvBatch, Memory, Observations, Policy, Result, Space, Transitions,
    dataset::Dataset,
    model::format_pomdp,
    rng::{self, Rng},
};
use halflight_solvers::spectral::{LearnedModel, Record, SpectralConfig, SpectralPolicy};

use crate::agent::{
    Agent, AgentKind, Archive, Learns, Metrics, Phase, Report, Settings, Setup,
    settings::{key_under_agent, under_agent},
};

pub(super) const SPECTRAL: AgentKind = AgentKind::new(
    "spectral",
    "learns a POMDP from random play by an SVD, and plans on it",
    Spectral::build,
)
.with_defaults(1, 1_000_000)
.learning(Learns::Either);

/// A model is learnt whenever the steps have doubled from here, and at the run's end.
const FIRST_FIT: u64 = 1000;
const LOGGED_SINGULAR_VALUES: usize = 8;

struct Spectral {
    config: SpectralConfig,
    policy: SpectralPolicy,
    record: Record,
    actions: Space,
    rng: Rng,
    seed: u64,
    offline: bool,
    steps: u64,
    total_steps: u64,
}

impl Spectral {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        setup.discrete_actions("spectral")?;
        let mut defaults = SpectralConfig::default();
        defaults.discount =
            setup.spec.discount.filter(|&own| own < 1.0).unwrap_or(defaults.discount);
        let config = settings.resolve(defaults, |_| Ok(()))?;
        let record =
            Record::new(setup.spec, setup.slots, config.reward_symbols).map_err(under_agent)?;
        setup.budget.buffer("steps", "the record of play", 2.0 * setup.steps as f64)?;
        Ok(Box::new(Self {
            policy: SpectralPolicy::new(&config, setup.spec).map_err(under_agent)?,
            config,
            record,
            actions: setup.spec.actions.clone(),
            rng: rng::stream(setup.seed, "exploration"),
            seed: setup.seed,
            offline: setup.offline,
            steps: 0,
            total_steps: setup.steps,
        }))
    }

    fn fit(&mut self, metrics: &mut Metrics) -> Result<()> {
        let model =
            LearnedModel::learn(&self.record, &self.config, &mut rng::stream(self.seed, "model"))?;
        metrics.record("model/states", model.operators.states() as f64);
        metrics.record("model/groups", model.groups.len() as f64);
        for (number, &value) in (1..=LOGGED_SINGULAR_VALUES).zip(&model.singular_values) {
            metrics.record(&format!("model/singular_value_{number}"), value);
        }
        self.policy.adopt(model)
    }
}

impl Agent for Spectral {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn phase(&self) -> Phase {
        match (self.offline, self.policy.model()) {
            (false, _) => Phase::Interact,
            (true, None) => Phase::Prepare { name: "model", done: 0, total: 1 },
            (true, Some(_)) => Phase::Done,
        }
    }

    fn prepare(&mut self, _: &mut EnvBatch, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        self.record.add_dataset(data).and_then(|()| self.fit(metrics)).map_err(key_under_agent)
    }

    fn explore(&mut self, _: &Observations, _: &mut Memory, actions: &mut [f32]) -> Result<()> {
        actions.chunks_mut(1).for_each(|action| self.actions.sample(&mut self.rng, action));
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, metrics: &mut Metrics) -> Result<()> {
        self.record.add(step).map_err(key_under_agent)?;
        let doublings = |steps: u64| (steps / FIRST_FIT).checked_ilog2();
        let before = self.steps;
        self.steps += step.steps.len() as u64;
        if self.steps >= self.total_steps {
            self.fit(metrics).map_err(key_under_agent)?;
        } else if doublings(self.steps) > doublings(before) {
            // More data may cure what fails now.
            _ = self.fit(metrics);
        }
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        let mut model = self.policy.model().cloned();
        archive.value("model", &mut model)?;
        model.filter(|_| archive.is_reading()).map_or(Ok(()), |model| self.policy.adopt(model))
    }

    fn report(&self) -> Result<Report> {
        let Some(model) = self.policy.model() else { return Ok(Report::default()) };
        let mut files = vec![("learned.json".into(), format!("{:#}\n", model.summary()).into())];
        if model.separates() {
            let text = format_pomdp(&model.to_pomdp(&self.config)?)?;
            files.push(("learned.pomdp".into(), text.into()));
        }
        Ok(Report { files, ..Report::default() })
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("record", &mut self.record)?;
        archive.value("steps", &mut self.steps)?;
        archive.value("rng", &mut self.rng)
    }
}

//! `solver`: the policy that a solver finds in the task's model. It has nothing to learn.

use std::{ops::ControlFlow, sync::Arc};

use halflight_envs::{
    ActionChoice, EnvBatch, EnvSpec, Error, Memory, Observations, Policy, Result, View,
    dataset::Dataset, model::Pomdp, rng::Rng,
};
use halflight_solvers::planning::{PlannedPolicy, ReferenceBounds, Solution, SolveConfig, solve};

use crate::agent::{
    Agent, AgentKind, Archive, Metrics, Phase, Proof, Report, Settings, Setup,
    settings::{Unused, under_agent},
};

pub(crate) const SOLVER: AgentKind = AgentKind::new(
    "solver",
    "solves the task's model and takes no steps; `halflight solve --out` writes one",
    Solver::build,
);

/// Ends a solve whose bounds would take too long to meet.
const DEFAULT_BACKUPS: u64 = 10_000;

pub(crate) struct Solver {
    config: SolveConfig,
    model: Arc<Pomdp>,
    policy: Option<PlannedPolicy>,
    proof: Option<Proof>,
}

impl Solver {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        let model = setup
            .spec
            .require_model("`solver`")
            .map_err(|cause| Error::unsuitable(cause.to_string()))?;
        let mut defaults = SolveConfig::default();
        defaults.backups = Some(DEFAULT_BACKUPS);
        let unused = Unused { keys: &["threads"], user: "a run, whose own `threads` apply," };
        let mut config = settings
            .resolve_without(unused, defaults, |config| config.validate().map_err(under_agent))?;
        config.threads = setup.threads;
        if config.timeout.is_some() {
            return Err(Error::setting(
                "agent.timeout",
                "a run must repeat exactly; limit it by `backups` or `precision`",
            ));
        }
        if model.discount() >= 1.0 && config.horizon.is_none() {
            return Err(Error::setting(
                "agent.horizon",
                "the model's discount is 1, so its value may be infinite; set this \
                 key, or `env.args.discount` below 1",
            ));
        }
        Ok(Box::new(Self::new(config, setup.spec)?))
    }

    /// An agent that has yet to solve the task.
    pub(crate) fn new(config: SolveConfig, spec: &EnvSpec) -> Result<Self> {
        let model = spec.require_model("solving")?;
        if spec.view != View::Exact {
            return Err(Error::setting(
                "env.wrappers",
                "a solved policy reads its model's own observations; remove them",
            ));
        }
        if let Some(horizon) = config.horizon
            && spec.time_limit.is_none_or(|limit| limit as usize > horizon)
        {
            return Err(Error::setting(
                "env.time_limit",
                format!("must be at most {horizon}, the horizon that the policy is solved for"),
            ));
        }
        Ok(Self { config, model: Arc::clone(model), policy: None, proof: None })
    }

    /// Takes `solution` as its own.
    pub(crate) fn adopt(&mut self, solution: Solution) -> Result<()> {
        let Solution { lower, upper, blind, plan, .. } = solution;
        let bounds = ReferenceBounds { lower, upper, blind };
        self.proof = Some(Proof::new(&self.model, plan.horizon(), bounds));
        self.policy = Some(plan.policy(&self.model)?);
        Ok(())
    }
}

impl Policy for Solver {
    fn memory_width(&self) -> usize {
        PlannedPolicy::memory_width_for(&self.model)
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let unsolved = || Error::input("this run was stopped before its solve; resume it");
        self.policy.as_ref().ok_or_else(unsolved)?.act(seen, memory, choice, rng, actions)
    }
}

impl Agent for Solver {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn phase(&self) -> Phase {
        match self.policy {
            None => Phase::Prepare { name: "solve", done: 0, total: 1 },
            Some(_) => Phase::Done,
        }
    }

    fn prepare(&mut self, _: &mut EnvBatch, _: &Dataset, metrics: &mut Metrics) -> Result<()> {
        let solution = solve(&self.model, &self.config, |_| ControlFlow::Continue(()))?;
        metrics.record("solve/lower", solution.lower);
        metrics.record("solve/upper", solution.upper);
        self.adopt(solution)
    }

    fn report(&self) -> Result<Report> {
        Ok(Report { proof: self.proof, ..Report::default() })
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        let mut plan = self.policy.as_ref().map(|policy| policy.plan().clone());
        archive.value("plan", &mut plan)?;
        if archive.is_reading() {
            self.policy = plan.map(|plan| plan.policy(&self.model)).transpose()?;
        }
        archive.value("proof", &mut self.proof)
    }

    fn keep_training(&mut self, _: &mut Archive) -> Result<()> {
        Ok(())
    }
}

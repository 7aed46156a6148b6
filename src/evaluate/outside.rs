//! Scoring a policy that no checkpoint holds, such as a Python function.

use std::{fs, path::Path};

use halflight_envs::{ActionChoice, EnvConfig, EnvSpec, Error, Policy, Result};

use super::{EvalOptions, Evaluation, Evaluator};
use crate::{
    agent::{Agent, AgentKind, Archive, Metrics, settings::to_table},
    checkpoint::{CONFIG, is_occupied, is_run},
    config::{Config, Registry, RunPlan},
    logs::{Lengths, Log},
};

/// The config key that marks the run folder of such a policy.
pub(crate) const OUTSIDE: &str = "outside";

/// Where to leave the score of a policy, for reports.
pub struct Outside<'a> {
    /// A new run folder.
    pub out: &'a Path,
    /// What reports call the policy.
    pub name: &'a str,
}

struct Untrained<P>(P);

impl<P: Policy> Agent for Untrained<P> {
    fn policy(&self) -> &dyn Policy {
        &self.0
    }

    fn keep_policy(&mut self, _: &mut Archive) -> Result<()> {
        Ok(())
    }

    fn keep_training(&mut self, _: &mut Archive) -> Result<()> {
        Ok(())
    }
}

/// Scores the policy that `make` returns, on the episodes that [`evaluate`](super::evaluate) plays
/// with these `options`. It plays one at a time, so the policy may keep a state of its own.
pub fn evaluate_outside<P: Policy>(
    options: &EvalOptions,
    record: Option<Outside>,
    make: impl FnOnce(&EnvConfig, &EnvSpec) -> Result<P>,
) -> Result<Evaluation> {
    if let Some(Outside { out, .. }) =
        record.as_ref().filter(|of| is_occupied(of.out) || is_run(of.out))
    {
        return Err(Error::input(format!("{} already holds a run; choose another", out.display())));
    }
    // A plan names an agent, though this one is never built.
    let kind = AgentKind::new(OUTSIDE, "", |_, _| Err(Error::run("it cannot be built")));
    let (registry, mut config) = (Registry::default().with_agent(kind), Config::default());
    options.apply(&mut config)?;
    config.set_value("agent.kind", OUTSIDE)?;
    let mut plan = RunPlan::new(&registry, &config)?;
    plan.env.only_acting = true;
    let mut envs = Evaluator::copies(&registry, &plan.env, 1, None)?;
    if let Some(trials) = &envs.spec().trials {
        envs.line_up(trials.evaluation(), 0)?;
    }
    let agent = Untrained(make(&plan.env, envs.spec())?);
    let mut evaluator = Evaluator::new(envs, &plan, &agent, options.seed)?;
    // Greedy play would also walk a team's policy through every history, which a state forbids.
    let score = evaluator.score(agent.policy(), ActionChoice::Sample, |_, _| Ok(()))?;
    record.map_or(Ok(()), |record| record.write(&plan, options.seed, &score))?;
    Ok(score)
}

impl Outside<'_> {
    /// A run of no steps, with a config and one evaluation.
    fn write(&self, plan: &RunPlan, seed: u64, score: &Evaluation) -> Result<()> {
        let (mut config, mut task) = (Config::default(), to_table(&plan.env)?);
        task.remove("count");
        config.set_value(OUTSIDE, true)?;
        config.set_value("seed", seed as i64)?;
        config.set_value("env", task)?;
        config.set_value("agent.kind", self.name)?;
        fs::create_dir_all(self.out).map_err(|cause| Error::writing(self.out, cause))?;
        let mut metrics = Metrics::default();
        score.record(&mut metrics);
        metrics.record("time/seconds", 0.0);
        Log::open(self.out, &Lengths::new())?.scalars(0, None, &metrics.take())?;
        let text = config.to_toml();
        halflight_envs::files::replace(&self.out.join(CONFIG), |out| out.write_all(text.as_bytes()))
    }
}

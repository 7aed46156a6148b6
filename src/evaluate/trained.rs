//! A checkpoint's policy, for use outside halflight's own loop.

use std::path::Path;

use halflight_envs::{ActionChoice, EnvSpec, Error, Policy, Result};

use crate::{
    agent::Agent,
    checkpoint::find_checkpoint,
    config::{Config, NO_TASK, Registry, RunPlan},
    onnx::Graph,
};

/// The version of an exported model's inputs and outputs.
const ONNX_VERSION: u32 = 1;

/// A trained policy. Loading one starts no Python task.
pub struct Trained {
    agent: Box<dyn Agent>,
    spec: EnvSpec,
    plan: RunPlan,
    kind: String,
}

impl Trained {
    /// Reads a checkpoint, or the latest or `best` one of a run.
    pub fn load(registry: &Registry, path: &Path, best: bool) -> Result<Self> {
        let checkpoint = find_checkpoint(path, best)?;
        let mut config = Config::stored(&checkpoint)?;
        config.set_value("device", "cpu")?;
        let (mut plan, mut spec) = (RunPlan::new(registry, &config)?, checkpoint.spaces()?.spec());
        if !plan.env.is_gymnasium() && plan.env.id != NO_TASK {
            // A planner needs the model too.
            spec = registry.spec(&plan.env)?;
        }
        let mut agent =
            plan.agent(registry, &spec).map_err(|error| config.locate(error, "agent"))?;
        checkpoint.restore_policy(agent.as_mut())?;
        Ok(Self { agent, spec, plan, kind: config.text("agent.kind").unwrap_or_default().into() })
    }

    /// The policy. It reads observations as the run's wrappers leave them.
    pub fn policy(&self) -> &dyn Policy {
        self.agent.policy()
    }

    /// The task that it was trained on, with its wrappers.
    pub fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    /// How the run's own evaluations chose actions.
    pub fn choice(&self) -> ActionChoice {
        self.plan.eval.choice()
    }

    /// Whether the run changed its task's observations before the policy read them.
    pub fn has_wrappers(&self) -> bool {
        !self.plan.env.wrappers.is_empty() || self.plan.env.reveal_privileged
    }

    /// One greedy step, as an ONNX model.
    pub fn to_onnx(&self) -> Result<Vec<u8>> {
        let metadata = [
            ("halflight_format", ONNX_VERSION.to_string()),
            ("agent", self.kind.clone()),
            ("observation_space", self.spec.observations.to_string()),
            ("action_space", self.spec.actions.to_string()),
        ];
        let width = self.policy().memory_width();
        Graph::model(&self.spec, width, &metadata, |ports| self.agent.trace(ports)).ok_or_else(|| {
            Error::input(format!(
                "`{}` has no ONNX form; `ppo`, `sac`, `rql-ais`, `r2d2`, `dqn`, `pgif`, `bc` and \
                 `brac` have one if their memory core does, and the Python package's `load` runs any policy",
                self.kind
            ))
        })
    }
}

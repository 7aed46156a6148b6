//! `halflight list`.

use halflight_envs::{Result, built_in_tasks};
use serde_json::json;

use super::{
    ExitCode,
    output::{Output, columns},
};
use crate::config::{Registry, presets};

/// List the built-in agents, tasks, presets or suites.
#[derive(clap::Args)]
pub(super) struct List {
    /// What to list.
    #[arg(value_parser = ["agents", "envs", "presets", "suites"])]
    what: String,
}

impl List {
    pub(super) fn run(self, registry: &Registry, output: Output) -> Result<ExitCode> {
        let rows: Vec<(String, String)> = match self.what.as_str() {
            "agents" => {
                registry.agents().iter().map(|of| (of.name.into(), of.summary.into())).collect()
            }
            "envs" => tasks(registry),
            "suites" => crate::benchmark::suites()?,
            _ => presets().map(|of| (of.name.into(), of.summary.into())).collect(),
        };
        let entries: Vec<_> = rows
            .iter()
            .map(|(name, summary)| json!({ "name": name, "summary": summary }))
            .collect();
        output.result(&json!({ self.what: entries }), columns(rows))
    }
}

/// The id and the summary of each task, the program's own first.
fn tasks(registry: &Registry) -> Vec<(String, String)> {
    let own = registry.own_tasks().map(|id| (id.into(), "a task of this program".into()));
    own.chain(built_in_tasks().into_iter().map(|of| (of.id, of.summary))).collect()
}

#[cfg(test)]
mod tests {
    use halflight_envs::{Env, EnvSpec, Space, Step};

    use super::*;

    struct Idle;

    impl Env for Idle {
        fn spec(&self) -> EnvSpec {
            EnvSpec::new(Space::Discrete(1), Space::Discrete(1))
        }

        fn reset(&mut self, _: u64, _: &mut [f32]) -> Result<()> {
            Ok(())
        }

        fn step(&mut self, _: &[f32], _: &mut [f32]) -> Result<Step> {
            Ok(Step { reward: 0.0, terminated: true, truncated: false })
        }
    }

    #[test]
    fn a_programs_own_tasks_are_listed_before_the_built_in_ones() {
        let listed = tasks(&Registry::default().with_task("idle", || Idle));
        assert_eq!((&*listed[0].0, listed.len()), ("idle", built_in_tasks().len() + 1));
    }
}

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
            "envs" => built_in_tasks().into_iter().map(|of| (of.id, of.summary)).collect(),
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

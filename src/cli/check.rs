//! `halflight check`.

use halflight_envs::Result;

use super::{
    ExitCode,
    output::{Output, columns, notices},
};
use crate::{config::Registry, train::check};

/// Validate and describe a config, a task, a data set or a checkpoint.
#[derive(clap::Args)]
pub(super) struct Check {
    /// A preset, a config file, a task id, a model file, a data set or a run folder.
    #[arg(value_name = "FILE|ENV|PRESET")]
    target: String,
    /// Change a config key first. With a data set, env.id=ENV tests whether it fits that task.
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Check {
    pub(super) fn run(self, registry: &Registry, output: Output) -> Result<ExitCode> {
        let checked = check(registry, &self.target, &self.set)?;
        notices(&checked.notices);
        let facts = checked.facts.iter().map(|(name, value)| {
            (name.replace('_', " "), value.as_str().map_or_else(|| value.to_string(), String::from))
        });
        // A task that could not be loaded has no facts.
        let verdict = match checked.facts.is_empty() {
            true => format!("{} could be checked only in part, as the note says", self.target),
            false => format!("{} is a valid {}", self.target, checked.kind),
        };
        let parts = [verdict, columns(facts)];
        let parts: Vec<_> = parts
            .into_iter()
            .chain(checked.config.clone())
            .filter(|part| !part.is_empty())
            .collect();
        output.result(&checked, parts.join("\n\n").trim_end())
    }
}

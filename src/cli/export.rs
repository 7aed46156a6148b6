//! `halflight export`.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use halflight::{Config, Registry, Result, envs::model::format_pomdp, task_model};
use serde_json::json;

use super::output::{Output, OutputFile};

/// Write a task's model for other tools.
#[derive(clap::Args)]
pub(super) struct Export {
    /// A built-in task with a model, or a .pomdp or .pomdpx file.
    env: String,
    /// The file to write, in Cassandra's format.
    #[arg(long, value_name = "FILE")]
    pomdp: PathBuf,
    /// Change one of env.args.
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Export {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        let file = OutputFile::new(&self.pomdp, &[Path::new(&self.env)])?;
        let mut config = Config::default();
        config.set_task(&self.env)?;
        self.set.iter().try_for_each(|assignment| config.set(assignment))?;
        let model = task_model(&Registry::default(), &config)?;
        let text = format_pomdp(&model)?;
        file.write(|out| out.write_all(text.as_bytes()))?;
        let path = self.pomdp.display().to_string();
        output.result(&json!({ "file": path }), format_args!("wrote {path}"))
    }
}

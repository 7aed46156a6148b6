//! `halflight export`.

use std::path::{Path, PathBuf};

use halflight_envs::{Result, model::format_pomdp};
use serde_json::json;

use super::{
    ExitCode,
    output::{Output, OutputFile, notices},
};
use crate::{
    config::{Config, Registry, task_model},
    evaluate::Trained,
};

/// Write a policy or a task's model for other tools.
#[derive(clap::Args)]
#[group(id = "format", required = true, args = ["onnx", "pomdp"])]
pub(super) struct Export {
    /// A run or a checkpoint; with --pomdp, a built-in task with a model or a model file.
    #[arg(value_name = "RUN|ENV")]
    source: String,
    /// Write one step of the run's policy, with its memory as an input and an output.
    #[arg(long, value_name = "FILE", conflicts_with = "pomdp")]
    onnx: Option<PathBuf>,
    /// Take the run's best checkpoint, not its latest.
    #[arg(long, conflicts_with = "pomdp")]
    best: bool,
    /// Write the task's model in Cassandra's format.
    #[arg(long, value_name = "FILE")]
    pomdp: Option<PathBuf>,
    /// Change one of the task's env.args.
    #[arg(long, value_name = "KEY=VALUE", conflicts_with = "onnx")]
    set: Vec<String>,
}

impl Export {
    pub(super) fn run(self, registry: &Registry, output: Output) -> Result<ExitCode> {
        let path = self.onnx.as_ref().or(self.pomdp.as_ref()).expect("one format is required");
        let file = OutputFile::new(path, &[Path::new(&self.source)])?;
        let bytes =
            if self.onnx.is_some() { self.policy(registry)? } else { self.model(registry)? };
        file.write(|out| out.write_all(&bytes))?;
        let path = path.display().to_string();
        output.result(&json!({ "file": path }), format_args!("wrote {path}"))
    }

    fn policy(&self, registry: &Registry) -> Result<Vec<u8>> {
        let trained = Trained::load(registry, Path::new(&self.source), self.best)?;
        let model = trained.to_onnx()?;
        if trained.has_wrappers() {
            notices(
                &["the model reads observations as the run's `env.wrappers` and `env.reveal_privileged` leave them".into()],
            );
        }
        Ok(model)
    }

    fn model(&self, registry: &Registry) -> Result<Vec<u8>> {
        let mut config = Config::default();
        config.set_task(&self.source)?;
        self.set.iter().try_for_each(|assignment| config.set(assignment))?;
        let model = task_model(registry, &config)?;
        notices(model.notices());
        Ok(format_pomdp(&model)?.into())
    }
}

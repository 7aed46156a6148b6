//! `halflight benchmark`.

use std::{ffi::OsString, path::PathBuf, slice};

use halflight_envs::Result;
use serde_json::json;

use super::{
    ExitCode,
    output::{Output, OutputFile, notices},
    sweep::Sweep,
};
use crate::{
    benchmark::Suite,
    config::Registry,
    report::{Scorecard, Study, StudyOptions},
};

/// Sweep over a suite of tasks, and report each score beside random play, the optimum and the published mark.
#[derive(clap::Args)]
#[command(mut_arg("env", |flag| flag.hide(true)), mut_arg("data", |flag| flag.hide(true)))]
#[command(mut_arg("agent", |flag| flag.help("The method [default: the config's, or ppo]")))]
pub(super) struct Benchmark {
    /// A built-in suite (see `halflight list suites`) or a TOML file.
    #[arg(value_name = "SUITE")]
    suite: PathBuf,
    #[command(flatten)]
    sweep: Sweep,
}

impl Benchmark {
    pub(super) fn run(
        self,
        registry: &Registry,
        output: Output,
        program: Vec<OsString>,
    ) -> Result<ExitCode> {
        let (suite, mut search) = (Suite::load(&self.suite)?, self.sweep.search()?);
        let caveats = suite.apply(&mut search)?;
        notices(&caveats);
        let (mut result, mut text, code) =
            self.sweep.carry_out(registry, &search, program, |_| Vec::new())?;
        if !self.sweep.dry_run {
            let options = StudyOptions { metric: Some(suite.metric.clone()), ..Default::default() };
            let study = Study::read(slice::from_ref(&self.sweep.out), &options)?;
            notices(&study.notices);
            let card = Scorecard::new(&suite, &study, &caveats);
            let (name, path) = (self.suite.to_string_lossy(), self.sweep.out.join("report.html"));
            OutputFile::new(&path, &[])?.write(|out| out.write_all(card.page(&name).as_bytes()))?;
            text = format!("{}\n\n{text}\nwrote {}", card.markdown(), path.display());
            result["report"] = path.display().to_string().into();
            result["metric"] = suite.metric.as_str().into();
            result["tasks"] = json!(card.tasks);
        }
        output.result(&result, text).map(|_| code)
    }
}

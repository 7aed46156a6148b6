//! `halflight collect`.

use std::{path::PathBuf, sync::atomic::Ordering};

use halflight_envs::{
    Result,
    dataset::{Format, minari_notice},
};

use super::{
    ExitCode, count,
    eval::Playing,
    output::{Output, columns, notices, say},
    progress::Progress,
    train::stop_on_signals,
};
use crate::{
    config::Registry,
    evaluate::{CollectOptions, EvalOptions, collect},
};

/// Record episodes of a checkpoint, a solved policy or random play as a data set.
#[derive(clap::Args)]
pub(super) struct Collect {
    /// A run folder, one checkpoint in it, or what `solve --out` wrote.
    #[arg(value_name = "RUN|CHECKPOINT", required_unless_present = "random")]
    path: Option<PathBuf>,
    /// Play --env with random actions, and no policy.
    #[arg(long, requires = "env", conflicts_with_all = ["path", "epsilon", "best", "sample", "greedy"])]
    random: bool,
    /// The new data set. Nothing is ever overwritten.
    #[arg(long, value_name = "PATH")]
    out: PathBuf,
    /// One file of our own, or a folder that Minari opens.
    #[arg(long, value_parser = ["halflight", "minari"], default_value = "halflight")]
    format: String,
    /// Episodes to record.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = EvalOptions::default().episodes)]
    episodes: u64,
    /// Record exactly this many steps instead.
    #[arg(long, value_name = "N", value_parser = count, conflicts_with = "episodes")]
    steps: Option<u64>,
    /// The chance that a random action replaces the policy's.
    #[arg(long, value_name = "P", allow_negative_numbers = true, default_value_t = 0.0)]
    epsilon: f64,
    #[command(flatten)]
    playing: Playing,
}

impl Collect {
    pub(super) fn run(self, registry: &Registry, output: Output) -> Result<ExitCode> {
        let mut options = CollectOptions::new(&self.out);
        options.format = if self.format == "minari" { Format::Minari } else { Format::Halflight };
        (options.steps, options.epsilon) = (self.steps, self.epsilon);
        options.play = self.playing.options(self.episodes);
        let signal = stop_on_signals(&options.stop)?;
        let (unit, total) = self.steps.map_or(("episode", self.episodes), |steps| ("step", steps));
        let mut progress = Progress::new();
        options.observer = Box::new(move |done| progress.count(unit, done, total, ""));

        let mut report = collect(registry, self.path.as_deref(), options)?;
        if self.format == "minari" && report.path.is_some() {
            report.notices.extend(minari_notice(&self.out));
        }
        notices(&report.notices);
        let held = &report.summary;
        let ends = format!("{} terminated, {} truncated", held.terminated, held.truncated);
        let range = format!("from {:.4} to {:.4}", held.min_return, held.max_return);
        let rows = [
            ("data set", report.path.clone().unwrap_or("none, as no step was played".into())),
            ("episodes", format!("{} ({ends})", held.episodes)),
            ("steps", held.steps.to_string()),
            ("return", format!("{:.4} ({range})", held.mean_return)),
            ("time", format!("{:.1} s", report.seconds)),
        ];
        let success = output.result(&report, columns(rows))?;
        if !report.interrupted {
            return Ok(success);
        }
        say("stopped early; episodes that were in play are stored as truncated");
        Ok(128 + signal.load(Ordering::Relaxed) as u8)
    }
}

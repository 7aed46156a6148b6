//! `halflight tune`.

use std::{
    ffi::OsString,
    path::PathBuf,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use halflight_envs::{Error, Result};
use serde_json::json;

use super::{
    ExitCode, count, count_in,
    output::{Output, columns, notices, say},
    sweep::GoalFlags,
    train::{Changes, stop_on_signals},
};
use crate::{
    config::Registry,
    sweep::MAX_RUNS,
    tune::{Options, Outcome, Plan, TrialState, words},
};

/// Search for good settings with Optuna, and write DIR/best.toml. Repeat the command to go on.
#[derive(clap::Args)]
pub(super) struct Tune {
    /// A preset or a TOML file.
    #[arg(value_name = "PRESET|FILE")]
    config: Option<PathBuf>,
    /// The folder for the study and its runs.
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Trials in all, with those that the folder already has.
    #[arg(long, value_name = "N", value_parser = count_in(1..=MAX_RUNS as u64), default_value_t = 30)]
    trials: u64,
    /// Start no trial after this many seconds.
    #[arg(long, value_name = "SECONDS", value_parser = count)]
    timeout: Option<u64>,
    /// Search a key in uniform(A,B), log(A,B), int(A,B), times(A,B) or a list A,B,... [default: the agent's own space].
    #[arg(long, value_name = "KEY=RANGE")]
    space: Vec<String>,
    #[command(flatten)]
    goal: GoalFlags,
    /// How Optuna chooses trials.
    #[arg(long, value_parser = ["tpe", "random"], default_value = "tpe")]
    sampler: String,
    /// How Optuna stops poor trials early.
    #[arg(long, value_parser = ["median", "none"], default_value = "median")]
    pruner: String,
    /// Train this many of the best trials again on new seeds, beside the untuned config.
    #[arg(long, value_name = "N", value_parser = count_in(0..=100usize), default_value_t = 3)]
    confirm: usize,
    /// New seeds for each of those.
    #[arg(long, value_name = "N", value_parser = count_in(1..=1000u64), default_value_t = 3)]
    seeds: u64,
    /// The seed of the search and of all its runs [default: the config's].
    #[arg(long, value_name = "N", value_parser = count_in(0..=u32::MAX))]
    seed: Option<u32>,
    #[command(flatten)]
    changes: Changes,
    /// Where the runs go.
    #[arg(long, value_parser = ["local", "ray"], default_value = "local")]
    backend: String,
    /// Runs at a time [default: as many as there are cores for].
    #[arg(long, value_name = "N", value_parser = count_in(1..=u16::MAX))]
    jobs: Option<u16>,
    /// The Ray cluster, as for `sweep`.
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<String>,
    /// Validate and print the search space, and write nothing.
    #[arg(long)]
    dry_run: bool,
}

impl Tune {
    pub(super) fn run(
        self,
        registry: &Registry,
        output: Output,
        program: Vec<OsString>,
    ) -> Result<ExitCode> {
        if self.address.is_some() && self.backend != "ray" {
            return Err(Error::input("`--address` goes with `--backend ray`"));
        }
        let config = self.changes.applied_to(self.config.as_ref())?;
        let plan =
            Plan::new(registry, config, &self.space, self.goal.goal(), self.seed.map(u64::from))?;
        notices(&plan.notices);
        let (ranges, goal) = (plan.space.ranges(), &plan.goal);
        let mut result =
            json!({ "space": ranges, "metric": goal.metric, "minimize": goal.minimize });
        if self.dry_run {
            return output.result(&result, ranges.join("\n"));
        }
        let direction = if goal.minimize { "minimizing" } else { "maximizing" };
        say(format_args!("{direction} {} over {}", goal.metric, ranges.join(" ")));
        let stop = Arc::default();
        let signal = stop_on_signals(&stop)?;
        let options = Options {
            out: &self.out,
            trials: self.trials,
            timeout: self.timeout.map(Duration::from_secs),
            sampler: &self.sampler,
            pruner: &self.pruner,
            confirm: self.confirm,
            seeds: self.seeds,
            on_ray: self.backend == "ray",
            address: self.address.as_deref(),
            jobs: self.jobs.map(usize::from),
            stop: &stop,
            tell: &|line| say(line),
        };
        let outcome = plan.run(&options, program)?;
        result["trials"] = json!(outcome.trials);
        result["candidates"] = json!(outcome.candidates);
        result["config"] = json!(outcome.file.as_ref().map(|file| file.display().to_string()));
        output.result(&result, self.summary(&outcome))?;
        Ok(if outcome.file.is_some() { 0 } else { 128 + signal.load(Ordering::Relaxed) as u8 })
    }

    fn summary(&self, Outcome { trials, candidates, file }: &Outcome) -> String {
        let [complete, pruned, failed] =
            [TrialState::Complete, TrialState::Pruned, TrialState::Failed]
                .map(|state| trials.iter().filter(|trial| trial.state == state).count());
        let mut text = format!("trials: {complete} complete, {pruned} pruned, {failed} failed\n");
        let (Some(best), Some(file)) = (candidates.first(), file) else {
            return text + "stopped and saved; repeat the command to go on";
        };
        text += &columns(candidates.iter().map(|of| (&of.name, of.score)));
        text += &format!("\nbest: {}", words(&best.settings));
        match candidates[1..].iter().find(|of| of.settings.is_empty()) {
            _ if self.confirm == 0 => text += "\nit was not confirmed, so its score is partly luck",
            Some(untuned) if !best.score.is_clear_of(untuned.score) => {
                text +=
                    "\nchance could explain its lead over the untuned config; `--seeds` adds seeds";
            }
            _ => {}
        }
        text + &format!("\nwrote {}", file.display())
    }
}

//! `halflight sweep`.

use std::{
    ffi::OsString,
    mem,
    path::PathBuf,
    sync::{Arc, atomic::Ordering},
};

use halflight_envs::{Error, Result};
use serde_json::{Value, json};

use super::{
    ExitCode, count, count_in,
    output::{Output, notices, say},
    train::{Changes, stop_on_signals},
};
use crate::{
    config::Registry,
    sweep::{self, Best, Control, Dimension, Goal, Job, Search, State},
};

/// Train many seeds and settings, each as its own run. Repeat the command to finish what is missing.
#[derive(clap::Args)]
pub(super) struct RankedSweep {
    #[command(flatten)]
    sweep: Sweep,
    #[command(flatten)]
    goal: GoalFlags,
}

/// The flags that say which run is better.
#[derive(clap::Args)]
pub(super) struct GoalFlags {
    /// The logged scalar to rank by, such as eval/info/NAME [default: eval.metric, or the return].
    #[arg(long, value_name = "NAME")]
    metric: Option<String>,
    /// Less of that metric is better.
    #[arg(long, requires = "metric")]
    minimize: bool,
}

impl GoalFlags {
    pub(super) fn goal(&self) -> Option<Goal> {
        self.metric.clone().map(|metric| Goal { metric, minimize: self.minimize })
    }
}

impl RankedSweep {
    pub(super) fn run(
        self,
        registry: &Registry,
        output: Output,
        program: Vec<OsString>,
    ) -> Result<ExitCode> {
        let goal = self.goal.goal();
        let (result, text, code) =
            self.sweep.carry_out(registry, &self.sweep.search()?, program, |sweep| {
                let (best, notes) = sweep.best(goal.as_ref());
                notices(&notes);
                best
            })?;
        output.result(&result, text).map(|_| code)
    }
}

// The flags that `sweep` and `benchmark` share.
#[derive(clap::Args)]
pub(super) struct Sweep {
    /// Presets or TOML files.
    #[arg(value_name = "PRESET|FILE")]
    configs: Vec<PathBuf>,
    /// The folder for the runs.
    #[arg(long, value_name = "DIR")]
    pub(super) out: PathBuf,
    /// Seeds for each setting.
    #[arg(long, value_name = "N", value_parser = count_in(1..=u32::MAX), default_value_t = 3)]
    seeds: u32,
    /// The first of those seeds.
    #[arg(long, value_name = "N", value_parser = count_in(0..=u32::MAX), default_value_t = 0)]
    first_seed: u32,
    /// Try each of these values; several grids are crossed.
    #[arg(long, value_name = "KEY=A,B,...")]
    grid: Vec<String>,
    /// Draw a key from uniform(A,B), log(A,B), int(A,B) or a list A,B,...
    #[arg(long, value_name = "KEY=RANGE", requires = "samples")]
    random: Vec<String>,
    /// Draws of the --random keys, for each point of the grid.
    #[arg(long, value_name = "N", value_parser = count_in(1..=u64::MAX), requires = "random")]
    samples: Option<u64>,
    /// The seed of those draws.
    #[arg(long, value_name = "N", value_parser = count, requires = "random")]
    search_seed: Option<u64>,
    #[command(flatten)]
    changes: Changes,
    /// Where the runs go.
    #[arg(long, value_parser = ["local", "ray", "slurm"], default_value = "local")]
    backend: String,
    /// Runs at a time [default: as many as there are cores for].
    #[arg(long, value_name = "N", value_parser = count_in(1..=u16::MAX))]
    jobs: Option<u16>,
    /// The Ray cluster; from outside it, ray://HOST:10001 [default: RAY_ADDRESS, or the one that runs on this machine].
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<String>,
    /// A flag for sbatch, such as --sbatch=--time=60; may be repeated.
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    sbatch: Vec<String>,
    /// Validate and list the runs, and write nothing.
    #[arg(long)]
    pub(super) dry_run: bool,
}

impl Sweep {
    /// Runs `search`, and returns the result as JSON and as text, with the exit code.
    pub(super) fn carry_out(
        &self,
        registry: &Registry,
        search: &Search,
        program: Vec<OsString>,
        rank: impl FnOnce(&sweep::Sweep) -> Vec<Best>,
    ) -> Result<(Value, String, ExitCode)> {
        for (flag, given, backend) in [
            ("--address", self.address.is_some(), "ray"),
            ("--sbatch", !self.sbatch.is_empty(), "slurm"),
        ] {
            if given && self.backend != backend {
                return Err(Error::input(format!("`{flag}` goes with `--backend {backend}`")));
            }
        }
        let first = u64::from(self.first_seed);
        let (jobs, notes) = sweep::plan(registry, search, first..first + u64::from(self.seeds))?;
        notices(&notes);
        if self.dry_run {
            let names: Vec<_> = jobs.iter().map(|job| job.name.as_str()).collect();
            return Ok((json!({ "runs": jobs }), names.join("\n"), 0));
        }
        let (mut sweep, stop) = (sweep::Sweep::open(&self.out, jobs, program)?, Arc::default());
        notices(&mem::take(&mut sweep.notices));
        let signal = stop_on_signals(&stop)?;
        let (total, mut ended) = (sweep.jobs.len(), tally(&sweep.jobs, State::Finished));
        let mut tell = |job: &Job| {
            ended += 1;
            let outcome =
                job.error.as_ref().map_or("finished".into(), |why| format!("failed: {why}"));
            say(format_args!("[{ended}/{total}] {} {outcome}", job.name));
        };
        let control =
            &mut Control { limit: self.jobs.map(usize::from), stop: &stop, ended: &mut tell };
        let arrays = match self.backend.as_str() {
            "ray" => sweep.run_on_ray(self.address.as_deref(), control).map(|()| Vec::new()),
            "slurm" => sweep.submit_to_slurm(&self.sbatch, control),
            _ => sweep.run_locally(control).map(|()| Vec::new()),
        };
        notices(&sweep.notices);
        let ids: Vec<_> = arrays?.into_iter().map(|array| array.id).collect();

        let [finished, failed, submitted] =
            [State::Finished, State::Failed, State::Submitted].map(|of| tally(&sweep.jobs, of));
        let folder = self.out.display().to_string();
        let mut text = format!("{finished} of {total} runs in {folder} are finished");
        if failed > 0 {
            text += &format!(", and {failed} failed; their logs are in its jobs folder");
        }
        match &ids[..] {
            [] if submitted == 0 => {}
            [] => text += &format!("; Slurm has the other {submitted}"),
            [id] => text += &format!("; Slurm job {id} has the other {submitted}"),
            _ => text += &format!("; Slurm jobs {} have the other {submitted}", ids.join(", ")),
        }
        let best = rank(&sweep);
        best.iter().for_each(|best| text += &format!("\n{best}"));
        let result = json!({
            "sweep": folder, "finished": finished, "failed": failed, "slurm_job": ids.first(),
            "slurm_jobs": ids, "runs": sweep.jobs, "best": best,
        });
        let code = match signal.load(Ordering::Relaxed) {
            0 => ExitCode::from(failed > 0),
            signal => 128 + signal as u8,
        };
        Ok((result, text, code))
    }

    pub(super) fn search(&self) -> Result<Search> {
        let dimensions = |texts: &[String], ranges| {
            texts.iter().map(|text| Dimension::parse(text, ranges)).collect::<Result<_>>()
        };
        let mut bases = Vec::new();
        for path in &self.configs {
            bases.push((path.display().to_string(), self.changes.applied_to(Some(path))?));
        }
        if bases.is_empty() {
            bases.push((String::new(), self.changes.applied_to(None)?));
        }
        Ok(Search {
            bases,
            grid: dimensions(&self.grid, false)?,
            random: dimensions(&self.random, true)?,
            samples: self.samples.unwrap_or(1),
            seed: self.search_seed.unwrap_or(0),
        })
    }
}

fn tally(jobs: &[Job], state: State) -> usize {
    jobs.iter().filter(|job| job.state == state).count()
}

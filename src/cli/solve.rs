//! `halflight solve`.

use std::{path::PathBuf, sync::atomic::Ordering};

use halflight_envs::Result;
use halflight_solvers::planning::{Solver, Stop};
use toml::Value;

use super::{
    ExitCode, cores, count,
    output::{Output, columns, notices},
    progress::Progress,
    train::stop_on_signals,
};
use crate::{
    config::{Config, Registry},
    train::{SolveOptions, solve},
};

const DEFAULT_TIMEOUT: f64 = 60.0;

/// Bound the optimal value of a task's model, and find a policy.
#[derive(clap::Args)]
pub(super) struct Solve {
    /// A built-in task with a model, or a .pomdp or .pomdpx file.
    env: String,
    /// The method [default: search].
    #[arg(long, value_name = "NAME", value_parser = Solver::ALL.map(|(name, _)| name))]
    solver: Option<String>,
    /// Stop after this long, with the bounds found so far [default: 60].
    #[arg(long, value_name = "SECONDS", allow_negative_numbers = true)]
    timeout: Option<f64>,
    /// Stop when the bounds are this close [default: 0.001].
    #[arg(long, value_name = "E", allow_negative_numbers = true)]
    precision: Option<f64>,
    /// Count the rewards of only this many steps.
    #[arg(long, value_name = "N", value_parser = count)]
    horizon: Option<u64>,
    /// Replace the model's discount.
    #[arg(long, value_name = "G", allow_negative_numbers = true)]
    discount: Option<f64>,
    /// Threads to compute on [default: the cores, up to 4].
    #[arg(long, value_name = "N", value_parser = count)]
    threads: Option<u64>,
    /// Change a setting of the solver, such as backups=1000, or one of env.args.
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Write the policy as a new run folder, which `eval` reads, with its α-vectors.
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Solve {
    pub(super) fn run(self, registry: &Registry, output: Output) -> Result<ExitCode> {
        let (config, mut options) = (self.config()?, SolveOptions::default());
        let signal = stop_on_signals(&options.stop)?;
        let (mut progress, timeout) = (Progress::new(), self.timeout.unwrap_or(DEFAULT_TIMEOUT));
        options.out = self.out;
        options.observer = Box::new(move |now| {
            let (lower, upper, seconds) = (now.lower, now.upper, now.seconds);
            let bounds = format!("{lower:.4} to {upper:.4}, gap {:.4}", upper - lower);
            progress.show(seconds / timeout, format!("{bounds}, {seconds:.0} s"));
        });
        let report = solve(registry, &config, options)?;
        notices(&report.notices);
        let reason = match report.stop {
            Stop::Precision => "the bounds are within the precision",
            Stop::Timeout => "the time ran out",
            Stop::Backups => "it made all its `backups`",
            Stop::Memory => "it filled its `memory_mb`",
            Stop::Interrupted => "it was interrupted",
            _ => "this solver can narrow the bounds no further",
        };
        let rows = [
            ("optimal value", format!("{:.6} to {:.6}", report.lower, report.upper)),
            ("blind value", format!("{:.6}", report.blind_value)),
            ("time", format!("{:.2} s, {} backups", report.seconds, report.backups)),
            ("stopped because", reason.into()),
        ];
        let run = report.run.clone().map(|run| ("run", run));
        let success = output.result(&report, columns(rows.into_iter().chain(run)))?;
        Ok(match signal.load(Ordering::Relaxed) {
            0 => success,
            signal => 128 + signal as u8,
        })
    }

    fn config(&self) -> Result<Config> {
        let mut config = Config::default();
        config.set_task(&self.env)?;
        config.set_value("timeout", DEFAULT_TIMEOUT)?;
        config.set_value("threads", cores().min(4) as i64)?;
        self.set.iter().try_for_each(|assignment| config.set(assignment))?;
        let whole = |number: Option<u64>| number.map(|number| Value::Integer(number as i64));
        let flags = [
            ("solver", self.solver.clone().map(Into::into)),
            ("timeout", self.timeout.map(Into::into)),
            ("precision", self.precision.map(Into::into)),
            ("horizon", whole(self.horizon)),
            ("env.args.discount", self.discount.map(Into::into)),
            ("threads", whole(self.threads)),
        ];
        for (key, value) in flags {
            value.map_or(Ok(()), |value| config.set_value(key, value))?;
        }
        Ok(config)
    }
}

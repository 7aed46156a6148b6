//! `halflight train`.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use halflight_envs::{Error, Result};
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag,
};

use super::{
    ExitCode, count,
    output::{Output, columns, say},
    progress::Progress,
};
use crate::{
    agent::Phase,
    config::{Config, Registry},
    train::{Event, TrainOptions, train},
};

/// Train an agent, and write a run folder.
#[derive(clap::Args)]
pub(super) struct Train {
    /// A preset (see `halflight list presets`) or a TOML file.
    #[arg(value_name = "PRESET|FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    changes: Changes,
    /// The seed of all randomness.
    #[arg(long, value_name = "N", value_parser = count)]
    seed: Option<u64>,
    /// The run folder [default: a new one under checkpoints/].
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Continue the run in --out, or start it if there is none.
    #[arg(long)]
    resume: bool,
    /// Save and exit when standard input closes, as it does if the sweep that holds it is killed.
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

/// The flags that change a config.
#[derive(clap::Args)]
pub(super) struct Changes {
    /// The method [default: ppo].
    #[arg(long, value_name = "KIND")]
    agent: Option<String>,
    /// A built-in task, a model file, gym:ID or gym:MODULE:ID.
    #[arg(long)]
    env: Option<String>,
    /// A data set to learn from, in place of the task.
    #[arg(long, value_name = "PATH")]
    data: Option<String>,
    /// Start from the weights of this run or checkpoint.
    #[arg(long, value_name = "RUN|CHECKPOINT")]
    init: Option<String>,
    /// Change a config key. The value is TOML, and an inline table replaces the whole table.
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Environment steps to train for; with a data set, updates.
    #[arg(long, value_name = "N", value_parser = count)]
    steps: Option<u64>,
    /// Choose the steps so that the run takes about this much processor time.
    #[arg(long, value_name = "M", conflicts_with = "steps")]
    minutes: Option<f64>,
    /// Stop once the last 100 training episodes average this return.
    #[arg(long, value_name = "R", allow_negative_numbers = true)]
    until_return: Option<f64>,
    /// Threads to compute on [default: the cores; in a sweep, 1].
    #[arg(long, value_name = "N", value_parser = count)]
    threads: Option<u64>,
    /// Where networks run.
    #[arg(long, value_parser = super::DEVICES)]
    device: Option<String>,
}

impl Changes {
    /// The preset or file `base`, or an empty config, with these changes.
    pub(super) fn applied_to(&self, base: Option<&PathBuf>) -> Result<Config> {
        let mut config = base.map_or(Ok(Config::default()), Config::load)?;
        self.env.as_ref().map_or(Ok(()), |id| config.set_task(id))?;
        if let Some(path) = self.data.as_deref() {
            config.set_value("data", toml::toml! { path = path })?;
        }
        self.set.iter().try_for_each(|assignment| config.set(assignment))?;
        let whole = |number: Option<u64>| number.map(|number| toml::Value::Integer(number as i64));
        let flags = [
            ("agent.kind", self.agent.clone().map(Into::into)),
            ("init", self.init.clone().map(Into::into)),
            ("steps", whole(self.steps)),
            ("minutes", self.minutes.map(Into::into)),
            ("until_return", self.until_return.map(Into::into)),
            ("threads", whole(self.threads)),
            ("device", self.device.clone().map(Into::into)),
        ];
        for (key, value) in flags {
            value.map_or(Ok(()), |value| config.set_value(key, value))?;
        }
        Ok(config)
    }
}

impl Train {
    pub(super) fn run(self, registry: &Registry, output: Output) -> Result<ExitCode> {
        let config = self.config()?;
        let mut options =
            TrainOptions::new(self.out.clone().unwrap_or_else(|| self.default_out(&config)));
        options.resume = self.resume;
        let signal = stop_on_signals(&options.stop)?;
        let starting = exit_on_signals()?;
        if self.stop_with_stdin {
            terminate_when_stdin_closes();
        }
        let mut progress = Progress::new();
        let mut show = move |event| match event {
            Event::Notice(notice) => progress.notice(&notice),
            Event::Logged { .. } => {}
            Event::Progress(status) => match status.phase {
                Phase::Prepare { name, done, total } => progress.count(name, done, total, ""),
                _ => {
                    let detail = status.mean_return.map(|mean| format!(", return {mean:.3}"));
                    progress.count(
                        "step",
                        status.steps,
                        status.total_steps,
                        &detail.unwrap_or_default(),
                    );
                }
            },
        };
        options.observer = Box::new(move |event| {
            starting.store(false, Ordering::Relaxed);
            show(event);
        });
        let report = train(registry, &config, options)?;
        let mean_return =
            report.mean_return.map(|mean| format!("{mean:.4} (last 100 training episodes)"));
        let steps = match report.resumed_from {
            0 => report.steps.to_string(),
            from => format!("{} (resumed from {from})", report.steps),
        };
        let rows = [
            ("run", report.run.display().to_string()),
            ("steps", steps),
            ("time", format!("{:.1} s, {:.0} steps/s", report.seconds, report.steps_per_second)),
            ("return", mean_return.unwrap_or("no training episodes".into())),
        ];
        let success = output.result(&report, columns(rows))?;
        if !report.interrupted {
            return Ok(success);
        }
        say(format_args!("stopped and saved; to go on, add `--resume --out {:?}`", report.run));
        Ok(128 + signal.load(Ordering::Relaxed) as u8)
    }

    fn config(&self) -> Result<Config> {
        let Changes { agent, env, data, set, init, .. } = &self.changes;
        if self.config.is_none()
            && !self.resume
            && set.is_empty()
            && init.is_none()
            && (if data.is_some() { agent.is_none() } else { env.is_none() })
        {
            return Err(Error::input(
                "name a preset or a config file, or give `--env`, or `--agent` with `--data`",
            ));
        }
        let mut config = self.changes.applied_to(self.config.as_ref())?;
        self.seed.map_or(Ok(()), |seed| config.set_value("seed", seed as i64))?;
        Ok(config)
    }

    /// The first free name for a new run, or the last taken one to resume.
    fn default_out(&self, config: &Config) -> PathBuf {
        let name = config.inheriting().as_ref().unwrap_or(config).run_name();
        let numbered = |number: usize| {
            let suffix = if number > 1 { format!("-{number}") } else { String::new() };
            Path::new("checkpoints").join(name.clone() + &suffix)
        };
        let taken = (1..).take_while(|&number| numbered(number).exists()).count();
        numbered(taken + usize::from(!self.resume))
    }
}

/// Makes Ctrl-C and SIGTERM exit at once, until the flag is cleared. A run that is still starting has
/// nothing to save, and may be waiting for a download.
fn exit_on_signals() -> Result<Arc<AtomicBool>> {
    let active = Arc::new(AtomicBool::new(true));
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_shutdown(signal, 128 + signal, Arc::clone(&active))
            .map_err(|cause| Error::run(format!("cannot handle signals: {cause}")))?;
    }
    Ok(active)
}

fn terminate_when_stdin_closes() {
    std::thread::spawn(|| {
        _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        _ = signal_hook::low_level::raise(SIGTERM);
    });
}

/// Makes Ctrl-C and SIGTERM set `stop`, and a second Ctrl-C exit at once. Returns the signal's number.
pub(super) fn stop_on_signals(stop: &Arc<AtomicBool>) -> Result<Arc<AtomicUsize>> {
    let received = Arc::default();
    let register = || {
        flag::register_conditional_shutdown(SIGINT, 128 + SIGINT, Arc::clone(stop))?;
        [SIGINT, SIGTERM].into_iter().try_for_each(|signal| {
            flag::register_usize(signal, Arc::clone(&received), signal as usize)?;
            flag::register(signal, Arc::clone(stop)).map(drop)
        })
    };
    register().map_err(|cause| Error::run(format!("cannot handle signals: {cause}")))?;
    Ok(received)
}

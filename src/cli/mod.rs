//! The command line: one thin file for each command.

mod assay;
mod benchmark;
mod check;
mod collect;
mod eval;
mod eval_text;
mod export;
mod hmm;
mod list;
mod output;
mod progress;
mod render;
mod report;
mod solve;
mod sweep;
mod train;
mod tune;

use std::{env, ffi::OsString, fmt::Display, ops::RangeInclusive};

use clap::{CommandFactory, Parser, Subcommand};
use halflight_envs::{Error, Result, text};

use self::output::Output;
use crate::config::{Registry, cores};

type ExitCode = u8;

const DEVICES: [&str; 4] = ["cpu", "wgpu", "cuda", "ndarray"];

/// Reinforcement learning for partially observable tasks.
#[derive(Parser)]
#[command(name = "halflight", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object on standard output, and nothing else.
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    Train(train::Train),
    Eval(eval::Eval),
    Sweep(sweep::RankedSweep),
    Tune(tune::Tune),
    Benchmark(benchmark::Benchmark),
    Report(report::Report),
    Render(render::Render),
    Solve(solve::Solve),
    Collect(collect::Collect),
    #[command(subcommand)]
    Hmm(hmm::Hmm),
    #[command(subcommand)]
    Assay(assay::Assay),
    Export(export::Export),
    Check(check::Check),
    List(list::List),
    /// Print a script that completes these commands in a shell.
    Completions {
        shell: clap_complete::Shell,
    },
}

/// Runs the `halflight` command with these `arguments`, and returns its exit code.
///
/// `program` is the words that start the command again, for the runs of a sweep. It handles the
/// process's signals, so call it once, as the whole of a `main`.
pub fn command_line(program: Vec<OsString>, arguments: impl IntoIterator<Item = OsString>) -> u8 {
    run(&Registry::default(), program, arguments)
}

impl Registry {
    /// Makes this program the `halflight` command, with your own agents, cores and tasks beside the
    /// built-in ones. It reads the process's arguments and handles its signals, so call it as the
    /// whole of a `main`.
    ///
    /// ```no_run
    /// fn main() -> std::process::ExitCode {
    ///     halflight::Registry::default().run_command_line()
    /// }
    /// ```
    pub fn run_command_line(&self) -> std::process::ExitCode {
        let program = env::current_exe().map_or("halflight".into(), Into::into);
        run(self, vec![program], env::args_os().skip(1)).into()
    }
}

fn run(
    registry: &Registry,
    program: Vec<OsString>,
    arguments: impl IntoIterator<Item = OsString>,
) -> u8 {
    let cli = match Cli::try_parse_from(["halflight".into()].into_iter().chain(arguments)) {
        Ok(cli) => cli,
        Err(message) => {
            _ = message.print();
            return message.exit_code() as u8;
        }
    };
    // At a limit on file size, a write then fails with its cause instead of ending the process.
    #[cfg(unix)]
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    let output = Output { json: cli.json };
    let outcome = match cli.command {
        Command::Train(command) => command.run(registry, output),
        Command::Eval(command) => command.run(registry, output),
        Command::Sweep(command) => command.run(registry, output, program),
        Command::Tune(command) => command.run(registry, output, program),
        Command::Benchmark(command) => command.run(registry, output, program),
        Command::Report(command) => command.run(output),
        Command::Render(command) => command.run(registry, output),
        Command::Solve(command) => command.run(registry, output),
        Command::Collect(command) => command.run(registry, output),
        Command::Hmm(command) => command.run(output),
        Command::Assay(command) => command.run(output),
        Command::Export(command) => command.run(registry, output),
        Command::Check(command) => command.run(registry, output),
        Command::List(command) => command.run(registry, output),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "halflight", &mut script);
            let script = String::from_utf8_lossy(&script);
            output.result(&serde_json::json!({ "script": script }), script.trim_end())
        }
    };
    outcome.unwrap_or_else(|error| {
        output::say(format_args!("error: {error}"));
        if matches!(error, Error::Run(_)) { 1 } else { 2 }
    })
}

/// Reads a whole number that may be written as `1e6` or `1_000_000`.
fn count(text: &str) -> Result<u64, String> {
    count_in(0..=i64::MAX as u64)(text)
}

/// The same within `range`.
fn count_in<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: TryFrom<i64> + PartialOrd + Display + Clone,
{
    move |word| {
        let whole = word.replace('_', "").parse().ok().or_else(|| text::whole(text::number(word)?));
        let count = whole.and_then(|whole| T::try_from(whole).ok()).filter(|of| range.contains(of));
        count.ok_or_else(|| {
            format!("expected a whole number from {} to {}", range.start(), range.end())
        })
    }
}

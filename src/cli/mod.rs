//! The command line: one thin file for each command.

mod check;
mod collect;
mod eval;
mod export;
mod hmm;
mod list;
mod output;
mod progress;
mod solve;
mod train;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use halflight::{Error, Result};

use self::output::Output;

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
    Solve(solve::Solve),
    Collect(collect::Collect),
    #[command(subcommand)]
    Hmm(hmm::Hmm),
    Export(export::Export),
    Check(check::Check),
    List(list::List),
}

pub(crate) fn main() -> ExitCode {
    let cli = Cli::parse();
    let output = Output { json: cli.json };
    let outcome = match cli.command {
        Command::Train(command) => command.run(output),
        Command::Eval(command) => command.run(output),
        Command::Solve(command) => command.run(output),
        Command::Collect(command) => command.run(output),
        Command::Hmm(command) => command.run(output),
        Command::Export(command) => command.run(output),
        Command::Check(command) => command.run(output),
        Command::List(command) => command.run(output),
    };
    outcome.unwrap_or_else(|error| {
        output::say(format_args!("error: {error}"));
        ExitCode::from(if matches!(error, Error::Run(_)) { 1 } else { 2 })
    })
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Reads a whole number that may be written as `1e6` or `1_000_000`.
fn count(text: &str) -> Result<u64, String> {
    let digits = text.replace('_', "");
    let from_float = || {
        digits
            .parse::<f64>()
            .ok()
            .filter(|number| number.fract() == 0.0 && (0.0..9e15).contains(number))
    };
    let whole = digits
        .parse()
        .ok()
        .filter(|&whole| whole <= i64::MAX as u64)
        .or_else(|| Some(from_float()? as u64));
    whole.ok_or_else(|| format!("expected a whole number from 0 to {}", i64::MAX))
}

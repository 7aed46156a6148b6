//! `halflight eval`.

use std::{path::PathBuf, process::ExitCode};

use halflight::{EvalOptions, Registry, Result, envs::ActionChoice, evaluate};

use super::{
    count,
    output::{Output, columns, notices},
};

/// Score a run or a checkpoint.
#[derive(clap::Args)]
pub(super) struct Eval {
    /// A run folder, or one checkpoint in it.
    #[arg(value_name = "RUN|CHECKPOINT")]
    path: PathBuf,
    /// Episodes to play.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = EvalOptions::default().episodes)]
    episodes: u64,
    /// The seed of the episodes.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 0)]
    seed: u64,
    /// Another base task. The run's wrappers stay.
    #[arg(long)]
    env: Option<String>,
    /// Change a key of the run's [env] table.
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Take the run's best checkpoint, not its latest.
    #[arg(long)]
    best: bool,
    /// Draw actions from the policy.
    #[arg(long, conflicts_with = "greedy")]
    sample: bool,
    /// Take the likeliest actions, even if the run sets eval.sample.
    #[arg(long)]
    greedy: bool,
}

impl Eval {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        let mut options = EvalOptions::default();
        (options.episodes, options.seed, options.best) = (self.episodes, self.seed, self.best);
        (options.env, options.set) = (self.env, self.set);
        options.choice = self
            .sample
            .then_some(ActionChoice::Sample)
            .or(self.greedy.then_some(ActionChoice::Greedy));
        let score = evaluate(&Registry::default(), &self.path, &options)?;
        notices(&score.notices);
        let discounted =
            format!("{:.4} ± {:.4}", score.mean_discounted_return, score.discounted_std_error);
        let rows = [
            ("episodes", score.episodes.to_string()),
            ("length", format!("{:.1}", score.mean_length)),
            ("return", format!("{:.4} ± {:.4}", score.mean_return, score.std_error)),
            ("discounted return", format!("{discounted} (discount {})", score.discount)),
        ];
        output.result(&score, columns(rows))
    }
}

//! `halflight hmm`.

mod apply;
mod fit;
mod input;

use halflight_envs::Result;
use halflight_solvers::hmm::Decoder;

use super::{ExitCode, output::Output};

/// Fit a hidden Markov model to a CSV file, and use it.
#[derive(clap::Subcommand)]
pub(super) enum Hmm {
    /// Fit a model by EM.
    Fit(fit::FitCommand),
    /// Estimate the hidden state of each row from the whole sequence.
    Decode {
        #[command(flatten)]
        estimate: apply::Estimate,
        /// Give each row's probabilities and likeliest state, not the likeliest whole path.
        #[arg(long)]
        smooth: bool,
    },
    /// Estimate the hidden state of each row from the rows up to it.
    Filter(apply::Estimate),
    /// Draw a series from a model.
    Sample(apply::Sample),
}

impl Hmm {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        match self {
            Self::Fit(command) => command.run(output),
            Self::Decode { estimate, smooth: false } => estimate.run(Decoder::Viterbi, output),
            Self::Decode { estimate, smooth: true } => estimate.run(Decoder::Smooth, output),
            Self::Filter(estimate) => estimate.run(Decoder::Filter, output),
            Self::Sample(command) => command.run(output),
        }
    }
}

//! From a trial's steps so far to a distribution over the latent.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::rng::Rng;
use halflight_kernels::Sequences;
use rand::RngExt;

use super::{
    BeliefConfig, Transition, Trial,
    inputs::{Embedder, Source, StepInputs},
};
use crate::{
    nn::State,
    nn::{Encoder, Init, Mlp, Vision, matrix, ops},
};

/// Keeps the log of a softplus finite.
const LEAST_VARIANCE: f32 = 1e-6;

/// From rows of means and then variances before a softplus, to the rows that [`Gaussian::new`] takes.
///
/// [`Gaussian::new`]: crate::nn::Gaussian::new
pub(super) fn with_softplus(outputs: Tensor<2>) -> Tensor<2> {
    let width = outputs.dims()[1] / 2;
    let variance = ops::softplus(outputs.clone().narrow(1, width, width)) + LEAST_VARIANCE;
    Tensor::cat(vec![outputs.narrow(1, 0, width), variance.log()], 1)
}

/// A mixture of subtasks for each row.
pub(super) struct Composition {
    /// `ln ω`.
    pub(super) log_weights: Tensor<2>,
    /// `y`, a soft Gumbel-softmax draw at temperature 1.
    pub(super) drawn: Tensor<2>,
}

pub(super) struct Posterior {
    /// Means, then log-variances.
    pub(super) latent: Tensor<2>,
    pub(super) composition: Option<Composition>,
}

/// The memory's output after each step of some trials.
pub(super) struct Summaries {
    /// The first row is zeros, and stands for every trial's start.
    pub(super) all: Tensor<2>,
    /// For each trial, its row after 0, 1, … steps.
    pub(super) rows: Vec<Vec<usize>>,
}

#[derive(Module, Debug)]
pub(super) struct BeliefEncoder {
    embedder: Embedder,
    pub(super) memory: Encoder,
    subtasks: Option<Mlp>,
    latent: Mlp,
}

impl BeliefEncoder {
    pub(super) fn new(config: &BeliefConfig, inputs: &StepInputs, init: &mut Init) -> Self {
        let sources = [
            (Source::Action, config.memory.previous_action != Some(false)),
            (Source::Reward, config.memory.previous_reward != Some(false)),
            (Source::Arrival, true),
        ];
        let sources = sources.into_iter().filter(|source| source.1).map(|source| source.0);
        let embedder = Embedder::new(sources.collect(), config, inputs, init);
        let memory = Encoder::of(Vision::blind(embedder.width()), &[], &config.memory, init);
        let (summary, count) = (memory.width(), config.subtasks());
        Self {
            subtasks: (count > 0).then(|| init.head(summary, &config.hidden, count, 1.0)),
            latent: init.head(summary + count, &config.hidden, 2 * config.latent, 1.0),
            embedder,
            memory,
        }
    }

    /// Runs the memory from one `state` for each of the consecutive sequences in `steps`.
    pub(super) fn remember(
        &self,
        steps: &[Transition],
        lengths: Vec<usize>,
        state: State,
        inputs: &StepInputs,
    ) -> (Tensor<2>, State) {
        self.memory.unroll(self.embedder.forward(steps, inputs), &Sequences::new(lengths), state)
    }

    /// Runs the memory over whole trials. No gradient passes a multiple of `cut` steps, unless it is 0.
    pub(super) fn unroll(&self, trials: &[&Trial], cut: usize, inputs: &StepInputs) -> Summaries {
        let longest = trials.iter().map(|trial| trial.len()).max().unwrap_or(0);
        let (span, width) = (if cut == 0 { longest.max(1) } else { cut }, self.memory.width());
        let mut pieces = vec![matrix(vec![0.0; width], width, &inputs.device)];
        let mut state = None;
        let (mut rows, mut next_row) = (vec![vec![0]; trials.len()], 1);
        for start in (0..longest).step_by(span) {
            let (mut steps, mut lengths) = (Vec::new(), Vec::new());
            for (trial, rows) in trials.iter().zip(&mut rows) {
                let times = start..trial.len().min(start.saturating_add(span));
                rows.extend(next_row..next_row + times.len());
                next_row += times.len();
                lengths.push(times.len());
                steps.extend(times.map(|time| trial.step(time)));
            }
            let piece;
            (piece, state) = self.remember(&steps, lengths, state, inputs);
            pieces.push(piece);
        }
        Summaries { all: Tensor::cat(pieces, 0), rows }
    }

    /// The belief at each of the memory's outputs.
    pub(super) fn infer(&self, summaries: Tensor<2>, rng: &mut Rng) -> Posterior {
        let Some(head) = &self.subtasks else {
            return Posterior { latent: self.latent.forward(summaries), composition: None };
        };
        let logits = head.forward(summaries.clone());
        let [rows, count] = logits.dims();
        let gumbel = |_| -(-rng.random_range(1e-9..1.0f32).ln()).ln();
        let noise = matrix((0..rows * count).map(gumbel).collect(), count, &logits.device());
        let drawn = ops::log_softmax(logits.clone() + noise, &[count]).exp();
        Posterior {
            latent: self.given(summaries, drawn.clone()),
            composition: Some(Composition {
                log_weights: ops::log_softmax(logits, &[count]),
                drawn,
            }),
        }
    }

    /// A mixture's `q(z | h, y)`.
    pub(super) fn given(&self, summaries: Tensor<2>, composition: Tensor<2>) -> Tensor<2> {
        with_softplus(self.latent.forward(Tensor::cat(vec![summaries, composition], 1)))
    }
}

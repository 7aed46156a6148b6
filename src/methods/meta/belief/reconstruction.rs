//! The reconstruction in an evidence lower bound: each belief must decode its whole trial, the future included.
//!
//! Every term is a mean over beliefs. Squared errors are also means over decoded steps and their
//! elements, and a map's cross-entropy is a sum over steps.

use burn::tensor::Tensor;
use halflight_envs::rng::Rng;
use rand::{RngExt, seq::index};

use super::{Belief, Network, Transition, Trial, encoder::Summaries, map::Cells};
use crate::{
    losses,
    nn::{column, ops, select_rows},
};

/// The terms of a loss, each with its name and weight.
pub(super) type Terms = Vec<(&'static str, f64, Tensor<1>)>;

/// The beliefs that one update uses, and the steps that each decodes.
pub(super) struct Sample<'a> {
    pub(super) belief: &'a Belief,
    trials: &'a [&'a Trial],
    /// The memory's outputs along the trials.
    pub(super) summaries: Summaries,
    /// Each belief's trial, and the number of its steps that it has seen.
    pub(super) beliefs: Vec<(usize, usize)>,
    /// Each one's row of the summaries.
    pub(super) rows: Vec<usize>,
    steps: Vec<Transition<'a>>,
    /// Places in `beliefs` and in `steps`.
    pairs: Vec<[usize; 2]>,
}

impl<'a> Sample<'a> {
    /// `network` is a tracked copy of `belief`'s own.
    pub(super) fn draw(
        network: &Network,
        belief: &'a Belief,
        trials: &'a [&'a Trial],
        rng: &mut Rng,
    ) -> Self {
        let Belief { config, inputs, .. } = belief;
        let summaries = network.encoder.unroll(trials, config.backprop_steps, inputs);
        let (beliefs, rows, steps, pairs) = Default::default();
        let mut sample = Self { belief, trials, summaries, beliefs, rows, steps, pairs };
        // A count of 0 takes all. A map of rewards needs no pairs.
        let pairs_steps = network.reward.cells.is_none() || network.transition.is_some();
        let (beliefs, decoded) =
            (config.sampled_beliefs, pairs_steps.then_some(config.decoded_steps));
        for (number, trial) in trials.iter().enumerate() {
            let (first, length) = (sample.beliefs.len(), trial.len());
            let times = match (1..=length).contains(&beliefs) {
                true => index::sample(rng, length + 1, beliefs).into_vec(),
                false => (0..=length).collect(),
            };
            sample.rows.extend(times.iter().map(|&time| sample.summaries.rows[number][time]));
            sample.beliefs.extend(times.into_iter().map(|time| (number, time)));
            let Some(decoded) = decoded else { continue };
            let (all, mut places) = (!(1..length).contains(&decoded), vec![None; length]);
            for belief in first..sample.beliefs.len() {
                for turn in 0..if all { length } else { decoded } {
                    let time = if all { turn } else { rng.random_range(0..length) };
                    let place = *places[time].get_or_insert_with(|| {
                        sample.steps.push(trial.step(time));
                        sample.steps.len() - 1
                    });
                    sample.pairs.push([belief, place]);
                }
            }
        }
        sample
    }

    /// How badly the decoders do with a row of `latents` for each belief.
    pub(super) fn reconstruction(
        &self,
        network: &Network,
        latents: Tensor<2>,
        rng: &mut Rng,
    ) -> Terms {
        let (Belief { config, inputs, .. }, mut terms) = (self.belief, Vec::new());
        let (context, paired) =
            (network.reward.context(latents.clone()), (&self.steps[..], &self.pairs[..]));
        if let Some(dispersion) = &config.dispersion.0 {
            let wanted = select_rows(self.summaries.all.clone().without_autodiff(), &self.rows);
            terms.push((
                "dispersion",
                dispersion.weight,
                losses::mean_squared_error(context.clone(), wanted),
            ));
        }
        let decoder = &network.reward.decoder;
        let reward = match &network.reward.cells {
            Some(cells) => {
                map_loss(decoder.head.forward(context), cells, self.trials, &self.beliefs)
            }
            None => losses::mean_squared_error(
                decoder.decode(context, paired, inputs, Some(rng)),
                column(
                    self.decoded().map(|step| step.reward / network.reward.unit),
                    &inputs.device,
                ),
            ),
        };
        terms.push(("reward", config.decoder.reward_weight, reward));
        if let Some(decoder) = &network.transition {
            let predicted = decoder.decode(latents, paired, inputs, Some(rng));
            let error = losses::mean_squared_error(
                predicted,
                inputs.targets(&self.decoded().collect::<Vec<_>>()),
            );
            terms.push(("transition", config.decoder.transition_weight, error));
        }
        terms
    }

    /// The variance of the decoded rewards, in `unit`s. `None` if they are all the same.
    pub(super) fn reward_variance(&self, unit: f32) -> Option<f64> {
        let rewards = || self.decoded().map(|step| f64::from(step.reward / unit));
        let count = self.pairs.len() as f64;
        let mean = rewards().sum::<f64>() / count;
        Some(rewards().map(|of| (of - mean).powi(2)).sum::<f64>() / count).filter(|&of| of > 1e-12)
    }

    /// The step of each pair.
    fn decoded(&self) -> impl Iterator<Item = Transition<'a>> {
        self.pairs.iter().map(|pair| self.steps[pair[1]])
    }
}

/// A cell's logit is the same at every visit, so counting visits decodes all steps at the cost of one.
fn map_loss(
    logits: Tensor<2>,
    cells: &Cells,
    trials: &[&Trial],
    beliefs: &[(usize, usize)],
) -> Tensor<1> {
    let tallies: Vec<_> = trials.iter().map(|trial| cells.tally(trial)).collect();
    let [hits, visits] = [0, 1].map(|part| {
        beliefs.iter().map(|&(trial, _)| &tallies[trial][part][..]).collect::<Vec<_>>().concat()
    });
    ops::logistic_loss(logits, hits, visits).sum() / beliefs.len() as f32
}

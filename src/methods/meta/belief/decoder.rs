//! From a latent to the rewards and arrivals of a trial's steps.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::rng::Rng;
use rand::RngExt;

use super::{
    BeliefConfig, Transition,
    config::Field,
    inputs::{Embedder, Source, StepInputs},
    map::Cells,
};
use crate::nn::{Init, Mlp, matrix, values};

/// A head that reads a latent and, unless it is a map, a step.
#[derive(Module, Debug)]
pub(super) struct Decoder {
    embedder: Option<Embedder>,
    pub(super) head: Mlp,
    dropout: f64,
}

impl Decoder {
    fn new(
        [latent, outputs]: [usize; 2],
        sources: Option<Vec<Source>>,
        config: &BeliefConfig,
        inputs: &StepInputs,
        init: &mut Init,
    ) -> Self {
        let embedder = sources.map(|sources| Embedder::new(sources, config, inputs, init));
        let width = latent + embedder.as_ref().map_or(0, Embedder::width);
        let head = init.head(width, &config.decoder.hidden, outputs, 1.0);
        Self { embedder, head, dropout: config.decoder.dropout }
    }

    /// The decoder of arrivals, if the config has one.
    pub(super) fn of_transitions(
        config: &BeliefConfig,
        inputs: &StepInputs,
        init: &mut Init,
    ) -> Option<Self> {
        let sources = Some(vec![Source::Observation, Source::Action]);
        let widths = [config.latent, inputs.width(Source::Arrival)];
        (config.decoder.transition_weight > 0.0)
            .then(|| Self::new(widths, sources, config, inputs, init))
    }

    /// The prediction for each pair of a row of `latents` and one of `steps`. Dropout is on if there
    /// is a generator for it.
    pub(super) fn decode(
        &self,
        latents: Tensor<2>,
        (steps, pairs): (&[Transition], &[[usize; 2]]),
        inputs: &StepInputs,
        dropout: Option<&mut Rng>,
    ) -> Tensor<2> {
        let embedder = self.embedder.as_ref().expect("only a map has no embedder");
        let mut embedded = embedder.forward(steps, inputs);
        if let Some(rng) = dropout.filter(|_| self.dropout > 0.0) {
            let (kept, width) = (1.0 - self.dropout as f32, embedder.width());
            let factor = |_| f32::from(rng.random::<f32>() < kept) / kept;
            let mask = (0..steps.len() * width).map(factor).collect();
            embedded = embedded * matrix(mask, width, &inputs.device);
        }
        self.head.forward_pairs([latents, embedded], pairs)
    }
}

#[derive(Module, Debug)]
pub(super) struct RewardDecoder {
    pub(super) dispersion: Option<Mlp>,
    pub(super) decoder: Decoder,
    /// `Some` for a map.
    #[module(skip)]
    pub(super) cells: Option<Cells>,
    /// What a `step` decoder's output of 1 stands for.
    pub(super) unit: f32,
}

impl RewardDecoder {
    /// `summary` is the width of the memory's output.
    pub(super) fn new(
        config: &BeliefConfig,
        cells: Option<Cells>,
        summary: usize,
        inputs: &StepInputs,
        init: &mut Init,
    ) -> Self {
        let dispersion = config.dispersion.0.as_ref();
        let dispersion = dispersion.map(|of| init.head(config.latent, &of.hidden, summary, 1.0));
        let context = if dispersion.is_some() { summary } else { config.latent };
        let sources = config.decoder.reads.as_ref().map(|reads| {
            let all = [
                (Field::Observation, Source::Observation),
                (Field::Action, Source::Action),
                (Field::Arrival, Source::Arrival),
            ];
            all.into_iter().filter(|pair| reads.contains(&pair.0)).map(|pair| pair.1).collect()
        });
        let widths = [context, cells.as_ref().map_or(1, Cells::count)];
        let unit = config.decoder.reward_unit.unwrap_or(1.0) as f32;
        Self {
            dispersion,
            decoder: Decoder::new(widths, sources, config, inputs, init),
            cells,
            unit,
        }
    }

    /// What the decoder reads in place of `latents`.
    pub(super) fn context(&self, latents: Tensor<2>) -> Tensor<2> {
        self.dispersion.iter().fold(latents, |latents, layers| layers.forward(latents))
    }

    /// The expected reward for each pair of a row of `latents` and one of `steps`.
    pub(super) fn expect(
        &self,
        latents: Tensor<2>,
        (steps, pairs): (&[Transition], &[[usize; 2]]),
        inputs: &StepInputs,
        dropout: Option<&mut Rng>,
    ) -> Vec<f32> {
        let context = self.context(latents);
        let Some(cells) = &self.cells else {
            let units = values(&self.decoder.decode(context, (steps, pairs), inputs, dropout));
            return units.into_iter().map(|of| of * self.unit).collect();
        };
        let logits = values(&self.decoder.head.forward(context));
        let logit = |[row, step]: [usize; 2]| {
            logits[row * cells.count() + cells.nearest(steps[step].arrival)]
        };
        pairs.iter().map(|pair| cells.reward(logit(*pair))).collect()
    }
}

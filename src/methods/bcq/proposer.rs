//! The part of BCQ that keeps its choices close to the data.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::rng::Rng;

use super::config::Config;
use crate::{
    experience::Batch,
    losses,
    nn::{
        ActionLayout, Critics, Distribution, Gaussian, Init, Mask, Mlp, best_allowed, matrix,
        normal_noise, select_rows, values,
    },
};

/// A generated action's latent is clipped to this, to stay among the likely actions.
const LATENT_CLIP: f32 = 0.5;

#[derive(Module, Debug)]
pub(super) enum Proposer {
    Choices(Classifier),
    Reals(Generator),
}

/// Allows the discrete actions that are likely enough in the data.
#[derive(Module, Debug)]
pub(super) struct Classifier {
    logits: Mlp,
    threshold: f64,
}

/// Draws real actions from a conditional VAE, and nudges them towards higher value.
#[derive(Module, Debug)]
pub(super) struct Generator {
    encoder: Mlp,
    decoder: Mlp,
    nudge: Mlp,
    latent_size: usize,
    candidates: usize,
    perturbation: f64,
}

impl Proposer {
    pub(super) fn new(
        config: &Config,
        summary: usize,
        layout: &ActionLayout,
        init: &mut Init,
    ) -> Self {
        let (hidden, width) = (&config.hidden, layout.width());
        match config.threshold {
            Some(threshold) => Self::Choices(Classifier {
                logits: init.head(summary, hidden, width, 0.01),
                threshold,
            }),
            None => Self::Reals(Generator {
                encoder: init.head(summary + width, hidden, 4 * width, 0.1),
                decoder: init.head(summary + 2 * width, hidden, width, 1.0),
                nudge: init.head(summary + width, hidden, width, 0.01),
                latent_size: 2 * width,
                candidates: config.candidates.unwrap_or(1),
                perturbation: config.perturbation.unwrap_or(0.0),
            }),
        }
    }

    /// For each row, the coded action that the first critic likes best among those proposed.
    pub(super) fn best(
        &self,
        z: Tensor<2>,
        critics: &Critics,
        (layout, mask): (&ActionLayout, &Mask),
        rng: &mut Rng,
    ) -> Vec<f32> {
        let width = layout.width();
        match self {
            Self::Choices(Classifier { logits, threshold }) => {
                let clone = Distribution::new(layout, logits.forward(z.clone()), None, mask);
                let likelihoods = clone.log_probabilities.as_ref().map(values).unwrap_or_default();
                let (scores, mut coded) = (values(&critics.first(z)), vec![0.0; likelihoods.len()]);
                let rows = likelihoods.chunks(width).zip(scores.chunks(width));
                for ((likelihoods, scores), coded) in rows.zip(coded.chunks_mut(width)) {
                    // The floor keeps a threshold of 0 from allowing what the mask forbids.
                    let least = likelihoods[best_allowed(likelihoods, &[])]
                        + (*threshold as f32).ln().max(-1e6);
                    let allowed: Vec<_> = likelihoods.iter().map(|&of| of >= least).collect();
                    coded[best_allowed(scores, &allowed)] = 1.0;
                }
                coded
            }
            Self::Reals(generator) => {
                let count = generator.candidates;
                let repeated: Vec<_> = (0..z.dims()[0] * count).map(|row| row / count).collect();
                let z = select_rows(z, &repeated);
                let actions = generator.nudged(z.clone(), generator.generate(z.clone(), rng));
                let scores = values(&critics.first(Tensor::cat(vec![z, actions.clone()], 1)));
                let actions = values(&actions);
                let rows = scores.chunks(count).zip(actions.chunks(count * width));
                rows.flat_map(|(scores, all)| &all[best_allowed(scores, &[]) * width..][..width])
                    .copied()
                    .collect()
            }
        }
    }

    /// How badly it explains the actions in `batch`; and for reals, minus the value of its nudges.
    pub(super) fn losses(
        &self,
        z: Tensor<2>,
        (batch, layout): (&Batch, &ActionLayout),
        critics: &Critics,
        rng: &mut Rng,
    ) -> (Tensor<1>, Option<Tensor<1>>) {
        let (taken, weights) = (batch.actions.clone(), || batch.weights.clone());
        let generator = match self {
            Self::Reals(generator) => generator,
            Self::Choices(Classifier { logits, .. }) => {
                let clone = Distribution::new(layout, logits.forward(z), None, &batch.mask);
                return (losses::negative_log_likelihood(&clone, taken, weights()), None);
            }
        };

        let pair = Tensor::cat(vec![z.clone(), taken.clone()], 1);
        let posterior = Gaussian::new(generator.encoder.forward(pair));
        let decoded = generator.decode(z.clone(), posterior.sample(rng));
        // The paper's weights: the mean error over the action, and half the mean KL over the latent.
        let kl = losses::weighted_sum(
            losses::gaussian_kl(&posterior, &posterior.standard_like()),
            weights(),
        );
        let cloning =
            losses::negative_elbo(losses::squared_error(decoded, taken, weights()), kl, 0.25)
                / layout.width() as f64;

        let z = z.without_autodiff();
        let generated = generator.generate(z.clone(), rng).without_autodiff();
        let nudged = Tensor::cat(vec![z.clone(), generator.nudged(z, generated)], 1);
        (cloning, Some(losses::weighted_sum(critics.first(nudged), weights()).neg()))
    }
}

impl Generator {
    fn decode(&self, z: Tensor<2>, latent: Tensor<2>) -> Tensor<2> {
        self.decoder.forward(Tensor::cat(vec![z, latent], 1)).tanh()
    }

    fn generate(&self, z: Tensor<2>, rng: &mut Rng) -> Tensor<2> {
        let noise = normal_noise(z.dims()[0] * self.latent_size, rng);
        let latent = matrix(noise, self.latent_size, &z.device()).clamp(-LATENT_CLIP, LATENT_CLIP);
        self.decode(z, latent)
    }

    fn nudged(&self, z: Tensor<2>, actions: Tensor<2>) -> Tensor<2> {
        let nudge = self.nudge.forward(Tensor::cat(vec![z, actions.clone()], 1)).tanh();
        (actions + nudge * self.perturbation).clamp(-1.0, 1.0)
    }
}

//! The variational autoencoder over a stack of frames.

use burn::{
    module::Module,
    tensor::{Tensor, activation::sigmoid},
};
use halflight_envs::{Picture, rng::Rng};

use super::{config::VaeConfig, states::StateEncoder};
use crate::{
    agent::Metrics,
    losses,
    nn::{Gaussian, Init, Mlp, Tower, matrix, ops, values},
};

/// Both towers treat each frame alike.
#[derive(Module, Debug)]
pub(super) struct Vae {
    tower: Tower,
    encoder: Mlp,
    decoder: Mlp,
    mirror: Tower,
    frames: usize,
    pub(super) latent: usize,
    kl_weight: f64,
}

impl Vae {
    pub(super) fn new(config: &VaeConfig, encoder: &StateEncoder, init: &mut Init) -> Self {
        let (image, layers) =
            (encoder.features.images()[0].1, config.convolutions.clone().unwrap_or_default());
        let (tower, frames) = (Tower::new(&layers, image, init), encoder.frames);
        let mirrored: Vec<_> =
            config.hidden.iter().rev().copied().chain([frames * tower.width()]).collect();
        Self {
            encoder: init.head(frames * tower.width(), &config.hidden, 2 * config.latent, 1.0),
            decoder: init.trunk(config.latent, &mirrored),
            mirror: Tower::mirror(&layers, image, init),
            tower,
            frames,
            latent: config.latent,
            kl_weight: config.kl_weight,
        }
    }

    /// `[stacks * frames, pixels]` to a latent for each stack.
    pub(super) fn encode(&self, images: Tensor<2>) -> Gaussian {
        let shape = [images.dims()[0] / self.frames, self.frames * self.tower.width()];
        Gaussian::new(self.encoder.forward(self.tower.forward(images).reshape(shape)))
    }

    /// A logit for each pixel, `[stacks * frames, pixels]`. The decoder draws only what differs from
    /// the logits of the `background`.
    fn decode(&self, latents: Tensor<2>, background: &[f32]) -> Tensor<2> {
        let shape = [latents.dims()[0] * self.frames, self.mirror.width()];
        let background = matrix(background.repeat(shape[0]), background.len(), &latents.device());
        self.mirror.forward(self.decoder.forward(latents).reshape(shape)) + background
    }

    /// The mean over stacks of the cross-entropy, summed over pixels, and the KL from N(0, I).
    pub(super) fn loss(
        &self,
        latent: &Gaussian,
        ([pixels, present], background): ([Vec<f32>; 2], &[f32]),
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Tensor<1> {
        let stacks = pixels.len() / (self.frames * background.len());
        let logits = self.decode(latent.sample(rng), background);
        let reconstruction = ops::logistic_loss(logits, pixels, present).sum() / stacks as f32;
        let kl = losses::gaussian_kl(latent, &latent.standard_like()).mean();
        metrics.record_tensor("vae/reconstruction", &reconstruction);
        metrics.record_tensor("vae/kl", &kl);
        losses::negative_elbo(reconstruction, kl, self.kl_weight)
    }

    /// Shows the frames of `stack` side by side, above what the latent's mean decodes to.
    pub(super) fn show(
        &self,
        stack: &[f32],
        encoder: &StateEncoder,
        background: &[f32],
        metrics: &mut Metrics,
    ) {
        let (Some(latent), [seen, present]) =
            (encoder.state(&[stack], Some(self)).1, encoder.pixels(&[stack]))
        else {
            return;
        };
        let [mean, _] = latent.moments();
        let mut drawn = values(&sigmoid(self.decode(mean, background)));
        drawn.iter_mut().zip(present).for_each(|(value, present)| *value *= present);
        let [height, width, channels] = encoder.features.images()[0].1;
        let mut rgb = Vec::new();
        for (frames, y) in [seen, drawn].iter().flat_map(|of| (0..height).map(move |y| (of, y))) {
            let line = |frame: usize| {
                &frames[(frame * height + y) * width * channels..][..width * channels]
            };
            for pixel in (0..self.frames).flat_map(|frame| line(frame).chunks(channels)) {
                let grey = [pixel.iter().sum::<f32>() / channels as f32; 3];
                let colour: [f32; 3] = pixel.try_into().unwrap_or(grey);
                rgb.extend(colour.map(|value| (255.0 * value).round() as u8));
            }
        }
        metrics.show(
            "vae/reconstructions",
            Picture { width: self.frames * width, height: 2 * height, rgb },
        );
    }
}

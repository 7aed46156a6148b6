//! From a stack of observations to the state `x`.
//!
//! A stack is the latest observations of one episode, oldest first. Frames from before the episode
//! are zeros after scaling.

use std::{borrow::Cow, ops::Range};

use burn::tensor::{Device, Tensor};
use halflight_envs::{Memory, Observations, Result, Space};

use super::{config::Config, vae::Vae};
use crate::{
    agent::Setup,
    nn::{Convolutions, Features, Gaussian, matrix},
};

pub(super) struct StateEncoder {
    pub(super) features: Features,
    /// The same with the image from 0 to 1, as the decoder draws it.
    unit: Features,
    /// The image's columns among the features; empty without a VAE.
    image: Range<usize>,
    pub(super) frames: usize,
    /// The floats in a frame: an observation, and perhaps the action that led to it.
    pub(super) width: usize,
    previous_action: bool,
    pub(super) device: Device,
}

impl StateEncoder {
    pub(super) fn new(config: &Config, setup: &Setup) -> Result<Self> {
        let (mut space, flat) = (&setup.spec.observations, Convolutions::default());
        let widened = Space::Tuple(vec![space.clone(), setup.spec.actions.clone()]);
        if config.previous_action {
            space = &widened;
        }
        let layers =
            config.vae.0.as_ref().and_then(|vae| vae.convolutions.as_ref()).unwrap_or(&flat);
        let features = Features::seeing(space, config.normalize_observations, layers)?;
        Ok(Self {
            image: features.images().first().map_or(0..0, |image| image.0.clone()),
            unit: Features::seeing(space, false, layers)?,
            features,
            frames: config.frames,
            width: space.width(),
            previous_action: config.previous_action,
            device: setup.device.clone(),
        })
    }

    /// `seen` with frames in place of its observations.
    pub(super) fn framed<'a>(&self, seen: &'a Observations) -> Cow<'a, Observations> {
        if !self.previous_action {
            return Cow::Borrowed(seen);
        }
        let frame = |slot| seen.observation(slot).iter().chain(seen.previous_action(slot));
        Cow::Owned(seen.with_values((0..seen.slots()).flat_map(frame).copied().collect()))
    }

    /// The floats of a state that do not come from the VAE.
    pub(super) fn direct_width(&self) -> usize {
        self.frames * (self.features.width() - self.image.len())
    }

    /// A memory is the number of earlier observations that it holds, and then those.
    pub(super) fn memory_width(&self) -> usize {
        (self.frames - 1) * self.width + usize::from(self.frames > 1)
    }

    /// Each slot's stack, once it has `seen` one more observation.
    pub(super) fn recall(&self, memory: &Memory, seen: &Observations) -> Vec<Vec<f32>> {
        let stack = |slot| {
            let (count, held) = memory.row(slot).split_first().unwrap_or((&0.0, &[]));
            let count = (*count as usize).min(self.frames - 1);
            [&held[..count * self.width], seen.observation(slot)].concat()
        };
        (0..seen.slots()).map(stack).collect()
    }

    /// Keeps what the next `stacks` will need of these.
    pub(super) fn remember(&self, stacks: &[Vec<f32>], memory: &mut Memory) {
        for (slot, stack) in stacks.iter().enumerate() {
            let Some((count, held)) = memory.row_mut(slot).split_first_mut() else { return };
            let kept = &stack[stack.len().saturating_sub(held.len())..];
            held[..kept.len()].copy_from_slice(kept);
            *count = (kept.len() / self.width) as f32;
        }
    }

    /// The image of each frame, and all other features of each stack.
    fn split(&self, features: &Features, stacks: &[impl AsRef<[f32]>]) -> [Vec<f32>; 2] {
        let frames = stacks.len() * self.frames;
        let (mut images, mut others) = (Vec::with_capacity(frames * self.image.len()), Vec::new());
        let mut row = vec![0.0; features.width()];
        for stack in stacks.iter().map(AsRef::as_ref) {
            let missing = std::iter::repeat_n(None, self.frames - stack.len() / self.width);
            for observation in missing.chain(stack.chunks(self.width).map(Some)) {
                row.fill(0.0);
                observation.inspect(|observation| features.write(observation, &mut row));
                images.extend_from_slice(&row[self.image.clone()]);
                others.extend(row[..self.image.start].iter().chain(&row[self.image.end..]));
            }
        }
        [images, others]
    }

    /// `x`: the features besides the image, then the latent's mean and variance. Also that latent.
    pub(super) fn state(
        &self,
        stacks: &[impl AsRef<[f32]>],
        vae: Option<&Vae>,
    ) -> (Tensor<2>, Option<Gaussian>) {
        let [images, others] = self.split(&self.features, stacks);
        let direct =
            (!others.is_empty()).then(|| matrix(others, self.direct_width(), &self.device));
        let latent = vae.map(|vae| vae.encode(matrix(images, self.image.len(), &self.device)));
        let mut parts: Vec<_> =
            direct.into_iter().chain(latent.iter().flat_map(Gaussian::moments)).collect();
        (if parts.len() == 1 { parts.remove(0) } else { Tensor::cat(parts, 1) }, latent)
    }

    /// The pixels of each frame from 0 to 1, and for each a 1 if its frame exists.
    pub(super) fn pixels(&self, stacks: &[&[f32]]) -> [Vec<f32>; 2] {
        let [mut pixels, _] = self.split(&self.unit, stacks);
        // A task may leave its bounds, and the cross-entropy would then have no minimum.
        pixels.iter_mut().for_each(|value| *value = value.clamp(0.0, 1.0));
        let mut present = vec![1.0; pixels.len()];
        for (stack, present) in stacks.iter().zip(present.chunks_mut(pixels.len() / stacks.len())) {
            present[..(self.frames - stack.len() / self.width) * self.image.len()].fill(0.0);
        }
        [pixels, present]
    }
}

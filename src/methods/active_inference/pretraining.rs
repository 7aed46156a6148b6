//! The VAE's first phase, on random play.

use halflight_envs::{
    EnvBatch, Memory, Result,
    rng::{self, Rng},
};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{
    PICTURES,
    config::PretrainingConfig,
    states::StateEncoder,
    steps::{Steps, When},
    vae::Vae,
};
use crate::{
    agent::{Archive, Metrics, Setup},
    experience::{Replay, ReplayConfig},
    nn::{ActionLayout, Adam, Gradients, random_action},
};

/// Steps played between two chances to stop.
const STEPS_AT_A_TIME: usize = 1000;
/// The stacks whose mean is the background.
const BACKGROUND_STACKS: usize = 256;
/// Keeps the background's logits finite, and near enough to 0 for the decoder to overrule.
const LEAST_SHADE: f32 = 0.01;

pub(super) struct Pretraining {
    config: PretrainingConfig,
    windows: ReplayConfig,
    adam: Adam,
    /// The logits of the mean frame.
    pub(super) background: Vec<f32>,
    progress: Progress,
}

#[derive(Serialize, Deserialize)]
struct Progress {
    /// Dropped at the end.
    replay: Option<Replay>,
    steps: usize,
    updates: u64,
    rng: Rng,
}

impl Pretraining {
    pub(super) fn new(
        config: PretrainingConfig,
        vae: &Vae,
        encoder: &StateEncoder,
        setup: &Setup,
    ) -> Result<Self> {
        // A step writes two rows if it starts an episode.
        let windows =
            ReplayConfig::uniform(2 * (config.steps + setup.slots), 1, encoder.frames - 1);
        let filled = ReplayConfig { capacity: config.steps, ..windows.clone() };
        let filling = Setup { steps: config.steps as u64, ..setup.inner(setup.spec) };
        filled.claim(&filling, "agent.vae.pretraining.steps", None, 0)?;
        let replay = Some(Replay::of(&windows, 1, setup.slots, setup.spec));
        Ok(Self {
            config,
            windows,
            adam: Adam::new("pre-trained vae", vae, f64::INFINITY),
            background: vec![0.0; encoder.features.images()[0].0.len()],
            progress: Progress {
                replay,
                steps: 0,
                updates: 0,
                rng: rng::stream(setup.seed, "vae"),
            },
        })
    }

    /// Updates made and updates planned.
    pub(super) fn progress(&self) -> (u64, u64) {
        (self.progress.updates, self.config.updates)
    }

    /// Plays some steps or, once there are enough, makes one update.
    pub(super) fn advance(
        &mut self,
        (vae, encoder, layout): (&mut Vae, &mut StateEncoder, &ActionLayout),
        envs: &mut EnvBatch,
        metrics: &mut Metrics,
    ) -> Result<()> {
        let Progress { replay: Some(replay), steps, updates, rng } = &mut self.progress else {
            return Ok(());
        };
        if *steps < self.config.steps {
            let (slots, space) = (envs.slots(), envs.spec().actions.clone());
            let (end, mut actions) =
                (self.config.steps.min(*steps + STEPS_AT_A_TIME), vec![0.0; slots * space.width()]);
            while *steps < end {
                let seen = envs.observations();
                encoder.features.observe(&seen.values, slots);
                for (slot, action) in actions.chunks_mut(space.width()).enumerate() {
                    random_action(&space, seen.mask(slot), rng, action);
                }
                let step = envs.step(&actions)?;
                replay.push([&step.before, &step.after], &step.steps, &Memory::new(slots, 0));
                *steps += slots;
            }
            // Training must see its first episodes from their start.
            return if *steps < self.config.steps { Ok(()) } else { envs.restart(rng.random()) };
        }
        let mut draw =
            |count| Steps::gather(replay, &replay.draw(count, &self.windows, 0.0, rng), layout);
        if *updates == 0 {
            self.background =
                background(encoder, &draw(BACKGROUND_STACKS).stacks(When::Now, encoder.frames));
        }
        let batch = draw(self.config.batch_size);
        let stacks = batch.stacks(When::Now, encoder.frames);
        let (gradients, ()) = Gradients::of(vae, |vae| {
            let latent = encoder.state(&stacks, Some(vae)).1.expect("a VAE gives one");
            (vae.loss(&latent, (encoder.pixels(&stacks), &self.background), rng, metrics), ())
        });
        let rate = self.config.learning_rate.at(*updates as f64 / self.config.updates as f64);
        self.adam.step(vae, &gradients, rate)?;
        *updates += 1;
        if updates.is_multiple_of(self.config.updates.div_ceil(PICTURES)) {
            let fullest =
                stacks.iter().max_by_key(|stack| stack.len()).expect("a batch has a stack");
            vae.show(fullest, encoder, &self.background, metrics);
        }
        if *updates == self.config.updates {
            self.progress.replay = None;
        }
        Ok(())
    }

    pub(super) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("vae.progress", &mut self.progress)?;
        archive.floats("vae.background", &mut self.background)?;
        self.adam.keep(archive)
    }
}

/// The logits of the mean of the newest frames of `stacks`.
fn background(encoder: &StateEncoder, stacks: &[&[f32]]) -> Vec<f32> {
    let mut mean = vec![0.0; encoder.features.images()[0].0.len()];
    for stack in stacks {
        let [pixels, _] = encoder.pixels(&[stack]);
        let newest = &pixels[pixels.len() - mean.len()..];
        mean.iter_mut().zip(newest).for_each(|(mean, value)| *mean += value / stacks.len() as f32);
    }
    let logit = |shade: f32| (shade / (1.0 - shade)).ln();
    mean.into_iter().map(|shade| logit(shade.clamp(LEAST_SHADE, 1.0 - LEAST_SHADE))).collect()
}

//! The observation autoencoder of RQL-AIS: trained on random play, then frozen.

use burn::tensor::{Device, Tensor};
use halflight_envs::{
    EnvBatch, Result, Space,
    rng::{self, Rng},
};
use halflight_kernels::dense::Activation::Tanh;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{
    Activation, Adam, Features, Gradients, Init, Mlp, column, host_matrix, matrix, ops,
    random_action, scalar, values,
};
use crate::{
    agent::{
        Archive, MemoryBudget, Metrics,
        settings::{MAX_BATCH, MAX_WIDTH, in_range, positive, widths},
    },
    onnx::Node,
};

/// Frames gathered between two chances to stop.
const FRAMES_AT_A_TIME: usize = 1000;
/// The variance that whitening adds to every direction, as a share of the mean one.
const RIDGE: f64 = 0.05;

/// The `agent.autoencoder` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct AutoencoderConfig {
    /// The encoder's hidden layers, which the decoder mirrors.
    hidden: Vec<usize>,
    /// The width of the code.
    pub(crate) latent: usize,
    /// Whether the code's columns are made uncorrelated, so that rare features weigh as much as common ones.
    whiten: bool,
    /// Steps of random play to learn from. They do not count as training steps.
    steps: usize,
    updates: u64,
    batch_size: usize,
    learning_rate: f64,
    weight_decay: f64,
}

impl Default for AutoencoderConfig {
    fn default() -> Self {
        Self {
            hidden: vec![96],
            latent: 64,
            whiten: false,
            steps: 10_000,
            updates: 2_000,
            batch_size: 128,
            learning_rate: 1e-3,
            weight_decay: 1e-6,
        }
    }
}

impl AutoencoderConfig {
    pub(crate) fn validate(&self) -> Result<()> {
        widths("agent.autoencoder.hidden", &self.hidden)?;
        in_range("agent.autoencoder.latent", self.latent, 1..=MAX_WIDTH)?;
        in_range("agent.autoencoder.steps", self.steps, 1..=10_000_000)?;
        in_range("agent.autoencoder.updates", self.updates, 1..=1_000_000_000)?;
        in_range("agent.autoencoder.batch_size", self.batch_size, 1..=MAX_BATCH)?;
        positive("agent.autoencoder.learning_rate", self.learning_rate)?;
        in_range("agent.autoencoder.weight_decay", self.weight_decay, 0.0..=1.0)
    }
}

/// The half that a policy keeps.
pub(crate) struct Autoencoder {
    features: Features,
    input: Affine,
    encoder: Mlp,
    /// Centres the codes and gives them unit spread on average, to fix the scale of the AIS loss.
    code: Affine,
}

/// `(x - centre) / spread`, by column.
struct Affine {
    centre: Vec<f32>,
    spread: Vec<f32>,
}

impl Affine {
    fn identity(width: usize) -> Self {
        Self { centre: vec![0.0; width], spread: vec![1.0; width] }
    }

    /// Centres each of `channels` interleaved channels of `rows`. `spread` gets the deviations.
    fn fit(&mut self, rows: &[f32], channels: usize, spread: impl Fn(&[f32]) -> f32) {
        for channel in 0..channels {
            let mut column: Vec<_> = rows.iter().copied().skip(channel).step_by(channels).collect();
            let mean = column.iter().copied().map(f64::from).sum::<f64>() / column.len() as f64;
            column.iter_mut().for_each(|value| *value -= mean as f32);
            let spread = Some(spread(&column)).filter(|spread| *spread > 0.0).unwrap_or(1.0);
            for place in (channel..self.centre.len()).step_by(channels) {
                (self.centre[place], self.spread[place]) = (mean as f32, spread);
            }
        }
    }

    fn apply(&self, rows: &mut [f32]) {
        for row in rows.chunks_mut(self.centre.len()) {
            for ((value, centre), spread) in row.iter_mut().zip(&self.centre).zip(&self.spread) {
                *value = (*value - centre) / spread;
            }
        }
    }

    fn keep(&mut self, name: &str, archive: &mut Archive) -> Result<()> {
        archive.floats(&format!("autoencoder.{name}.centre"), &mut self.centre)?;
        archive.floats(&format!("autoencoder.{name}.spread"), &mut self.spread)
    }

    fn trace<'a>(&self, x: Node<'a>) -> Node<'a> {
        (x - x.graph.row(self.centre.clone())) / x.graph.row(self.spread.clone())
    }
}

impl Autoencoder {
    /// An untrained autoencoder, and the phase that trains it. It is on the CPU whatever the run's
    /// device: it is small, and each step's code is needed on the host, for the replay buffer.
    pub(crate) fn new(
        config: &AutoencoderConfig,
        space: &Space,
        seed: u64,
        budget: &MemoryBudget,
    ) -> Result<(Self, Pretraining)> {
        let features = Features::new(space, false)?;
        let (width, seed) = (features.width(), rng::split(seed, "autoencoder"));
        let what = format!("a set of {} frames", config.steps);
        budget.buffer(
            "agent.autoencoder.steps",
            &what,
            4.0 * config.steps as f64 * width as f64,
        )?;
        let mirrored: Vec<_> = config.hidden.iter().rev().copied().collect();
        let batch = ("agent.autoencoder.batch_size", config.batch_size);
        let halves =
            Init::new(seed, Activation::Relu, &Device::flex()).build(budget, batch, |init| {
                let encoder = init.head(width, &config.hidden, config.latent, 1.0);
                let mut decoder = init.trunk(config.latent, &mirrored);
                decoder.layers.push(init.dense(
                    [*mirrored.last().unwrap_or(&config.latent), width],
                    1.0,
                    Tanh,
                ));
                vec![encoder, decoder]
            })?;
        let encoder = halves[0].clone();
        let mut adam = Adam::new("autoencoder", &halves, f64::INFINITY);
        adam.weight_decay = config.weight_decay as f32;
        let channels = match space.leaves()[..] {
            [Space::Box(array)] if array.shape.len() == 3 => array.shape[2],
            _ => width,
        };
        let progress =
            Progress { frames: Vec::new(), updates: 0, rng: rng::stream(seed, "frames") };
        let (input, code) = (Affine::identity(width), Affine::identity(config.latent));
        Ok((
            Self { features, input, encoder, code },
            Pretraining { config: config.clone(), channels, halves, adam, progress },
        ))
    }

    fn features(&self, observations: &[f32], rows: usize) -> Vec<f32> {
        let mut features = vec![0.0; rows * self.features.width()];
        let pairs = observations.chunks(observations.len() / rows);
        for (observation, row) in pairs.zip(features.chunks_mut(self.features.width())) {
            self.features.write(observation, row);
        }
        features
    }

    fn raw_codes(&self, scaled: Vec<f32>) -> Vec<f32> {
        values(&self.encoder.forward(host_matrix(scaled, self.features.width())))
    }

    /// The codes of `rows` observations.
    pub(crate) fn encode(&self, observations: &[f32], rows: usize) -> Vec<f32> {
        let mut features = self.features(observations, rows);
        self.input.apply(&mut features);
        let mut codes = self.raw_codes(features);
        self.code.apply(&mut codes);
        codes
    }

    pub(crate) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        self.input.keep("input", archive)?;
        self.code.keep("code", archive)?;
        archive.module("autoencoder", &mut self.encoder)
    }

    pub(crate) fn trace<'a>(&self, observation: Node<'a>) -> Node<'a> {
        self.code.trace(self.encoder.trace(self.input.trace(self.features.trace(observation))))
    }
}

/// The symmetric matrix that makes the columns of `codes` uncorrelated and alike in spread, but for
/// those directions that hardly vary.
fn whitening(codes: Tensor<2>) -> Tensor<2> {
    let (size, device) = (codes.dims()[1], codes.device());
    let identity =
        matrix((0..size * size).map(|at| f32::from(at % (size + 1) == 0)).collect(), size, &device);
    let centred = codes.clone() - codes.mean_dim(0);
    let total = scalar(&centred.clone().square().sum()).max(1e-20);
    let covariance = centred.clone().transpose().matmul(centred) / total;
    // The Newton-Schulz iteration, which takes `root` to the matrix's root and `inverse` to its inverse.
    let (mut root, mut inverse) =
        (covariance + identity.clone() * (RIDGE / size as f64), identity.clone());
    for _ in 0..25 {
        let step = (identity.clone() * 3.0 - inverse.clone().matmul(root.clone())) * 0.5;
        (root, inverse) = (root.matmul(step.clone()), step.matmul(inverse));
    }
    inverse
}

/// What only the training of an [`Autoencoder`] needs.
pub(crate) struct Pretraining {
    config: AutoencoderConfig,
    /// The inputs are scaled by channel in a grid, and one by one otherwise.
    channels: usize,
    halves: Vec<Mlp>,
    adam: Adam,
    progress: Progress,
}

#[derive(Serialize, Deserialize)]
struct Progress {
    /// Scaled once they are complete, and dropped at the end.
    frames: Vec<f32>,
    updates: u64,
    rng: Rng,
}

impl Pretraining {
    /// Updates made and updates planned.
    pub(crate) fn progress(&self) -> (u64, u64) {
        (self.progress.updates, self.config.updates)
    }

    /// Ends it, for an autoencoder that another run has trained.
    pub(crate) fn skip(&mut self) {
        self.progress.updates = self.config.updates;
    }

    /// Gathers some frames or, once there are enough, makes one update.
    pub(crate) fn advance(
        &mut self,
        autoencoder: &mut Autoencoder,
        envs: &mut EnvBatch,
        metrics: &mut Metrics,
    ) -> Result<()> {
        let width = autoencoder.features.width();
        if self.progress.frames.len() < self.config.steps * width {
            return self.gather(autoencoder, envs);
        }
        let Progress { frames, updates, rng } = &mut self.progress;
        let frame = |_| &frames[rng.random_range(0..frames.len() / width) * width..][..width];
        let batch: Vec<_> = (0..self.config.batch_size).map(frame).collect();
        let batch = host_matrix(batch.concat(), width);
        let (gradients, loss) = Gradients::of(&self.halves, |halves| {
            let shares = vec![1.0 / batch.shape().num_elements() as f32; self.config.batch_size];
            let shares = column(shares, &batch.device());
            let loss = ops::squared_error(
                halves[1].forward(halves[0].forward(batch.clone())),
                batch,
                shares,
            );
            (loss.clone(), scalar(&loss))
        });
        self.adam.step(&mut self.halves, &gradients, self.config.learning_rate)?;
        metrics.record("autoencoder/reconstruction", loss);
        *updates += 1;
        if *updates == self.config.updates {
            autoencoder.encoder = self.halves[0].clone();
            if self.config.whiten {
                let codes = autoencoder.raw_codes(frames.clone());
                autoencoder.encoder.mix_outputs(whitening(matrix(
                    codes,
                    self.config.latent,
                    &Device::flex(),
                )));
            }
            let (codes, code) =
                (autoencoder.raw_codes(std::mem::take(frames)), &mut autoencoder.code);
            code.fit(&codes, self.config.latent, |column| {
                (column.iter().map(|value| value * value).sum::<f32>() / column.len() as f32).sqrt()
            });
            let shared = code.spread.iter().sum::<f32>() / self.config.latent as f32;
            code.spread.fill(shared);
        }
        Ok(())
    }

    fn gather(&mut self, autoencoder: &mut Autoencoder, envs: &mut EnvBatch) -> Result<()> {
        let Progress { frames, rng, .. } = &mut self.progress;
        let (slots, space) = (envs.slots(), envs.spec().actions.clone());
        let mut actions = vec![0.0; slots * space.width()];
        let wanted = self.config.steps * autoencoder.features.width();
        for _ in 0..FRAMES_AT_A_TIME.div_ceil(slots) {
            let seen = envs.observations();
            frames.extend(autoencoder.features(&seen.values, slots));
            if frames.len() >= wanted {
                // The margin keeps every target inside the range of the decoder's tanh.
                autoencoder.input.fit(frames, self.channels, |channel| {
                    1.2 * channel.iter().fold(0.0, |most, value| value.abs().max(most))
                });
                autoencoder.input.apply(frames);
                // Training must see its first episodes from their start.
                return envs.restart(rng.random());
            }
            for (slot, action) in actions.chunks_mut(space.width()).enumerate() {
                random_action(&space, seen.mask(slot), rng, action);
            }
            envs.step(&actions)?;
        }
        Ok(())
    }

    pub(crate) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("autoencoder.progress", &mut self.progress)?;
        archive.module("autoencoder.halves", &mut self.halves)?;
        self.adam.keep(archive)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whitening_is_the_inverse_root_of_the_covariance() {
        // The variances are 9 along (1, 1) and 1 along (1, -1), about the mean (5, 0).
        let codes = matrix(vec![8.0, 3.0, 2.0, -3.0, 6.0, -1.0, 4.0, 1.0], 2, &Device::flex());
        let [along, across] = [0.9, 0.1].map(|share: f32| (share + RIDGE as f32 / 2.0).powf(-0.5));
        let (same, other) = ((along + across) / 2.0, (along - across) / 2.0);
        ops::tests::assert_close(&values(&whitening(codes)), &[same, other, other, same], "ZCA");
    }
}

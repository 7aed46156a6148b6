//! The settings of `active-inference`.

use halflight_envs::{Error, Result, Space};
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Setup,
        settings::{MAX_BATCH, MAX_STEPS, MAX_WIDTH, Schedule, Switch, in_range, positive, widths},
    },
    experience::{ReplayConfig, Sampling, Targets},
    methods::recipe::Recipe,
    nn::{Activation, Convolutions},
};

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    /// β.
    pub(super) discount: f64,
    /// γ: how sharply the action prior favours a low expected free energy.
    pub(super) precision: f64,
    /// Multiplies the prediction error in the expected free energy.
    pub(super) surprise_weight: f64,
    /// Multiplies the rewards that are learned from, not those that are reported.
    pub(super) reward_scale: f64,
    /// The latest observations, which make up a state.
    pub(super) frames: usize,
    /// Whether each of those comes with the action that led to it.
    pub(super) previous_action: bool,
    /// Steps in an update.
    pub(super) batch_size: usize,
    /// Steps of the untrained policy before the first update.
    learning_starts: u64,
    /// Steps between updates.
    update_every: u64,
    /// Updates between copies to the target network.
    pub(super) target_every: u64,
    /// For the transition network and the policy.
    pub(super) learning_rate: Schedule,
    pub(super) efe_learning_rate: Schedule,
    pub(super) max_gradient_norm: f64,
    pub(super) normalize_observations: bool,
    /// The hidden layers of each of the three networks.
    pub(super) hidden: Vec<usize>,
    pub(super) activation: Activation,
    pub(super) initialization: Initialization,
    replay: Capacity,
    pub(super) vae: Switch<VaeConfig>,
}

/// How the first weights of the three networks are drawn.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Initialization {
    /// As for the other agents, with zero biases and small outputs.
    Xavier,
    /// As in the authors' code. On raw observations, the paper's rates learn nothing without it.
    FanIn,
}

/// The most observations in a state by default.
const FRAMES: usize = 12;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Capacity {
    capacity: usize,
}

/// The `agent.vae` table.
#[derive(Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct VaeConfig {
    pub(super) latent: usize,
    /// Applied to each frame. The decoder mirrors these and `hidden`.
    pub(super) convolutions: Option<Convolutions>,
    pub(super) hidden: Vec<usize>,
    pub(super) kl_weight: f64,
    /// Whether it stops learning after its pre-training.
    pub(super) frozen: bool,
    /// α: multiplies its loss in the free energy.
    pub(super) weight: f64,
    /// After its pre-training.
    pub(super) learning_rate: f64,
    pub(super) pretraining: PretrainingConfig,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct PretrainingConfig {
    /// Steps of random play to learn from. They do not count as training steps.
    pub(super) steps: usize,
    pub(super) updates: u64,
    pub(super) batch_size: usize,
    pub(super) learning_rate: Schedule,
}

impl Default for VaeConfig {
    fn default() -> Self {
        Self {
            latent: 32,
            convolutions: None,
            hidden: vec![256],
            kl_weight: 1.0,
            frozen: false,
            weight: 4e-5,
            learning_rate: 1e-5,
            pretraining: PretrainingConfig::default(),
        }
    }
}

impl Default for PretrainingConfig {
    fn default() -> Self {
        let learning_rate = Schedule::Linear([2e-3, 1e-4]);
        Self { steps: 10_000, updates: 2_000, batch_size: 16, learning_rate }
    }
}

impl VaeConfig {
    fn resolve(&mut self, space: &Space) -> Result<()> {
        let is_image = |leaf: &&Space| matches!(leaf, Space::Box(array) if array.is_image());
        let images = space.leaves().into_iter().filter(is_image).count();
        if images != 1 {
            let cause = format!("needs observations with one image, and {space} has {images}");
            return Err(Error::setting("agent.vae", format!("{cause}; set it to false")));
        }
        let convolutions = self.convolutions.get_or_insert_with(|| Convolutions::suiting(space));
        if convolutions.is_empty() {
            return Err(Error::setting("agent.vae.convolutions", "needs at least one layer"));
        }
        convolutions.validate("agent.vae.convolutions", space)?;
        in_range("agent.vae.latent", self.latent, 1..=MAX_WIDTH)?;
        widths("agent.vae.hidden", &self.hidden)?;
        in_range("agent.vae.kl_weight", self.kl_weight, 0.0..=1e6)?;
        in_range("agent.vae.weight", self.weight, 0.0..=1e6)?;
        Schedule::Constant(self.learning_rate).validate_rate("agent.vae.learning_rate")?;
        let PretrainingConfig { steps, updates, batch_size, learning_rate } = self.pretraining;
        in_range("agent.vae.pretraining.steps", steps, 1..=10_000_000)?;
        in_range("agent.vae.pretraining.updates", updates, 1..=1_000_000_000)?;
        in_range("agent.vae.pretraining.batch_size", batch_size, 1..=MAX_BATCH)?;
        learning_rate.validate_rate("agent.vae.pretraining.learning_rate")
    }
}

impl Config {
    pub(super) fn defaults(setup: &Setup) -> Self {
        let pixels = setup.sees_images();
        // Wide observations would make a wide state.
        let affordable = (256 / setup.spec.observations.width().max(1)).clamp(2, FRAMES);
        let remembered = setup.probe().map_or(1, |probe| probe.longest.clamp(1, affordable));
        let plain = Self {
            discount: setup.default_discount(),
            precision: 12.0,
            surprise_weight: 1.0,
            reward_scale: setup.default_reward_scale(),
            frames: if pixels { 4 } else { remembered },
            previous_action: !pixels && remembered > 1,
            batch_size: if pixels { 32 } else { 64 },
            learning_starts: 1_000,
            update_every: 4,
            target_every: 25,
            learning_rate: Schedule::Constant(1e-3),
            efe_learning_rate: Schedule::Constant(1e-3),
            max_gradient_norm: 10.0,
            normalize_observations: true,
            hidden: vec![64],
            activation: Activation::Relu,
            initialization: Initialization::Xavier,
            replay: Capacity { capacity: 65_536 },
            vae: Switch(pixels.then(VaeConfig::default)),
        };
        let recipe = Recipe::new(setup);
        if !recipe.is_ongoing {
            return plain;
        }
        Self {
            // Its targets hold one reward, so their noise builds up sooner than that of n-step ones.
            discount: recipe.ongoing_discount(10),
            hidden: vec![64, 64],
            batch_size: 128,
            update_every: 8,
            replay: Capacity { capacity: 200_000 },
            // Among noisy rewards, good and bad actions differ by much less than a usual reward.
            precision: 40.0,
            surprise_weight: 0.1,
            learning_rate: Recipe::ONGOING_RATE,
            efe_learning_rate: Recipe::ONGOING_RATE,
            ..plain
        }
    }

    pub(super) fn resolve(&mut self, setup: &Setup) -> Result<()> {
        in_range("agent.frames", self.frames, 1..=64)?;
        self.sampling(&self.replay()).validate()?;
        in_range("agent.precision", self.precision, 0.0..=1e4)?;
        in_range("agent.surprise_weight", self.surprise_weight, 0.0..=1e4)?;
        in_range("agent.target_every", self.target_every, 1..=MAX_STEPS)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        self.efe_learning_rate.validate_rate("agent.efe_learning_rate")?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        widths("agent.hidden", &self.hidden)?;
        self.vae.0.as_mut().map_or(Ok(()), |vae| vae.resolve(&setup.spec.observations))?;
        if self.previous_action && setup.sees_images() {
            return Err(Error::setting("agent.previous_action", "must be false on images"));
        }
        Ok(())
    }

    /// Whether states never change once inferred, so that the buffer holds those and not frames.
    pub(super) fn stores_states(&self) -> bool {
        self.vae.0.as_ref().is_some_and(|vae| vae.frozen)
    }

    /// The rows of the buffer that make up a state.
    pub(super) fn stored_frames(&self) -> usize {
        if self.stores_states() { 1 } else { self.frames }
    }

    /// A window is one step, after the rows of the state before it.
    pub(super) fn replay(&self) -> ReplayConfig {
        ReplayConfig::uniform(self.replay.capacity, 1, self.stored_frames())
    }

    pub(super) fn sampling<'a>(&self, replay: &'a ReplayConfig) -> Sampling<'a> {
        let Self { batch_size, learning_starts, update_every, discount, reward_scale, .. } = *self;
        let targets = Targets { n_step: 1, discount, reward_scale, predicts: false };
        Sampling { batch_size, learning_starts, update_every, targets, replay }
    }
}

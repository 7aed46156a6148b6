//! The settings of `rql-ais`, `r2d2` and `dqn`.

use halflight_envs::{Error, Result, Space};
use halflight_solvers::Epsilon;
use serde::{Deserialize, Serialize};

use super::Variant;
use crate::{
    agent::{
        Setup,
        settings::{
            MAX_STEPS, Schedule, Switch, in_range, optional, positive, under_agent, widths,
        },
    },
    experience::{BonusWeights, ReplayConfig, Sampling, Targets},
    losses::AisConfig,
    methods::recipe::Recipe,
    nn::{Activation, AutoencoderConfig, EncoderConfig, MemoryConfig},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    pub(super) discount: f64,
    /// The rewards in a target.
    n_step: usize,
    /// α of advantage learning: the share of its action's shortfall that a target loses.
    pub(super) action_gap: f64,
    /// Multiplies the rewards that are learned from, not those that are reported.
    pub(super) reward_scale: f64,
    /// Sequences in an update.
    batch_size: usize,
    /// Steps of random play before the first update.
    pub(super) learning_starts: u64,
    /// Steps between updates.
    update_every: u64,
    /// Updates between copies to the target network.
    pub(super) target_every: u64,
    pub(super) learning_rate: Schedule,
    pub(super) max_gradient_norm: f64,
    /// The hidden layers of the Q head.
    pub(super) hidden: Vec<usize>,
    /// Whether the Q head predicts a value and advantages.
    pub(super) dueling: bool,
    pub(super) epsilon: Epsilon,
    /// The weight of the bonus for rarely seen observations, beside rewards as they are learned from.
    exploration_bonus: Schedule,
    /// The bonus for each observation that is new to its episode.
    episodic_bonus: Schedule,
    replay: ReplayConfig,
    pub(super) autoencoder: Switch<AutoencoderConfig>,
    /// The weight of CQL's penalty on actions that a data set lacks.
    pub(super) conservative: f64,
    /// Only `rql-ais` has this.
    pub(super) ais: Option<AisConfig>,
}

impl Config {
    pub(super) fn defaults(variant: Variant, setup: &Setup) -> (Self, EncoderConfig) {
        let is_grid = |leaf: &&Space| matches!(leaf, Space::Box(array) if array.shape.len() == 3);
        let has_grid = setup.spec.observations.leaves().iter().any(is_grid) && !setup.sees_images();
        let compressed = variant == Variant::RqlAis && has_grid && !setup.offline;
        let mut encoder = EncoderConfig {
            embedding: vec![64; if has_grid && !compressed { 2 } else { 1 }],
            activation: Activation::Elu,
            ..EncoderConfig::new(setup)
        };
        if variant == Variant::Dqn {
            (encoder.embedding, encoder.memory) = (Vec::new(), MemoryConfig::of("none"));
        } else if setup.sees_symbols() && !setup.offline {
            encoder.embedding = vec![32];
        }
        let recipe = Recipe::new(setup);
        let recurrent = Self {
            discount: setup.default_discount(),
            n_step: 5,
            action_gap: 0.0,
            reward_scale: setup.default_reward_scale(),
            batch_size: 32,
            learning_starts: 2_000,
            update_every: 10,
            target_every: 100,
            learning_rate: Schedule::Constant(1e-3),
            max_gradient_norm: 10.0,
            hidden: vec![64, 64],
            dueling: false,
            epsilon: Epsilon { start: 1.0, end: 0.05, decay: 20_000.0 },
            exploration_bonus: recipe.exploration_bonus(),
            episodic_bonus: Schedule::Constant(0.0),
            replay: ReplayConfig::uniform(100_000, 10, 10),
            autoencoder: Switch(compressed.then(AutoencoderConfig::default)),
            conservative: 0.0,
            ais: None,
        };
        let mut own = match variant {
            Variant::RqlAis | Variant::R2d2 if setup.offline => {
                Self { n_step: 3, batch_size: 8, replay: ReplayConfig::offline(), ..recurrent }
            }
            Variant::RqlAis | Variant::R2d2 if setup.sees_symbols() => Self {
                // Longer returns would carry the cost of random actions, which can dwarf the rest.
                n_step: 2,
                batch_size: 16,
                target_every: 50,
                learning_rate: Schedule::Linear([3e-3, 1e-4]),
                hidden: vec![32, 32],
                epsilon: Epsilon { decay: 10_000.0, ..recurrent.epsilon },
                replay: ReplayConfig { sequence_length: 24, ..recurrent.replay },
                ..recurrent
            },
            Variant::RqlAis | Variant::R2d2 if recipe.is_ongoing => Self {
                discount: recipe.ongoing_discount(20),
                n_step: 2,
                batch_size: 16,
                target_every: 50,
                learning_rate: Recipe::ONGOING_RATE,
                epsilon: Epsilon { decay: 8_000.0, ..recurrent.epsilon },
                replay: ReplayConfig { sequence_length: 20, ..recurrent.replay },
                ..recurrent
            },
            Variant::RqlAis | Variant::R2d2 => recurrent,
            Variant::Dqn => Self {
                n_step: 1,
                batch_size: 64,
                update_every: 4,
                replay: ReplayConfig { sequence_length: 1, burn_in: 0, ..recurrent.replay },
                ..recurrent
            },
        };
        if variant != Variant::Dqn {
            recipe.fit(&mut own.replay.sequence_length, &mut own.batch_size);
        }
        (own, encoder)
    }

    pub(super) fn resolve(&mut self, variant: Variant, encoder: &EncoderConfig) -> Result<()> {
        let ais = (variant == Variant::RqlAis).then(AisConfig::default);
        optional("agent.ais", &mut self.ais, ais, "an agent other than `rql-ais`")?;
        self.ais.as_ref().map_or(Ok(()), AisConfig::validate)?;
        let recurrent_keys = [
            ("memory", encoder.memory.remembers()),
            ("replay.sequence_length", self.replay.sequence_length != 1),
            ("replay.burn_in", self.replay.burn_in != 0),
        ];
        if let Some((key, _)) = recurrent_keys.iter().find(|key| key.1 && variant == Variant::Dqn) {
            let cause =
                "`dqn` has no memory and learns from single steps; `r2d2` is its recurrent form";
            return Err(Error::setting(format!("agent.{key}"), cause));
        }
        self.sampling().validate()?;
        in_range("agent.target_every", self.target_every, 1..=MAX_STEPS)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        in_range("agent.action_gap", self.action_gap, 0.0..=0.99)?;
        in_range("agent.conservative", self.conservative, 0.0..=1e4)?;
        self.exploration_bonus.within("agent.exploration_bonus", 0.0..=1e6)?;
        self.episodic_bonus.within("agent.episodic_bonus", 0.0..=1e6)?;
        widths("agent.hidden", &self.hidden)?;
        self.epsilon.validate().map_err(under_agent)?;
        self.autoencoder.0.as_ref().map_or(Ok(()), AutoencoderConfig::validate)?;
        if self.autoencoder.0.is_some() && !encoder.convolutions.is_empty() {
            let cause =
                "with `agent.autoencoder` the network reads codes, not images; set this to []";
            return Err(Error::setting("agent.convolutions", cause));
        }
        Ok(())
    }

    pub(super) fn sampling(&self) -> Sampling<'_> {
        let Self {
            batch_size, learning_starts, update_every, n_step, discount, reward_scale, ..
        } = *self;
        let predicts = self.ais.is_some();
        let targets = Targets { n_step, discount, reward_scale, predicts };
        Sampling { batch_size, learning_starts, update_every, targets, replay: &self.replay }
    }

    pub(super) fn bonus_weights(&self) -> BonusWeights {
        BonusWeights { counted: self.exploration_bonus, episodic: self.episodic_bonus }
    }
}

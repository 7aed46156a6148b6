//! The settings that `sac` and `brac` share.

use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Setup,
        settings::{Schedule, Switch, in_range, positive, widths},
    },
    experience::{BonusWeights, ReplayConfig, Sampling, Targets},
    losses::AisConfig,
    methods::recipe::Recipe,
};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    discount: f64,
    /// The rewards in a target.
    n_step: usize,
    /// Multiplies the rewards that are learned from, not those that are reported.
    reward_scale: f64,
    /// Sequences in an update.
    batch_size: usize,
    /// Steps of the untrained policy before the first update.
    learning_starts: u64,
    /// Steps between updates.
    update_every: u64,
    /// The share of the way that the target critics move at each update.
    pub(crate) target_rate: f64,
    pub(crate) learning_rate: Schedule,
    pub(crate) max_gradient_norm: f64,
    /// The first weight of the entropy, which is then learned.
    pub(crate) temperature: f64,
    /// The entropy to hold: for each real action, or as a share of the most that discrete ones have.
    pub(crate) target_entropy: f64,
    /// The weight of the bonus for rarely seen observations, beside rewards as they are learned from.
    exploration_bonus: Schedule,
    /// The bonus for each observation that is new to its episode.
    episodic_bonus: Schedule,
    /// The hidden layers of the actor's head and of each critic's.
    pub(crate) hidden: Vec<usize>,
    replay: ReplayConfig,
    pub(crate) ais: Switch<AisConfig>,
}

fn is_discrete(setup: &Setup) -> bool {
    !setup.has_real_actions()
}

impl Config {
    pub(crate) fn defaults(setup: &Setup) -> Self {
        let recipe = Recipe::new(setup);
        let online = Self {
            discount: setup.default_discount(),
            n_step: 3,
            reward_scale: setup.default_reward_scale(),
            batch_size: 32,
            learning_starts: 2_000,
            update_every: if is_discrete(setup) { 8 } else { 4 },
            target_rate: 0.01,
            learning_rate: Schedule::Constant(1e-3),
            max_gradient_norm: 10.0,
            temperature: if is_discrete(setup) { 0.02 } else { 0.1 },
            target_entropy: if is_discrete(setup) { 0.3 } else { -1.0 },
            exploration_bonus: recipe.exploration_bonus(),
            episodic_bonus: Schedule::Constant(0.0),
            hidden: vec![64, 64],
            replay: ReplayConfig::uniform(200_000, 10, 10),
            ais: Switch(None),
        };
        let mut own = match setup.offline {
            true => Self {
                batch_size: 8,
                target_rate: 0.03,
                learning_rate: Schedule::Linear([3e-3, 0.0]),
                replay: ReplayConfig::offline(),
                ..online
            },
            false if recipe.is_ongoing => Self {
                discount: recipe.ongoing_discount(20),
                batch_size: 16,
                update_every: 10,
                target_rate: 0.02,
                learning_rate: Recipe::ONGOING_RATE,
                replay: ReplayConfig { sequence_length: 20, ..online.replay },
                ..online
            },
            false => online,
        };
        recipe.fit(&mut own.replay.sequence_length, &mut own.batch_size);
        own
    }

    pub(super) fn validate(&self, setup: &Setup) -> Result<()> {
        self.sampling().validate()?;
        positive("agent.target_rate", self.target_rate)?;
        in_range("agent.target_rate", self.target_rate, 0.0..=1.0)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        in_range("agent.temperature", self.temperature, 1e-8..=1e4)?;
        // No distribution on [-1, 1] has more entropy than ln 2.
        let reachable = if is_discrete(setup) { 0.0..=1.0 } else { -10.0..=0.69 };
        in_range("agent.target_entropy", self.target_entropy, reachable)?;
        self.exploration_bonus.within("agent.exploration_bonus", 0.0..=1e6)?;
        self.episodic_bonus.within("agent.episodic_bonus", 0.0..=1e6)?;
        widths("agent.hidden", &self.hidden)?;
        self.ais.0.as_ref().map_or(Ok(()), AisConfig::validate)
    }

    pub(crate) fn sampling(&self) -> Sampling<'_> {
        let Self {
            batch_size, learning_starts, update_every, n_step, discount, reward_scale, ..
        } = *self;
        let predicts = self.ais.0.is_some();
        let targets = Targets { n_step, discount, reward_scale, predicts };
        Sampling { batch_size, learning_starts, update_every, targets, replay: &self.replay }
    }

    pub(super) fn bonus_weights(&self) -> BonusWeights {
        BonusWeights { counted: self.exploration_bonus, episodic: self.episodic_bonus }
    }
}

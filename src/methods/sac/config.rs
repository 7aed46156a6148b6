//! The settings of `sac` and `brac`.

use halflight_envs::{Result, Space};
use serde::{Deserialize, Serialize};

use super::Variant;
use crate::{
    agent::{
        Setup,
        settings::{MAX_STEPS, Schedule, Switch, optional, positive, widths},
        within,
    },
    experience::ReplayConfig,
    methods::{
        ais::AisConfig,
        foresight::Reach,
        off_policy::{Sampling, Targets, default_reward_scale},
    },
    nn::{Activation, Convolutions, MemoryConfig, MemoryKind},
};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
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
    pub(super) target_rate: f64,
    pub(super) learning_rate: Schedule,
    pub(super) max_gradient_norm: f64,
    /// The first weight of the entropy, which is then learned.
    pub(super) temperature: f64,
    /// The entropy to hold: for each real action, or as a share of the most that discrete ones have.
    pub(super) target_entropy: f64,
    pub(super) normalize_observations: bool,
    pub(super) convolutions: Convolutions,
    /// The dense layers before the memory.
    pub(super) embedding: Vec<usize>,
    /// The hidden layers of the actor's head and of each critic's.
    pub(super) hidden: Vec<usize>,
    pub(super) activation: Activation,
    pub(super) memory: MemoryConfig,
    replay: ReplayConfig,
    pub(super) ais: Switch<AisConfig>,
    /// The weight of CQL's penalty on actions that a data set lacks.
    pub(super) conservative: f64,
    /// Only `brac` has this.
    pub(super) behaviour: Option<BehaviourConfig>,
    #[serde(skip)]
    pub(super) future: Option<Reach>,
}

/// The `agent.behaviour` table.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct BehaviourConfig {
    /// The updates that clone the data's policy.
    pub(super) updates: u64,
    /// The price of a nat of divergence from that clone.
    pub(super) penalty: f64,
}

impl Default for BehaviourConfig {
    fn default() -> Self {
        Self { updates: 3_000, penalty: 0.4 }
    }
}

fn is_discrete(setup: &Setup) -> bool {
    matches!(setup.spec.actions, Space::Discrete(_))
}

impl Config {
    pub(super) fn defaults(setup: &Setup) -> Self {
        let online = Self {
            discount: setup.default_discount(),
            n_step: 3,
            reward_scale: default_reward_scale(setup.spec),
            batch_size: 32,
            learning_starts: 2_000,
            update_every: if is_discrete(setup) { 8 } else { 4 },
            target_rate: 0.01,
            learning_rate: Schedule::Constant(1e-3),
            max_gradient_norm: 10.0,
            temperature: if is_discrete(setup) { 0.02 } else { 0.1 },
            target_entropy: if is_discrete(setup) { 0.3 } else { -1.0 },
            normalize_observations: true,
            convolutions: Convolutions::suiting(&setup.spec.observations),
            embedding: vec![64],
            hidden: vec![64, 64],
            activation: Activation::Relu,
            memory: MemoryConfig::of(MemoryKind::Lstm),
            replay: ReplayConfig::uniform(200_000, 10, 10),
            ais: Switch(None),
            conservative: 0.0,
            behaviour: None,
            future: None,
        };
        match setup.offline {
            true => Self {
                batch_size: 8,
                target_rate: 0.03,
                learning_rate: Schedule::Linear([3e-3, 0.0]),
                replay: ReplayConfig::offline(),
                ..online
            },
            false => online,
        }
    }

    pub(super) fn resolve(&mut self, variant: Variant, setup: &Setup) -> Result<()> {
        let behaviour = (variant == Variant::Brac).then(BehaviourConfig::default);
        optional("agent.behaviour", &mut self.behaviour, behaviour, "an agent other than `brac`")?;
        if let Some(BehaviourConfig { updates, penalty }) = self.behaviour {
            within("agent.behaviour.updates", updates, 1..=MAX_STEPS)?;
            within("agent.behaviour.penalty", penalty, 0.0..=1e4)?;
        }
        within("agent.conservative", self.conservative, 0.0..=1e4)?;
        self.sampling().validate()?;
        positive("agent.target_rate", self.target_rate)?;
        within("agent.target_rate", self.target_rate, 0.0..=1.0)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        within("agent.temperature", self.temperature, 1e-8..=1e4)?;
        // No distribution on [-1, 1] has more entropy than ln 2.
        let reachable = if is_discrete(setup) { 0.0..=1.0 } else { -10.0..=0.69 };
        within("agent.target_entropy", self.target_entropy, reachable)?;
        self.convolutions.validate("agent.convolutions", &setup.spec.observations)?;
        widths("agent.embedding", &self.embedding)?;
        widths("agent.hidden", &self.hidden)?;
        self.ais.0.as_ref().map_or(Ok(()), AisConfig::validate)?;
        self.memory.resolve(setup.spec)
    }

    pub(super) fn sampling(&self) -> Sampling<'_> {
        let Self {
            batch_size, learning_starts, update_every, n_step, discount, reward_scale, ..
        } = *self;
        let predicts = self.ais.0.is_some();
        let targets = Targets { n_step, discount, reward_scale, predicts, future: self.future };
        Sampling { batch_size, learning_starts, update_every, targets, replay: &self.replay }
    }
}

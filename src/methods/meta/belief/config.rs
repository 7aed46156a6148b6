//! The `agent.belief` table.

use halflight_envs::{EnvSpec, Error, Result, Space};
use serde::{Deserialize, Serialize};

use crate::{
    agent::{
        Setup,
        settings::{
            MAX_BATCH, MAX_WIDTH, Schedule, Switch, in_range, moved, optional, positive, widths,
        },
    },
    nn::{Convolutions, MemoryConfig},
};

const MAX_WEIGHT: f64 = 1e6;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BeliefConfig {
    /// The length of the latent vector.
    pub(crate) latent: usize,
    /// The hidden layers between the memory and the belief.
    pub(crate) hidden: Vec<usize>,
    /// Whether inputs and the transition decoder's targets are standardised.
    pub(crate) normalize_inputs: bool,
    /// The parts of the belief that the policy sees as zeros, for ablations.
    pub(crate) hide: Vec<Part>,
    pub(crate) kl_weight: f64,
    /// Trials in an update.
    pub(crate) batch_size: usize,
    /// The beliefs of each trial that decode it in an update; 0 for all.
    pub(crate) sampled_beliefs: usize,
    /// The steps that each of those decodes; 0 for all. A map always decodes all.
    pub(crate) decoded_steps: usize,
    /// Steps after which gradients through the memory are cut; 0 for never.
    pub(crate) backprop_steps: usize,
    pub(crate) learning_rate: Schedule,
    /// For the encoder and for each decoder.
    pub(crate) max_gradient_norm: f64,
    pub(crate) convolutions: Convolutions,
    pub(crate) embedding: Embedding,
    pub(crate) memory: MemoryConfig,
    pub(crate) mixture: Switch<MixtureConfig>,
    pub(crate) dispersion: Switch<DispersionConfig>,
    pub(crate) decoder: DecoderConfig,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Part {
    Latent,
    Subtasks,
}

/// The width of the layer that each input passes through.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Embedding {
    pub(crate) observation: usize,
    pub(crate) action: usize,
    pub(crate) reward: usize,
}

/// A latent that is drawn given a mixture of subtasks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MixtureConfig {
    pub(crate) subtasks: usize,
    /// Pulls the mixture towards the uniform one.
    pub(crate) categorical_weight: f64,
    /// Discourages the last subtasks.
    pub(crate) occupancy_weight: f64,
}

impl Default for MixtureConfig {
    fn default() -> Self {
        Self { subtasks: 5, categorical_weight: 0.5, occupancy_weight: 0.0 }
    }
}

/// A network that expands the latent to the memory's output, for the reward decoder to read.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DispersionConfig {
    pub(crate) hidden: Vec<usize>,
    pub(crate) weight: f64,
}

impl Default for DispersionConfig {
    fn default() -> Self {
        Self { hidden: vec![64, 64], weight: 10.0 }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DecoderConfig {
    pub(crate) kind: DecoderKind,
    pub(crate) hidden: Vec<usize>,
    /// What a `step` decoder predicts the reward from, besides the latent.
    pub(crate) reads: Option<Vec<Field>>,
    pub(crate) reward_weight: f64,
    /// The size of a reward, in which a `step` decoder predicts.
    pub(crate) reward_unit: Option<f64>,
    /// 0 for no transition decoder.
    pub(crate) transition_weight: f64,
    /// The share of the embedded observations and actions that is dropped.
    pub(crate) dropout: f64,
}

/// How rewards are decoded.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum DecoderKind {
    /// From the latent alone to one logit for each cell of the task's map.
    Map,
    /// From the latent and one step to its reward.
    Step,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Field {
    Observation,
    Action,
    Arrival,
}

impl BeliefConfig {
    /// VariBAD's: a single Gaussian, and a map of rewards if the task is a grid of cells.
    pub(crate) fn defaults(spec: &EnvSpec) -> Self {
        let is_real = |leaf: &&Space| matches!(leaf, Space::Box(array) if !array.integer);
        let is_grid = can_map(spec) && !spec.actions.leaves().iter().any(is_real);
        Self {
            latent: if is_grid { 16 } else { 5 },
            hidden: Vec::new(),
            normalize_inputs: true,
            hide: Vec::new(),
            kl_weight: if is_grid { 0.01 } else { 0.1 },
            batch_size: 16,
            sampled_beliefs: if is_grid { 0 } else { 16 },
            decoded_steps: if is_grid { 0 } else { 8 },
            backprop_steps: 0,
            learning_rate: Schedule::Linear([3e-3, 1e-4]),
            max_gradient_norm: 1.0,
            convolutions: Convolutions::suiting(&spec.observations),
            embedding: Embedding { observation: 32, action: 16, reward: 16 },
            memory: MemoryConfig::of("gru"),
            mixture: Switch(None),
            dispersion: Switch(None),
            decoder: DecoderConfig {
                kind: if is_grid { DecoderKind::Map } else { DecoderKind::Step },
                hidden: vec![64, 32],
                reads: None,
                reward_weight: if is_grid { 1.0 } else { 10.0 },
                reward_unit: None,
                transition_weight: 0.0,
                dropout: 0.0,
            },
        }
    }

    /// SDVT's and LDM's decoder, which reads steps and drops most of each.
    pub(crate) fn use_dropout(&mut self, setup: &Setup) {
        (self.decoder.kind, self.decoder.dropout) = (DecoderKind::Step, 0.7);
        // The paper's 10 is for rewards from 0 to 10. On smaller ones the latent would go unused.
        let in_units = |(low, high): (f64, f64)| (high - low) / setup.default_reward_unit();
        let range = setup.spec.reward_range.map_or(10.0, in_units).clamp(0.1, 10.0);
        (self.latent, self.kl_weight, self.decoder.reward_weight) = (5, 0.1, 1e3 / (range * range));
        (self.sampled_beliefs, self.decoded_steps) = (16, 8);
    }

    /// SDVT's encoder.
    pub(crate) fn use_mixture(&mut self, mixture: MixtureConfig) {
        (self.mixture.0, self.hidden) = (Some(mixture), vec![64]);
    }

    /// Fills in what depends on other keys, and validates.
    pub(crate) fn resolve(&mut self, setup: &Setup) -> Result<()> {
        let spec = setup.spec;
        let key = |name: &str| format!("agent.belief.{name}");
        let weight = |name, value| in_range(&key(name), value, 0.0..=MAX_WEIGHT);
        for (name, width) in [
            ("latent", self.latent),
            ("embedding.observation", self.embedding.observation),
            ("embedding.action", self.embedding.action),
            ("embedding.reward", self.embedding.reward),
        ] {
            in_range(&key(name), width, 1..=MAX_WIDTH)?;
        }
        self.convolutions.validate(&key("convolutions"), &spec.observations)?;
        widths(&key("hidden"), &self.hidden)?;
        weight("kl_weight", self.kl_weight)?;
        in_range(&key("batch_size"), self.batch_size, 1..=MAX_BATCH)?;
        in_range(&key("sampled_beliefs"), self.sampled_beliefs, 0..=MAX_BATCH)?;
        in_range(&key("decoded_steps"), self.decoded_steps, 0..=MAX_BATCH)?;
        self.learning_rate.validate_rate(&key("learning_rate"))?;
        positive(&key("max_gradient_norm"), self.max_gradient_norm)?;
        self.memory.resolve(setup).map_err(|error| moved(error, "agent", "agent.belief"))?;
        if let Some(mixture) = self.mixture.0 {
            in_range(&key("mixture.subtasks"), mixture.subtasks, 2..=MAX_WIDTH)?;
            weight("mixture.categorical_weight", mixture.categorical_weight)?;
            weight("mixture.occupancy_weight", mixture.occupancy_weight)?;
        } else if self.hide.contains(&Part::Subtasks) {
            return Err(Error::setting("agent.belief.hide", "only a mixture has `subtasks`"));
        }
        if let Some(dispersion) = &self.dispersion.0 {
            widths(&key("dispersion.hidden"), &dispersion.hidden)?;
            weight("dispersion.weight", dispersion.weight)?;
        }
        let decoder = &mut self.decoder;
        widths(&key("decoder.hidden"), &decoder.hidden)?;
        weight("decoder.reward_weight", decoder.reward_weight)?;
        weight("decoder.transition_weight", decoder.transition_weight)?;
        in_range(&key("decoder.dropout"), decoder.dropout, 0.0..=0.99)?;
        let maps = decoder.kind == DecoderKind::Map;
        let all = vec![Field::Observation, Field::Action, Field::Arrival];
        optional(&key("decoder.reads"), &mut decoder.reads, (!maps).then_some(all), "a `map`")?;
        let unit = (!maps).then(|| setup.default_reward_unit());
        optional(&key("decoder.reward_unit"), &mut decoder.reward_unit, unit, "a `map`")?;
        decoder
            .reward_unit
            .map_or(Ok(()), |unit| in_range(&key("decoder.reward_unit"), unit, 1e-38..=1e38))?;
        let faults = [
            (
                maps && !can_map(spec),
                "decoder.kind",
                "`map` needs a task with a map of cells and a finite range of rewards; use `step`",
            ),
            (
                maps && decoder.transition_weight == 0.0 && decoder.dropout > 0.0,
                "decoder.dropout",
                "a `map` reads no observation or action to drop; set this to 0",
            ),
            (
                decoder.reads.as_ref().is_some_and(Vec::is_empty),
                "decoder.reads",
                "needs one or more of `observation`, `action` and `arrival`",
            ),
        ];
        match faults.into_iter().find(|fault| fault.0) {
            Some((_, name, cause)) => Err(Error::setting(key(name), cause)),
            None => Ok(()),
        }
    }

    /// The number of subtasks; 0 for a single Gaussian.
    pub(crate) fn subtasks(&self) -> usize {
        self.mixture.0.map_or(0, |mixture| mixture.subtasks)
    }
}

fn can_map(spec: &EnvSpec) -> bool {
    spec.trials.as_ref().is_some_and(|trials| trials.probes.is_some())
        && spec.reward_range.is_some_and(|(low, high)| low < high && (high - low).is_finite())
}

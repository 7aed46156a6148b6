//! The settings of a latent that sees the future.

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};

use super::futures::Reach;
use crate::{
    agent::{
        Setup,
        settings::{MAX_WIDTH, in_range, optional, widths},
    },
    methods::recipe::Recipe,
    nn::MemoryConfig,
};

const MAX_LOOK_AHEAD: usize = 1024;

/// The `agent.future` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FutureConfig {
    pub(super) latent: usize,
    /// β, the weight of a nat about the future.
    pub(super) kl_weight: f64,
    pub(super) auxiliary: AuxiliaryKind,
    /// α.
    pub(super) auxiliary_weight: Option<f64>,
    /// k, the steps that `vpn` predicts.
    pub(super) depth: Option<usize>,
    /// The hidden layers of the prior, the posterior and the auxiliary networks.
    pub(super) hidden: Vec<usize>,
    /// The dense layers before the backward encoder.
    pub(super) embedding: Vec<usize>,
    encoder: EncoderKind,
    /// The width of the backward encoder, and of its summary `b`.
    pub(super) size: usize,
    heads: Option<usize>,
    layers: Option<usize>,
    /// The later steps that are fetched. A transformer sees no further than this from any step.
    look_ahead: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum AuxiliaryKind {
    None,
    Force,
    Vpn,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum EncoderKind {
    Lstm,
    Transformer,
}

impl FutureConfig {
    pub(super) fn defaults(setup: &Setup) -> Self {
        let plain = Self {
            latent: 5,
            kl_weight: 0.5,
            auxiliary: AuxiliaryKind::Vpn,
            auxiliary_weight: None,
            depth: None,
            hidden: vec![20],
            embedding: vec![20],
            encoder: EncoderKind::Lstm,
            size: 16,
            heads: None,
            layers: None,
            look_ahead: setup.spec.time_limit.map_or(1000, |limit| limit.clamp(17, 1000) as usize),
        };
        match Recipe::new(setup).is_ongoing {
            // Its rewards are noisy, and at a lower price the critic reads them off the future.
            true => Self { kl_weight: 30.0, look_ahead: 17, ..plain },
            false => plain,
        }
    }

    pub(super) fn resolve(&mut self) -> Result<()> {
        in_range("agent.future.latent", self.latent, 1..=MAX_WIDTH)?;
        in_range("agent.future.kl_weight", self.kl_weight, 0.0..=1e4)?;
        in_range("agent.future.size", self.size, 1..=MAX_WIDTH)?;
        widths("agent.future.hidden", &self.hidden)?;
        widths("agent.future.embedding", &self.embedding)?;
        let (key, weight) = ("agent.future.auxiliary_weight", &mut self.auxiliary_weight);
        let default = match self.auxiliary {
            AuxiliaryKind::None => None,
            // A log-density has far larger gradients than the squared errors of `vpn`.
            AuxiliaryKind::Force => Some(0.01),
            AuxiliaryKind::Vpn => Some(0.1),
        };
        optional(key, weight, default, "a latent without an auxiliary loss")?;
        weight.map_or(Ok(()), |weight| in_range(key, weight, 0.0..=1e4))?;
        let (vpn, attends) =
            (self.auxiliary == AuxiliaryKind::Vpn, self.encoder == EncoderKind::Transformer);
        for (key, value, default, most, user) in [
            ("depth", &mut self.depth, vpn.then_some(3), 64, "a loss other than `vpn`"),
            ("heads", &mut self.heads, attends.then_some(1), 64, "an LSTM"),
            ("layers", &mut self.layers, attends.then_some(1), 16, "an LSTM"),
        ] {
            let key = format!("agent.future.{key}");
            optional(&key, value, default, user)?;
            value.map_or(Ok(()), |value| in_range(&key, value, 1..=most))?;
        }
        let least = self.layers.map_or(1, |layers| layers + 1);
        in_range("agent.future.look_ahead", self.look_ahead, least..=MAX_LOOK_AHEAD)?;
        match self.heads {
            Some(heads) if !self.size.is_multiple_of(heads) => Err(Error::setting(
                "agent.future.heads",
                format!("{heads} heads do not divide a size of {}", self.size),
            )),
            _ => Ok(()),
        }
    }

    pub(super) fn reach(&self) -> Reach {
        Reach { look_ahead: self.look_ahead, depth: self.depth.unwrap_or(0) }
    }

    /// The backward encoder is an ordinary memory that reads an episode from its end.
    pub(super) fn memory(&self) -> MemoryConfig {
        match self.layers.zip(self.heads) {
            None => MemoryConfig::fixed("lstm", self.size, 1, &[]),
            Some((layers, heads)) => {
                // Each layer reaches `window - 1` steps further.
                let options = [("window", (self.look_ahead - 1) / layers + 1), ("heads", heads)];
                MemoryConfig::fixed("transformer", self.size, layers, &options)
            }
        }
    }
}

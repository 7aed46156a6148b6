//! Where a score lies between the blind policy's value and the optimum of the task's model.

use std::{env, fs, path::PathBuf, sync::Arc};

use halflight_envs::{EnvSpec, Policy, Result, View, model::Pomdp, state};
use halflight_solvers::planning::{ReferenceBounds, reference_bounds};
use serde::Serialize;

use crate::agent::Proof;

/// Raise this when `reference_bounds` changes its results.
const CACHE_VERSION: u32 = 1;
/// A time limit matters if it cuts off rewards that still have this weight.
const TELLING_WEIGHT: f64 = 1e-3;
/// A shorter way from the blind value to the optimum is within the precision of the bounds.
const SHORTEST_WAY: f64 = 2e-3;

/// The lines that a discounted return is compared with.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Gap {
    /// The optimal discounted return is at least this.
    pub optimal_lower: f64,
    /// It is at most this.
    pub optimal_upper: f64,
    /// The discounted return of the best policy that repeats one action.
    pub blind_value: f64,
    /// False if the policy sees more than the model's observations, or its episodes were cut early.
    pub bounds_apply: bool,
    /// The score's share of the way from `blind_value` to `optimal_upper`, if the bounds apply and
    /// the blind policy is not optimal itself.
    pub share_covered: Option<f64>,
}

/// What is known of the optimum of one task.
#[derive(Clone, Copy)]
pub(super) struct Optimum {
    bounds: ReferenceBounds,
    /// Whether the bounds count only the steps up to the task's time limit.
    finite: bool,
}

impl Optimum {
    /// The short solve's bounds, narrowed by an agent's `proof` if that is about the same problem.
    /// `None` for a task without a model, or with a discount of 1 and no such proof.
    pub(super) fn of(spec: &EnvSpec, proof: Option<Proof>) -> Result<Option<Self>> {
        let Some(model) = &spec.model else { return Ok(None) };
        let hash = model.content_hash();
        let limit = spec.time_limit.map(|limit| limit as usize);
        let proof = proof.filter(|proof| proof.model == hash);
        if let Some(proof) = proof.filter(|proof| proof.horizon.is_some() && proof.horizon == limit)
        {
            return Ok(Some(Self { bounds: proof.bounds, finite: true }));
        }
        if model.discount() >= 1.0 {
            return Ok(None);
        }
        let mut bounds = cached_bounds(model, hash)?;
        if let Some(Proof { bounds: own, horizon: None, .. }) = proof {
            bounds.lower = bounds.lower.max(own.lower);
            bounds.upper = bounds.upper.min(own.upper).max(bounds.lower);
            bounds.blind = bounds.blind.max(own.blind);
        }
        Ok(Some(Self { bounds, finite: false }))
    }

    /// Why the bounds say nothing of `policy`, if so. `was_cut` tells if a time limit ended any of
    /// its episodes.
    pub(super) fn objection(
        &self,
        spec: &EnvSpec,
        policy: &dyn Policy,
        was_cut: bool,
    ) -> Option<String> {
        let limit = spec.time_limit.unwrap_or(u32::MAX);
        let weight = spec.discount.unwrap_or(1.0).powf(limit.into());
        if spec.view == View::Revealing {
            Some("a wrapper shows the policy more than the model's observations".into())
        } else if policy.reads_rewards() {
            Some("the policy reads rewards, which can tell more than the observations do".into())
        } else if was_cut && !self.finite && weight > TELLING_WEIGHT {
            Some(format!(
                "episodes were cut after {limit} steps, where rewards still weigh {weight:.3}"
            ))
        } else {
            None
        }
    }

    pub(super) fn gap(&self, discounted_return: f64, bounds_apply: bool) -> Gap {
        let ReferenceBounds { lower, upper, blind } = self.bounds;
        let share = (discounted_return - blind) / (upper - blind);
        Gap {
            optimal_lower: lower,
            optimal_upper: upper,
            blind_value: blind,
            bounds_apply,
            share_covered: (bounds_apply && upper - blind > SHORTEST_WAY).then_some(share),
        }
    }
}

fn cache_path(hash: u64) -> Option<PathBuf> {
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let name = format!("{}-{CACHE_VERSION}-{hash:016x}", env!("CARGO_PKG_VERSION"));
    Some(
        cache
            .or_else(|| Some(env::home_dir()?.join(".cache")))?
            .join("halflight/bounds")
            .join(name),
    )
}

/// The cache only saves time: an entry that is missing, damaged or half written is solved again.
fn cached_bounds(model: &Arc<Pomdp>, hash: u64) -> Result<ReferenceBounds> {
    let Some(path) = cache_path(hash) else { return reference_bounds(model) };
    let checksum = |bytes: &[u8]| crc32c::crc32c_append(hash as u32, bytes).to_le_bytes();
    let stored = fs::read(&path).ok().and_then(|file| {
        let (bytes, sum) = file.split_last_chunk()?;
        state::decode(bytes).ok().filter(|_| checksum(bytes) == *sum)
    });
    if let Some(bounds) = stored {
        return Ok(bounds);
    }
    let bounds = reference_bounds(model)?;
    let bytes = state::format1::encode(&bounds)?;
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    _ = folder.and_then(|()| fs::write(&path, [&bytes[..], &checksum(&bytes)].concat()));
    Ok(bounds)
}

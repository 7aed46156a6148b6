//! What an agent tells the user, besides its metrics.

use halflight_envs::model::Pomdp;
use halflight_solvers::planning::ReferenceBounds;
use serde::{Deserialize, Serialize};

/// An agent's diagnostics and artefacts. Start from the default, and set what applies.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The discount of reported returns on a task that has none. Without it, that is the setting
    /// `agent.discount`, or else 1.
    pub discount: Option<f64>,
    /// Files for people and other programs, by name, which go into each checkpoint. Nothing reads
    /// them back.
    pub files: Vec<(String, Vec<u8>)>,
    /// The length that suits the run, if its config gives none. The agent is then built again, with
    /// the same settings and this many [`Setup::steps`](super::Setup::steps).
    pub steps: Option<u64>,
    /// What the agent has proved about the optimum.
    pub(crate) proof: Option<Proof>,
}

/// Bounds on the optimal value of one model.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Proof {
    /// The model's content hash, since a policy may be evaluated on another.
    pub(crate) model: u64,
    pub(crate) horizon: Option<usize>,
    pub(crate) bounds: ReferenceBounds,
}

impl Proof {
    /// `bounds` on the value of `model` over `horizon` steps, or over all.
    pub(crate) fn new(model: &Pomdp, horizon: Option<usize>, bounds: ReferenceBounds) -> Self {
        Self { model: model.content_hash(), horizon, bounds }
    }
}

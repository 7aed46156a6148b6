//! The `[env]` table of a config, and the batches that it describes.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{
    Backend, Env, EnvBatch, EnvSpec, Error, Result, Space,
    batch::native,
    gym::{self, GymId},
    registry,
    wrappers::{TimeLimit, Wrapper, conceal, match_space, reveal},
};

const MAX_COUNT: usize = 65_536;
const MAX_WRAPPERS: usize = 32;
const MAX_WORKERS: usize = 256;
const TIMEOUTS: RangeInclusive<f64> = 0.001..=1e6;

/// A discounted task that never ends is cut once a reward's weight has fallen to this.
const NEGLIGIBLE_WEIGHT: f64 = 1e-4;

/// An undiscounted task of several players never ends either, and is cut after this many steps.
const TEAM_STEPS: u32 = 10;

/// Which task to run, and how to wrap it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EnvConfig {
    /// A built-in id, a path to a model file, `gym:ID` or `gym:MODULE:ID`.
    pub id: String,
    /// Copies stepped together in training. The agent chooses if this is not set.
    pub count: Option<usize>,
    /// Truncates episodes after this many steps. If this is not set, a task with a discount γ and
    /// no limit of its own is truncated at the first T with γ^T ≤ 1e-4, and an undiscounted
    /// team's after 10 steps.
    pub time_limit: Option<u32>,
    /// The Python processes that share the copies of a Gymnasium task. Results do not depend on it.
    pub workers: Option<usize>,
    /// The seconds of silence after which such a process counts as hung; 60 if this is not set.
    pub timeout: Option<f64>,
    /// Changes to the observation, applied in order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub wrappers: Vec<Wrapper>,
    /// Fields of a Dict observation, keys of a Python task's `info`, or `state` for the true state of
    /// a model. Policies do not see them: they come in [`Transitions`](crate::Transitions).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub privileged: Vec<String>,
    /// Whether policies see those after all, in a Tuple after the wrapped observation.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reveal_privileged: bool,
    /// Set where a policy only acts. The task need not have the privileged fields then.
    #[doc(hidden)]
    #[serde(skip)]
    pub only_acting: bool,
    /// The task's own settings; keyword arguments for a Gymnasium task.
    #[serde(default, skip_serializing_if = "toml::Table::is_empty")]
    pub args: toml::Table,
    /// Set for a saved run that had no action masks. Its buffers have no room for them, so of a
    /// Gymnasium task's masks only those are read that the first release would have read.
    #[doc(hidden)]
    #[serde(skip)]
    pub trained_unmasked: bool,
    /// Set to have a Gymnasium task draw its pictures.
    #[doc(hidden)]
    #[serde(skip)]
    pub drawn: bool,
}

impl EnvConfig {
    /// The task `id` with its defaults and no wrappers.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), ..Self::default() }
    }

    /// The Python module that building this task would import, and so run.
    pub fn python_module(&self) -> Option<&str> {
        GymId::parse(&self.id)?.module
    }

    /// Whether the task runs in Python, and so takes `workers` and `timeout`.
    pub fn is_gymnasium(&self) -> bool {
        GymId::parse(&self.id).is_some()
    }

    /// What the wrapped task declares. Unlike [`build`](Self::build), this accepts a task that has
    /// a discount of 1 and no time limit.
    pub fn spec(&self) -> Result<EnvSpec> {
        Ok(self.wrap(self.base(1)?, 1)?.spec().clone())
    }

    /// [`spec`](Self::spec) for your own task. `id` and `args` are not read.
    pub fn spec_with(&self, env: Box<dyn Env>) -> Result<EnvSpec> {
        self.validate(1, false)?;
        Ok(self.wrap(conceal(native(vec![env])?, self, 1)?, 1)?.spec().clone())
    }

    /// `slots` wrapped copies of the task.
    pub fn build(&self, slots: usize, seed: u64) -> Result<EnvBatch> {
        self.batch(self.base(slots)?, slots, seed)
    }

    /// Your own tasks under this config's time limit and wrappers. `id` and `args` are not read.
    pub fn build_with(&self, envs: Vec<Box<dyn Env>>, seed: u64) -> Result<EnvBatch> {
        let slots = envs.len();
        self.validate(slots, false)?;
        self.batch(conceal(native(envs)?, self, slots)?, slots, seed)
    }

    /// [`build`](Self::build) for a policy that was trained on another version of the task, whose
    /// [`EnvSpec::base_observations`] were `trained`.
    ///
    /// Dict fields that `trained` lacks are dropped, and boxes take its bounds, so that the
    /// wrappers do what they did in training. Any other difference is an error.
    pub fn build_matching(&self, slots: usize, seed: u64, trained: &Space) -> Result<EnvBatch> {
        let base = match_space(self.base(slots)?, slots, trained);
        self.batch(base.map_err(|error| error.at(&self.id))?, slots, seed)
    }

    pub(crate) fn reads_privileged(&self) -> bool {
        self.reveal_privileged || !self.only_acting
    }

    /// Checks what can be checked without the task.
    fn validate(&self, slots: usize, in_python: bool) -> Result<()> {
        let mut counts = self.count.into_iter().chain([slots]);
        if let Some(count) = counts.find(|count| !(1..=MAX_COUNT).contains(count)) {
            return Err(refuse("count", format!("must be from 1 to {MAX_COUNT}, not {count}")));
        }
        if self.time_limit == Some(0) {
            return Err(refuse("time_limit", "must be at least 1, not 0"));
        }
        if self.reveal_privileged && self.privileged.is_empty() {
            return Err(refuse("reveal_privileged", "needs `env.privileged` to name some fields"));
        }
        if self.wrappers.len() > MAX_WRAPPERS {
            return Err(refuse("wrappers", format!("can have at most {MAX_WRAPPERS} entries")));
        }
        match (self.workers, self.timeout) {
            (Some(_), _) if !in_python => Err(refuse("workers", "is only for `gym:` tasks")),
            (_, Some(_)) if !in_python => Err(refuse("timeout", "is only for `gym:` tasks")),
            (Some(workers), _) if !(1..=MAX_WORKERS).contains(&workers) => {
                Err(refuse("workers", format!("must be from 1 to {MAX_WORKERS}, not {workers}")))
            }
            (_, Some(timeout)) if !TIMEOUTS.contains(&timeout) => {
                let (least, most) = TIMEOUTS.into_inner();
                Err(refuse("timeout", format!("must be from {least} to {most} s, not {timeout}")))
            }
            _ => Ok(()),
        }
    }

    /// The task without its time limit and wrappers.
    fn base(&self, slots: usize) -> Result<Box<dyn Backend>> {
        self.validate(slots, self.is_gymnasium())?;
        let task = match GymId::parse(&self.id) {
            Some(id) => gym::start(id, self, slots).map_err(|error| error.at(&self.id)),
            None => native(registry::make(&self.id, &self.args, slots)?),
        };
        conceal(task?, self, slots)
    }

    fn wrap(&self, mut backend: Box<dyn Backend>, slots: usize) -> Result<Box<dyn Backend>> {
        if let Some(limit) = self.time_limit.or_else(|| default_cut(backend.spec())) {
            backend = Box::new(TimeLimit::new(backend, slots, limit));
        }
        for (position, wrapper) in self.wrappers.iter().enumerate() {
            backend = wrapper.around(backend, slots, position)?;
        }
        Ok(if self.reveal_privileged { reveal(backend, slots) } else { backend })
    }

    fn batch(&self, base: Box<dyn Backend>, slots: usize, seed: u64) -> Result<EnvBatch> {
        let backend = self.wrap(base, slots)?;
        if backend.spec().discount.is_some() && backend.spec().time_limit.is_none() {
            let cause = "is needed, because the task has a discount of 1 and may never end";
            return Err(refuse("time_limit", cause));
        }
        EnvBatch::new(backend, slots, seed)
    }
}

fn refuse(key: &str, cause: impl std::fmt::Display) -> Error {
    Error::input(format!("env.{key}: {cause}"))
}

/// Where to cut a task that has no limit of its own. With γ < 1 that is the first T with
/// γ^T ≤ [`NEGLIGIBLE_WEIGHT`].
fn default_cut(spec: &EnvSpec) -> Option<u32> {
    let discount = spec.discount.filter(|_| spec.time_limit.is_none())?;
    if discount >= 1.0 {
        return spec.team.is_some().then_some(TEAM_STEPS);
    }
    // The slack keeps rounding from adding a step where the power is exact, as in 0.1^4.
    Some((NEGLIGIBLE_WEIGHT.log(discount) - 1e-9).ceil().max(1.0) as u32)
}

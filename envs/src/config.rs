//! The `[env]` table of a config, and the batches that it describes.

use serde::{Deserialize, Serialize};

use crate::{EnvBatch, Result, registry};

/// Which task to run, and how to wrap it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EnvConfig {
    /// A built-in id, a path to a model file, `gym:ID` or `gym:MODULE:ID`.
    pub id: String,
    /// Copies stepped together in training. The agent chooses if this is not set.
    pub count: Option<usize>,
    /// Truncates episodes after this many steps.
    pub time_limit: Option<u32>,
    /// The task's own settings; keyword arguments for a Gymnasium task.
    #[serde(default, skip_serializing_if = "toml::Table::is_empty")]
    pub args: toml::Table,
}

impl EnvConfig {
    /// The task `id` with its defaults and no wrappers.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), ..Self::default() }
    }

    /// `slots` wrapped copies of the task.
    pub fn build(&self, slots: usize, seed: u64) -> Result<EnvBatch> {
        EnvBatch::from_envs(registry::make(&self.id, &self.args, slots)?, seed)
    }
}

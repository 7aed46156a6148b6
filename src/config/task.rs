//! The task of a config that trains nothing.

use std::sync::Arc;

use halflight_envs::{EnvConfig, Error, Result, model::Pomdp};
use toml::Table;

use super::{Config, Registry, whole_numbers};
use crate::agent::settings::from_table;

/// A config's `[env]` table, and its other keys.
pub(crate) fn split_task(config: &Config) -> Result<(EnvConfig, Table)> {
    let mut table = config.table.clone();
    whole_numbers(&mut table);
    let task = table.remove("env").and_then(|env| env.try_into().ok()).unwrap_or_default();
    Ok((from_table("env", task).map_err(Error::into_input)?, table))
}

/// The model of the task in `config`, which holds only `env.id` and `env.args`.
pub(crate) fn task_model(registry: &Registry, config: &Config) -> Result<Arc<Pomdp>> {
    let (task, others) = split_task(config)?;
    let task_keys =
        config.get("env").and_then(|env| env.as_table()).into_iter().flat_map(Table::keys);
    let ignored = task_keys.filter(|key| !["id", "args"].contains(&key.as_str()));
    if let Some(key) = others.keys().cloned().chain(ignored.map(|key| format!("env.{key}"))).next()
    {
        return Err(Error::input(format!("{key}: only `env.args` keys change a task's model")));
    }
    let spec = registry.spec(&task)?;
    spec.require_model("exporting").cloned().map_err(|error| error.at(&task.id))
}

//! The settings that a warm start takes from the run that `init` names.

use std::path::Path;

use halflight_envs::{Error, Result};
use toml::{Table, Value};

use super::{Config, NO_TASK, split_task, trust};
use crate::{
    agent::settings::overlay,
    checkpoint::{Checkpoint, find_checkpoint},
};

/// The keys that shape a network, in every agent that has them.
const NETWORK_KEYS: [&str; 8] = [
    "normalize_observations",
    "autoencoder",
    "convolutions",
    "embedding",
    "activation",
    "memory",
    "hidden",
    "dueling",
];
/// Those that only agents of one kind share.
const OWN_NETWORK_KEYS: [&str; 2] = ["shared_memory", "ais"];
/// The agents whose weights serve others, and those others.
const RELATIVES: [(&[&str], &[&str]); 3] = [
    (&["bc"], &["ppo", "sac", "brac"]),
    (&["sac", "brac"], &["sac", "brac"]),
    (&["dqn", "r2d2", "rql-ais"], &["dqn", "r2d2", "rql-ais"]),
];

impl Config {
    /// The checkpoint that `init` names.
    pub(crate) fn source_checkpoint(&self) -> Result<Option<Checkpoint>> {
        let found = self.text("init").map(|path| find_checkpoint(Path::new(path), false));
        found.transpose().map_err(|error| error.at("init"))
    }

    /// This config over what it takes from the run that `init` names, if it names one.
    pub(crate) fn inheriting(&self) -> Result<Self> {
        let Some(checkpoint) = self.source_checkpoint()? else { return Ok(self.clone()) };
        let source = Self::stored(&checkpoint)?;
        let from = source.text("agent.kind").unwrap_or_default();
        let kind = self.text("agent.kind").unwrap_or(from);
        if kind != from && !RELATIVES.iter().any(|of| of.0.contains(&from) && of.1.contains(&kind))
        {
            return Err(Error::input(format!(
                "init: {} holds a policy of `{from}`, whose weights do not serve `{kind}`",
                checkpoint.path.display()
            )));
        }
        if self.is_whole() {
            return Ok(self.with_network_of(&source));
        }
        let mut base = Self::default();
        let wanted = |key: &str| match key {
            "env" => source.text("env.id") != Some(NO_TASK),
            "agent" => kind == from,
            "steps" => kind == from && self.get("minutes").is_none(),
            "data" => kind == from && self.get("data").is_none(),
            _ => false,
        };
        base.table = source.table.clone().into_iter().filter(|(key, _)| wanted(key)).collect();
        if kind != from {
            base.unset("env.count");
        }
        if self.has_other_memory(&source) {
            base.unset("agent.memory");
        }
        base.adopt(self)?;
        let mut config = Self { table: base.table, ..self.clone() };
        if self.get("env.id").is_none() && config.get("env.id").is_some() {
            trust::require(&split_task(&config)?.0, &config)?;
            config.task_name = Self::recorded(&checkpoint)?.text("env.id").map(String::from);
        }
        Ok(if kind == from { config } else { config.with_network_of(&source) })
    }

    fn has_other_memory(&self, source: &Self) -> bool {
        let key = "agent.memory.kind";
        self.get(key).is_some_and(|kind| Some(kind) != source.get(key))
    }

    /// This config with the network of `source`, as far as it does not set its own.
    fn with_network_of(&self, source: &Self) -> Self {
        let agent = |of: &Self| of.get("agent").and_then(Value::as_table).cloned();
        let (own, theirs) = (agent(self).unwrap_or_default(), agent(source).unwrap_or_default());
        let mut network = network_keys(&theirs, own.get("kind") == theirs.get("kind"));
        if self.has_other_memory(source) {
            network.remove("memory");
        }
        // A switch that is only turned on keeps the source's settings.
        let switched = |key: &str, value: &Value| {
            value.as_bool() == Some(true) && network.get(key).is_some_and(Value::is_table)
        };
        let own = own.into_iter().filter(|(key, value)| !switched(key, value)).collect();
        overlay(&mut network, &own);
        let mut config = self.clone();
        config.table.insert("agent".into(), network.into());
        config
    }
}

fn network_keys(agent: &Table, is_same_kind: bool) -> Table {
    let shapes =
        |key: &str| NETWORK_KEYS.contains(&key) || is_same_kind && OWN_NETWORK_KEYS.contains(&key);
    let mut network: Table = agent.clone().into_iter().filter(|(key, _)| shapes(key)).collect();
    if let Some(base) = agent.get("base").and_then(Value::as_table) {
        let mut inner = network_keys(base, is_same_kind);
        inner.extend(base.get("kind").map(|kind| ("kind".into(), kind.clone())));
        network.insert("base".into(), inner.into());
    }
    network
}

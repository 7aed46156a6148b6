//! An agent's settings, from the user's keys to what a run records.

mod checks;
mod kinds;
mod tables;

use halflight_envs::{Error, Result};
use serde::{Serialize, de::DeserializeOwned};
use toml::{Table, Value};

pub use self::{
    checks::within,
    kinds::{Schedule, Switch},
};
pub(crate) use self::{
    checks::{MAX_BATCH, MAX_STEPS, MAX_WIDTH, in_range, optional, positive, widths},
    tables::{from_part, from_table, overlay, to_table},
};

/// The `[agent]` table of a config, without its `kind`.
pub struct Settings {
    table: Table,
    /// What [`part`](Self::part) has taken out of that, resolved.
    parts: Table,
    /// Defaults that an agent around this one has chosen.
    preferred: Table,
}

impl Settings {
    pub(crate) fn new(table: Table) -> Self {
        Self { table, parts: Table::new(), preferred: Table::new() }
    }

    /// The user's keys laid over `defaults`, then passed through `validate`. The result is what the
    /// run's `config.toml` records. `C` should deny unknown fields.
    pub fn resolve<C: Serialize + DeserializeOwned>(
        &mut self,
        defaults: C,
        validate: impl FnOnce(&mut C) -> Result<()>,
    ) -> Result<C> {
        let mut table = self.defaults(&defaults)?;
        overlay(&mut table, &self.table);
        let other_keys: Vec<_> = self.parts.keys().map(String::as_str).collect();
        let mut config = from_part("agent", table, &other_keys)?;
        validate(&mut config)?;
        self.table = to_table(&config)?;
        Ok(config)
    }

    /// The same for only the keys that `defaults` has, so that several agents can share them. Call
    /// it before [`resolve`](Self::resolve), which reads the others.
    pub fn part<C: Serialize + DeserializeOwned>(
        &mut self,
        defaults: C,
        validate: impl FnOnce(&mut C) -> Result<()>,
    ) -> Result<C> {
        let mut table = self.defaults(&defaults)?;
        let given =
            table.keys().filter_map(|key| Some((key.clone(), self.table.get(key)?.clone())));
        let given: Table = given.collect();
        overlay(&mut table, &given);
        let mut config = from_table("agent", table)?;
        validate(&mut config)?;
        self.table.retain(|key, _| !given.contains_key(key));
        self.parts.extend(to_table(&config)?);
        Ok(config)
    }

    fn defaults(&self, own: &impl Serialize) -> Result<Table> {
        let (mut table, mut preferred) = (to_table(own)?, self.preferred.clone());
        preferred.retain(|key, _| table.contains_key(key));
        overlay(&mut table, &preferred);
        Ok(table)
    }

    /// [`resolve`](Self::resolve) for a run that would ignore some keys of `C`. They keep their
    /// defaults and are not recorded, and setting one is an error.
    pub(crate) fn resolve_without<C: Serialize + DeserializeOwned>(
        &mut self,
        unused: Unused,
        defaults: C,
        validate: impl FnOnce(&mut C) -> Result<()>,
    ) -> Result<C> {
        for key in unused.keys {
            optional(&format!("agent.{key}"), &mut self.remove(key), None, unused.user)?;
        }
        let config = self.resolve(defaults, validate)?;
        unused.keys.iter().for_each(|key| _ = self.remove(key));
        Ok(config)
    }

    fn remove(&mut self, key: &str) -> Option<Value> {
        match key.split_once('.') {
            Some((table, key)) => self.table.get_mut(table)?.as_table_mut()?.remove(key),
            None => self.table.remove(key),
        }
    }

    /// The keys as they stand: the user's, or once they are resolved, all.
    pub(crate) fn recorded(&self) -> Table {
        self.table.clone().into_iter().chain(self.parts.clone()).collect()
    }

    /// The value of `discount`, if the agent has one.
    pub(crate) fn discount(&self) -> Option<f64> {
        self.table.get("discount")?.as_float()
    }

    /// Changes the defaults of whatever resolves these settings next, if it has those keys. An
    /// earlier call takes precedence.
    pub(crate) fn prefer(&mut self, mut defaults: Table) {
        overlay(&mut defaults, &self.preferred);
        self.preferred = defaults;
    }

    /// Lets `build` make another agent from the table `key`, given that table's `kind` (else `usual`)
    /// and its other keys. Errors name the full key, and the table is then recorded as resolved.
    pub(crate) fn nested<T>(
        &mut self,
        key: &str,
        usual: &str,
        build: impl FnOnce(&str, &mut Settings) -> Result<T>,
    ) -> Result<T> {
        let full_key = format!("agent.{key}");
        match self.table.entry(key).or_insert_with(|| Table::new().into()) {
            Value::Table(table) => with_kind(table, &full_key, usual, build),
            _ => Err(Error::setting(full_key, "must be a table")),
        }
    }
}

/// Keys of an agent's table, and who has no use for them.
#[derive(Clone, Copy)]
pub(crate) struct Unused {
    pub(crate) keys: &'static [&'static str],
    pub(crate) user: &'static str,
}

/// Lets `build` resolve an agent's `table`, which is at `key`, given its `kind` (else `usual`).
pub(crate) fn with_kind<T>(
    table: &mut Table,
    key: &str,
    usual: &str,
    build: impl FnOnce(&str, &mut Settings) -> Result<T>,
) -> Result<T> {
    let mut settings = Settings::new(table.clone());
    let Value::String(kind) = settings.table.remove("kind").unwrap_or(usual.into()) else {
        return Err(Error::setting(format!("{key}.kind"), "must be the name of an agent"));
    };
    let built = build(&kind, &mut settings).map_err(|error| moved(typed(error), "agent", key));
    // Also after an error, so that `check` can show the settings of an agent that lacks a file.
    *table = [("kind".into(), kind.into())].into_iter().chain(settings.recorded()).collect();
    built
}

/// `error` about a key under `from`, as one about the same key under `to`.
pub(crate) fn moved(mut error: Error, from: &str, to: &str) -> Error {
    if let Error::Setting { key, .. } | Error::Unsuitable { key, .. } = &mut error
        && let Some(rest) = key.strip_prefix(from).filter(|rest| rest.starts_with('.'))
    {
        *key = format!("{to}{rest}");
    }
    error
}

/// [`within`] and users' agents may write a complaint as `agent.KEY: CAUSE`. This gives it its type.
pub(crate) fn typed(error: Error) -> Error {
    let Error::Input(message) = &error else { return error };
    match message.split_once(": ") {
        Some(("agent.kind", cause)) => Error::unsuitable(cause),
        Some((key, cause)) if key.starts_with("agent.") => Error::setting(key, cause),
        _ => error,
    }
}

/// A complaint of `halflight_solvers` about its settings, as one about the `[agent]` table. One that
/// names no key says that the task does not suit the agent.
pub(crate) fn under_agent(error: Error) -> Error {
    match typed(key_under_agent(error)) {
        Error::Input(cause) => Error::unsuitable(cause),
        other => other,
    }
}

/// The solvers begin a complaint with its key, in backquotes or as a path into `memory`.
pub(crate) fn key_under_agent(error: Error) -> Error {
    let Error::Input(message) = &error else { return error };
    match message.strip_prefix('`').and_then(|rest| rest.split_once('`')) {
        Some((key, cause)) => {
            Error::setting(format!("agent.{key}"), cause.trim_start_matches([':', ' ']))
        }
        None if message.starts_with("memory.") => typed(Error::input(format!("agent.{message}"))),
        None => error,
    }
}

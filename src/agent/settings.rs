//! From TOML tables to validated settings. Every error begins with the key at fault.

use std::{fmt, marker::PhantomData, ops::RangeInclusive};

use halflight_envs::{Error, Result, did_you_mean};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, DeserializeOwned, value::MapAccessDeserializer},
};
use serde_path_to_error::Segment;
use toml::{Table, Value};

/// The widest layer.
pub(crate) const MAX_WIDTH: usize = 4096;
/// The largest batch.
pub(crate) const MAX_BATCH: usize = 65_536;
/// The most steps, which is also the largest whole number that TOML holds.
pub(crate) const MAX_STEPS: u64 = i64::MAX as u64;

/// The `[agent]` table of a config, without its `kind`.
pub struct Settings(pub(crate) Table);

impl Settings {
    /// The user's keys laid over `defaults`, then passed through `validate`. The result is what the
    /// run's `config.toml` records. `C` should deny unknown fields.
    pub fn resolve<C: Serialize + DeserializeOwned>(
        &mut self,
        defaults: C,
        validate: impl FnOnce(&mut C) -> Result<()>,
    ) -> Result<C> {
        let mut table = to_table(&defaults)?;
        overlay(&mut table, &self.0);
        let mut config = from_table("agent", table)?;
        validate(&mut config)?;
        self.0 = to_table(&config)?;
        Ok(config)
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
            Some((table, key)) => self.0.get_mut(table)?.as_table_mut()?.remove(key),
            None => self.0.remove(key),
        }
    }

    /// Changes the defaults of whatever resolves these settings next.
    pub(crate) fn prefer(&mut self, mut defaults: Table) {
        overlay(&mut defaults, &self.0);
        self.0 = defaults;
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
        match self.0.entry(key).or_insert_with(|| Table::new().into()) {
            Value::Table(table) => with_kind(table, &full_key, usual, build),
            _ => Err(Error::input(format!("{full_key}: must be a table"))),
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
    let mut settings = Settings(table.clone());
    let Value::String(kind) = settings.0.remove("kind").unwrap_or(usual.into()) else {
        return Err(Error::input(format!("{key}.kind: must be the name of an agent")));
    };
    let built = build(&kind, &mut settings).map_err(|error| match error {
        Error::Input(message) if message.starts_with("agent.") => {
            Error::Input(message.replacen("agent", key, 1))
        }
        other => other,
    });
    // Also after an error, so that `check` can show the settings of an agent that lacks a file.
    *table = [("kind".into(), kind.into())].into_iter().chain(settings.0).collect();
    built
}

/// Lays the keys of `top` over those of `base`, table by table.
pub(crate) fn overlay(base: &mut Table, top: &Table) {
    for (key, value) in top {
        match (base.get_mut(key), value) {
            (Some(Value::Table(base)), Value::Table(top)) => overlay(base, top),
            _ => _ = base.insert(key.clone(), value.clone()),
        }
    }
}

pub(crate) fn to_table(settings: &impl Serialize) -> Result<Table> {
    Table::try_from(settings)
        .map_err(|cause| Error::input(format!("settings do not fit TOML: {cause}")))
}

/// Reads the table at the key `prefix`, naming the key and the nearest valid name on failure.
pub(crate) fn from_table<C: DeserializeOwned>(prefix: &str, table: Table) -> Result<C> {
    let root = Value::Table(table);
    serde_path_to_error::deserialize(root.clone()).map_err(|error| {
        let (path, inner_key) = (error.path().to_string(), key_at_fault::<C>(&root, &error));
        let mut key: Vec<_> =
            [prefix, &path].into_iter().filter(|part| !["", "."].contains(part)).collect();
        let message = error.inner().message();
        // Serde writes the wrong name and then the valid ones, each in backquotes.
        let mut names = message.split('`').skip(1).step_by(2);
        let (wrong, valid): (_, Vec<_>) = (names.next().unwrap_or_default(), names.collect());
        let options = match valid.join("`, `") {
            none if none.is_empty() => String::new(),
            list => match did_you_mean(wrong, &valid) {
                hint if hint.ends_with('?') => format!(" (valid: `{list}`){hint}"),
                _ => format!(" (valid: `{list}`)"),
            },
        };
        let cause = if message.starts_with("unknown field") {
            key.extend((!path.ends_with(wrong)).then_some(wrong));
            format!("unknown key{options}")
        } else if message.starts_with("unknown variant") {
            format!("unknown name `{wrong}`{options}")
        } else if message.starts_with("missing field") {
            key.push(wrong);
            "this key is required".into()
        } else {
            key.extend(inner_key.as_deref());
            let whole = ["usize", "u64", "u32"].iter().find_map(|name| message.strip_suffix(name));
            whole.map_or_else(
                || message.replace("f64", "a number"),
                |start| format!("{start}a whole number, 0 or more"),
            )
        };
        Error::input(format!("{}: {cause}", key.join(".")))
    })
}

/// Serde reads a table that has a `kind` as a whole, and blames a wrong value on all of it. The key
/// at fault is the one without which the complaint changes.
fn key_at_fault<C: DeserializeOwned>(
    root: &Value,
    error: &serde_path_to_error::Error<toml::de::Error>,
) -> Option<String> {
    fn blamed<'a>(root: &'a mut Value, path: &serde_path_to_error::Path) -> Option<&'a mut Table> {
        let value = path.iter().try_fold(root, |value, segment| match segment {
            Segment::Seq { index } => value.get_mut(*index),
            other => value.get_mut(other.to_string()),
        });
        value?.as_table_mut().filter(|table| table.contains_key("kind"))
    }
    let table = blamed(&mut root.clone(), error.path())?.clone();
    table.into_iter().map(|(key, _)| key).filter(|key| key != "kind").find(|key| {
        let mut without = root.clone();
        blamed(&mut without, error.path()).map(|table| table.remove(key));
        let other = serde_path_to_error::deserialize::<_, C>(without).err();
        other.is_none_or(|other| other.inner().message() != error.inner().message())
    })
}

/// A library's complaint about its settings, as one about the `[agent]` table. One that names no key
/// says that the task does not suit the agent.
pub(crate) fn under_agent(error: Error) -> Error {
    match key_under_agent(error) {
        Error::Input(message) if !message.starts_with("agent.") => {
            Error::Input(message).at("agent.kind")
        }
        other => other,
    }
}

/// Moves the key that `error` begins with, in backquotes or as a path into `memory`, under `agent`.
pub(crate) fn key_under_agent(error: Error) -> Error {
    let Error::Input(message) = &error else { return error };
    match message.strip_prefix('`').and_then(|rest| rest.split_once('`')) {
        Some((key, cause)) => {
            Error::input(format!("agent.{key}:{}", cause.trim_start_matches(':')))
        }
        None if message.starts_with("memory.") => Error::input(format!("agent.{message}")),
        None => error,
    }
}

/// Refuses a `value` of `key` that is outside `range`.
pub fn within<T: PartialOrd + fmt::Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::input(format!(
        "{key}: must be from {} to {}, not {value}",
        range.start(),
        range.end()
    )))
}

pub(crate) fn positive(key: &str, value: f64) -> Result<()> {
    if value > 0.0 && value.is_finite() {
        return Ok(());
    }
    Err(Error::input(format!("{key}: must be a finite number above 0, not {value}")))
}

/// Checks a list of hidden layers.
pub(crate) fn widths(key: &str, layers: &[usize]) -> Result<()> {
    if layers.len() > 16 {
        return Err(Error::input(format!(
            "{key}: can have at most 16 layers, not {}",
            layers.len()
        )));
    }
    layers.iter().try_for_each(|&width| within(key, width, 1..=MAX_WIDTH))
}

/// Gives `value` its default. Where there is none, `user` would ignore the key, so it is refused.
pub(crate) fn optional<T>(
    key: &str,
    value: &mut Option<T>,
    default: Option<T>,
    user: &str,
) -> Result<()> {
    if default.is_none() && value.is_some() {
        return Err(Error::input(format!("{key}: {user} has no use for this key; remove it")));
    }
    *value = value.take().or(default);
    Ok(())
}

/// An optional part: `false`, `true` for its defaults, or a table of its settings.
#[derive(Clone, Debug)]
pub(crate) struct Switch<T>(pub(crate) Option<T>);

impl<T: Serialize> Serialize for Switch<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(settings) => settings.serialize(serializer),
            None => serializer.serialize_bool(false),
        }
    }
}

impl<'de, T: Deserialize<'de> + Default> Deserialize<'de> for Switch<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de> + Default> de::Visitor<'de> for Visitor<T> {
            type Value = Switch<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("true, false or a table")
            }

            fn visit_bool<E>(self, on: bool) -> Result<Self::Value, E> {
                Ok(Switch(on.then(T::default)))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
                    .map(|settings| Switch(Some(settings)))
            }
        }
        deserializer.deserialize_any(Visitor(PhantomData))
    }
}

/// A number, or `[start, end]` for a straight line over the run's steps.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number, or [start, end] for a linear schedule")]
pub(crate) enum Schedule {
    Constant(f64),
    Linear([f64; 2]),
}

impl Schedule {
    /// The value when the share `progress` of the run is done.
    pub(crate) fn at(self, progress: f64) -> f64 {
        match self {
            Self::Constant(value) => value,
            Self::Linear([start, end]) => start + (end - start) * progress.min(1.0),
        }
    }

    pub(crate) fn within(self, key: &str, range: RangeInclusive<f64>) -> Result<()> {
        match self {
            Self::Constant(value) => within(key, value, range),
            Self::Linear(ends) => {
                ends.into_iter().try_for_each(|end| within(key, end, range.clone()))
            }
        }
    }

    /// Checks a learning rate, which may fall to zero but not start there.
    pub(crate) fn validate_rate(self, key: &str) -> Result<()> {
        self.within(key, 0.0..=1.0).and_then(|()| positive(key, self.at(0.0)))
    }
}

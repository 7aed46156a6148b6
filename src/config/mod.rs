//! A config as the user wrote it: TOML, overrides, and where each key came from.

mod data;
mod device;
mod eval;
mod init;
mod lookalikes;
mod plan;
mod presets;
mod registry;
mod task;
pub(crate) mod trust;

use std::path::Path;

use halflight_envs::{Error, Result, did_you_mean, model::is_model_path, text};
use serde::de::DeserializeOwned;
use toml::{
    Table, Value,
    de::{DeTable, DeValue},
};

use crate::{
    agent::settings::{from_table, overlay},
    checkpoint::{CONFIG, Checkpoint, MANIFEST, is_run, model_beside},
};

pub(crate) use self::{
    data::{DataPlan, NO_TASK, TeacherPlan},
    eval::{EvalPlan, metric_names},
    plan::{DEFAULT_AGENT, MAX_EPISODES, RunPlan, build_agent, cores, whole_numbers},
    task::{split_task, task_model},
};
pub use self::{
    presets::{Preset, presets},
    registry::Registry,
};

/// The longest chain of configs that build on each other.
const MAX_BASES: usize = 8;

/// The settings of a run, not yet validated.
#[derive(Clone, Debug, Default)]
pub struct Config {
    pub(crate) table: Table,
    /// The name and text of the preset or file.
    source: Option<(String, String)>,
    /// The keys that were set afterwards.
    overridden: Vec<String>,
    /// What to record as `env.id`, if that was taken from another run.
    task_name: Option<String>,
    /// Whether it comes from a checkpoint.
    pub(crate) stored: bool,
}

impl Config {
    /// A preset such as `rql-ais/doorkey-5x5`, or a TOML file. Its key `base` names another of
    /// either, whose settings it changes.
    pub fn load(name: impl AsRef<Path>) -> Result<Self> {
        Self::load_with_bases(name.as_ref(), MAX_BASES)
    }

    /// The config of a checkpoint, as it was written.
    pub(crate) fn recorded(checkpoint: &Checkpoint) -> Result<Self> {
        Self::parse(&checkpoint.path.join(CONFIG).display().to_string(), &checkpoint.config_text()?)
    }

    /// The config of a checkpoint. A model file that it names is replaced by the checkpoint's copy.
    pub(crate) fn stored(checkpoint: &Checkpoint) -> Result<Self> {
        let mut config = Self { stored: true, ..Self::recorded(checkpoint)? };
        if let Some(copy) = checkpoint.model_copy(config.text("env.id").unwrap_or_default())? {
            config.set_value("env.id", copy.to_string_lossy().as_ref())?;
        }
        Ok(config)
    }

    fn load_with_bases(path: &Path, bases: usize) -> Result<Self> {
        let mut config = Self::load_alone(path)?;
        let Some(base) = config.table.get("base") else { return Ok(config) };
        let fault = |cause: &str| config.locate(Error::input(format!("base: {cause}")), "base");
        let base = base.as_str().ok_or_else(|| fault("must name a preset or a file"))?;
        if bases == 0 {
            return Err(fault(&format!("more than {MAX_BASES} in a row, or a circle")));
        }
        let beside = path.with_file_name(base);
        let base = if beside.is_file() { &beside } else { Path::new(base) };
        let mut merged = Self::load_with_bases(base, bases - 1).map_err(|error| {
            if bases < MAX_BASES { error } else { config.locate(error, "base") }
        })?;
        if let Some(id) = config.text("env.id") {
            merged.set_task(id)?;
        }
        config.table.remove("base");
        overlay(&mut merged.table, &config.table);
        Ok(Self { table: merged.table, ..config })
    }

    fn load_alone(path: &Path) -> Result<Self> {
        let name = path.to_string_lossy();
        if let Some(preset) = presets().find(|preset| preset.name == name && !path.is_file()) {
            return Self::parse(&format!("preset {name}"), preset.text);
        }
        if !path.exists() && !Self::is_file_name(path) {
            let hint = did_you_mean(&name, presets().map(|preset| preset.name));
            return Err(Error::input(format!("`{name}` is neither a preset nor a file{hint}")));
        }
        if path.is_dir() {
            return Err(not_a_config(path));
        }
        let mut config = Self::parse(&name, &text::read(path)?)?;
        if let Some(Value::String(source)) = config.table.get_mut("init")
            && path.with_file_name(&source).exists()
        {
            *source = path.with_file_name(&source).to_string_lossy().into_owned();
        }
        // A run's config works wherever the run is moved.
        if let Some(Value::String(id)) = config.table.get_mut("env").and_then(|of| of.get_mut("id"))
            && !path.with_file_name(&id).exists()
            && let Some(copy) = model_beside(path, id)
        {
            *id = copy.to_string_lossy().into_owned();
            return Ok(config);
        }
        // A model file or a data set is looked for beside its config first.
        for (table, key) in [("env", "id"), ("data", "path")] {
            if let Some(Value::String(name)) =
                config.table.get_mut(table).and_then(|of| of.get_mut(key))
                && (table == "data" || is_model_path(name))
                && path.with_file_name(&name).exists()
            {
                *name = path.with_file_name(&name).to_string_lossy().into_owned();
            }
        }
        Ok(config)
    }

    pub(crate) fn is_file_name(path: &Path) -> bool {
        path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
    }

    /// TOML `text`, which errors will call `name`.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let table = text.parse().map_err(|error: toml::de::Error| {
            let line = line_at(text, error.span().map_or(0, |span| span.start));
            let shown: String =
                text.lines().nth(line - 1).unwrap_or_default().trim().chars().take(80).collect();
            let start = error.span().map_or(0, |span| span.start);
            let cause = lookalikes::blame(text, start, |text| text.parse::<Table>().err())
                .unwrap_or_else(|| error.message().trim().into());
            Error::input(format!("{name}:{line}: {cause}, in `{shown}`"))
        })?;
        Ok(Self { table, source: Some((name.into(), text.into())), ..Self::default() })
    }

    /// Applies `KEY=VALUE`. The value is TOML, or else a bare string; a table replaces the whole table.
    pub fn set(&mut self, assignment: &str) -> Result<()> {
        let fault = |cause: &str| Error::input(format!("cannot set `{assignment}`: {cause}"));
        let (key, text) = assignment.split_once('=').ok_or_else(|| fault("write KEY=VALUE"))?;
        let value = match text.trim().parse::<Value>() {
            Ok(value) => value,
            Err(error) if text.trim().starts_with(['{', '[', '"', '\'']) => {
                let start = error.span().map_or(0, |span| span.start);
                let cause = lookalikes::blame(text.trim(), start, |of| of.parse::<Value>().err());
                return Err(fault(cause.as_deref().unwrap_or(error.message().trim())));
            }
            Err(_) => text.trim().into(),
        };
        self.set_value(key.trim(), value)
    }

    /// Sets the dotted `key`.
    pub fn set_value(&mut self, key: &str, value: impl Into<Value>) -> Result<()> {
        let mut parts: Vec<_> = key.split('.').collect();
        if parts.contains(&"") || parts.len() > 32 {
            return Err(Error::input(format!("`{key}` is not a key such as `agent.batch_size`")));
        }
        let (last, mut table) = (parts.pop().unwrap_or_default(), &mut self.table);
        for part in parts {
            let inner = table.entry(part).or_insert_with(|| Table::new().into());
            // Setting a key of an optional part switches that part on.
            if inner.is_bool() {
                *inner = Table::new().into();
            }
            let not_a_table =
                || Error::input(format!("cannot set `{key}`: `{part}` is not a table"));
            table = inner.as_table_mut().ok_or_else(not_a_table)?;
        }
        table.insert(last.into(), value.into());
        self.overridden.push(key.into());
        Ok(())
    }

    /// Removes the dotted `key`.
    pub(crate) fn unset(&mut self, key: &str) {
        let mut parts: Vec<_> = key.split('.').collect();
        let last = parts.pop().unwrap_or_default();
        let table =
            parts.iter().try_fold(&mut self.table, |of, part| of.get_mut(*part)?.as_table_mut());
        if let Some(table) = table {
            table.remove(last);
        }
    }

    /// Replaces the base task and keeps the wrappers. The old task's own settings go with it.
    pub fn set_task(&mut self, id: &str) -> Result<()> {
        if self.text("env.id") != Some(id)
            && let Some(env) = self.table.get_mut("env").and_then(Value::as_table_mut)
        {
            env.retain(|key, _| !["args", "workers", "timeout"].contains(&key));
        }
        self.set_value("env.id", id)
    }

    /// The settings as they stand, without defaults.
    pub fn to_toml(&self) -> String {
        self.table.to_string()
    }

    /// The settings as another kind of file, such as a study.
    pub(crate) fn read_as<T: DeserializeOwned>(&self) -> Result<T> {
        let mut table = self.table.clone();
        whole_numbers(&mut table);
        from_table("", table).map_err(|error| self.locate(error, ""))
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Value> {
        let mut parts = key.split('.');
        let first = self.table.get(parts.next()?)?;
        parts.try_fold(first, |value, part| value.get(part))
    }

    pub(crate) fn text(&self, key: &str) -> Option<&str> {
        self.get(key)?.as_str()
    }

    /// Whether the user has said nothing about what to train.
    pub(crate) fn is_blank(&self) -> bool {
        self.get("agent.kind").is_none() && self.get("env.id").or(self.get("init")).is_none()
    }

    /// Whether it names both an agent and what that learns from.
    pub(crate) fn is_whole(&self) -> bool {
        self.get("agent.kind").is_some() && self.get("env.id").or(self.get("data")).is_some()
    }

    /// Whether `key`, or a table around it, was set after the config was read.
    pub(crate) fn overrides(&self, key: &str) -> bool {
        self.overridden.iter().any(|set| key == set || key.starts_with(&format!("{set}.")))
    }

    /// Applies all that `other` says.
    pub(crate) fn adopt(&mut self, other: &Self) -> Result<()> {
        // One model file may stand for another, which has the same settings.
        let are_models = |id| is_model_path(id) && self.text("env.id").is_some_and(is_model_path);
        if let Some(id) = other.text("env.id").filter(|id| !are_models(id)) {
            self.set_task(id)?;
        }
        overlay(&mut self.table, &other.table);
        let mut set = other.overridden.iter().filter_map(|key| Some((key, other.get(key)?)));
        set.try_for_each(|(key, value)| self.set_value(key, value.clone()))
    }

    /// A folder name for the run, such as `rql-ais-doorkey-5x5-seed0`.
    pub fn run_name(&self) -> String {
        let task = self
            .text("env.id")
            .unwrap_or("task")
            .rsplit(['/', '\\', ':'])
            .next()
            .unwrap_or_default();
        let seed = self.get("seed").and_then(Value::as_integer).unwrap_or(0);
        let name =
            format!("{}-{task}-seed{seed}", self.text("agent.kind").unwrap_or(DEFAULT_AGENT));
        name.to_lowercase().replace(|letter: char| !letter.is_alphanumeric(), "-")
    }

    /// `error` as an [`Error::Input`], with the file and line of its own key, or else of `key`.
    pub(crate) fn locate(&self, error: Error, key: &str) -> Error {
        let is_key = |word: &&str| {
            word.split(['.', '[']).next().is_some_and(|top| self.table.contains_key(top))
        };
        let named = match &error {
            Error::Setting { key, .. } | Error::Unsuitable { key, .. } => {
                Some(&**key).filter(is_key)
            }
            // Tasks and wrappers name their keys in the first words of a message.
            Error::Input(message) => {
                message.split([' ', '`', ':']).filter(|word| !word.is_empty()).take(3).find(is_key)
            }
            _ => return error,
        };
        let key = named.unwrap_or(key).replace('[', ".").replace(']', "");
        let Some((name, text)) = self.source.as_ref().filter(|_| !self.overrides(&key)) else {
            return error.into_input();
        };
        match line_of(text, &key) {
            Some(line) => error.at(format_args!("{name}:{line}")),
            None => error.at(name),
        }
    }
}

fn not_a_config(folder: &Path) -> Error {
    let (name, config) = (folder.display(), folder.join(CONFIG));
    let advice = if is_run(folder) {
        format!(
            "a run; continue it with `train --resume --out {folder:?}`, or repeat it from {config:?}"
        )
    } else if folder.join(MANIFEST).exists() {
        format!(
            "a checkpoint; `train --resume --out RUN` continues its run, and `--init {folder:?}` starts a new one from its weights"
        )
    } else {
        "a folder, not a preset or a config file".into()
    };
    Error::input(format!("{name} is {advice}"))
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// The line of the longest part of `key` that `text` has.
fn line_of(text: &str, key: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut value, mut line) = (&root, None);
    for part in key.split('.') {
        let item = part.parse::<usize>().ok().and_then(|index| value.get(index));
        let Some(inner) = item.or_else(|| value.get(part)) else { break };
        (value, line) = (inner.get_ref(), Some(line_at(text, inner.span().start)));
    }
    line
}

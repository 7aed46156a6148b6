//! The per-user record of the Python tasks that this user has trained on.
//!
//! Importing a module runs it, and text among a task's settings may be a path. A checkpoint may come
//! from anyone, so these reach Python only if the user names the task too, or has done so before.

use std::{
    env,
    fs::{self, OpenOptions},
    io::Write,
    path::PathBuf,
};

use halflight_envs::{EnvConfig, Error, Result};
use toml::Value;

use super::Config;

/// The number in its name is the version of its format.
fn record_path() -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(
        state
            .or_else(|| Some(env::home_dir()?.join(".local/state")))?
            .join("halflight/trusted-tasks-1"),
    )
}

/// A line of the record. Modules and files are found from the current folder, so the same name is
/// another thing elsewhere.
fn entry(task: &EnvConfig, power: &str) -> String {
    format!("{:?} in {:?} may {power}", task.id, env::current_dir().unwrap_or_default())
}

fn holds_text(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(holds_text),
        Value::Table(table) => table.values().any(holds_text),
        other => other.is_str(),
    }
}

/// What `task` would do that is not in the record, each with the key that says so.
fn unrecorded(task: &EnvConfig) -> Vec<(String, String)> {
    let module = task
        .python_module()
        .map(|name| ("env.id".into(), format!("import the Python module {name:?}")));
    let texts = task.args.iter().filter(|(_, value)| task.is_gymnasium() && holds_text(value));
    let texts = texts.map(|(key, value)| {
        let (key, value) = (format!("env.args.{key}"), value.to_string().replace('\n', "\\n"));
        let power = format!("pass Python the text {} = {value}", key.escape_debug());
        (key, power)
    });
    let record = record_path().and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default();
    let is_new = |(_, power): &(_, String)| !record.lines().any(|line| line == entry(task, power));
    module.into_iter().chain(texts).filter(is_new).collect()
}

/// Notes a task that the user named. If that fails, later commands ask for `--env`.
pub(crate) fn record(task: &EnvConfig) {
    let lines: String =
        unrecorded(task).iter().map(|(_, power)| entry(task, power) + "\n").collect();
    if let Some(path) = record_path().filter(|_| !lines.is_empty()) {
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        let file = folder.and_then(|()| OpenOptions::new().create(true).append(true).open(path));
        _ = file.and_then(|mut file| file.write_all(lines.as_bytes()));
    }
}

/// Refuses a `task` that only a checkpoint vouches for. `config` is that of the checkpoint, under the
/// user's overrides.
pub(crate) fn require(task: &EnvConfig, config: &Config) -> Result<()> {
    match unrecorded(task).into_iter().find(|(key, _)| !config.overrides(key)) {
        Some((_, power)) => Err(Error::input(format!(
            "this checkpoint's task would {power}, and you have not trained on it from this folder; \
             if you trust it, repeat the task with `--env {:?}`",
            task.id
        ))),
        None => Ok(()),
    }
}

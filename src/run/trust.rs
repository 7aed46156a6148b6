//! The per-user record of the Python tasks that this user has trained on.
//!
//! Importing a module runs it. A checkpoint may come from anyone, so a module that it names is
//! imported only if the user names it too, or has done so before.

use std::{
    env,
    fs::{self, OpenOptions},
    io::Write,
    path::PathBuf,
};

use halflight_envs::{EnvConfig, Error, Result};

fn record_path() -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(
        state
            .or_else(|| Some(env::home_dir()?.join(".local/state")))?
            .join("halflight/trusted-tasks"),
    )
}

/// A module is found from the current folder, so the same id is another task elsewhere.
fn entry(task: &EnvConfig) -> String {
    format!("{:?} in {:?}", task.id, env::current_dir().unwrap_or_default())
}

fn is_recorded(task: &EnvConfig) -> bool {
    let (record, entry) =
        (record_path().and_then(|path| fs::read_to_string(path).ok()), entry(task));
    record.is_some_and(|record| record.lines().any(|line| line == entry))
}

/// Notes a task that the user named. If that fails, later commands ask for `--env`.
pub(super) fn record(task: &EnvConfig) {
    if let Some(path) =
        record_path().filter(|_| task.python_module().is_some() && !is_recorded(task))
    {
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        let file = folder.and_then(|()| OpenOptions::new().create(true).append(true).open(path));
        _ = file.and_then(|mut file| file.write_all(format!("{}\n", entry(task)).as_bytes()));
    }
}

/// Refuses a task that only a checkpoint vouches for.
pub(super) fn require(task: &EnvConfig) -> Result<()> {
    match task.python_module() {
        Some(module) if !is_recorded(task) => Err(Error::input(format!(
            "this checkpoint's task would import the Python module {module:?}, and you have not trained on it \
             from this folder; if you trust the module, repeat the task with `--env {:?}`",
            task.id
        ))),
        _ => Ok(()),
    }
}

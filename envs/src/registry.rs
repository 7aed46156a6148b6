//! The built-in tasks by id.

use crate::{Env, Error, Result, did_you_mean};

/// One row of `halflight list envs`.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct TaskInfo {
    /// The id that `env.id` takes.
    pub id: String,
    /// One line about the task.
    pub summary: String,
}

/// Every built-in task.
pub fn built_in_tasks() -> Vec<TaskInfo> {
    Vec::new()
}

/// `copies` copies of the task `id`.
pub(crate) fn make(id: &str, _args: &toml::Table, _copies: usize) -> Result<Vec<Box<dyn Env>>> {
    let hint = did_you_mean(id, built_in_tasks().into_iter().map(|task| task.id));
    Err(Error::input(format!("unknown task `{id}`{hint}")))
}

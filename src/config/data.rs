//! The `[data]` table: a data set from a file, or one that a teacher makes when the run starts.

use std::path::Path;

use halflight_envs::{Error, Result, dataset::Dataset};
use serde::{Deserialize, Serialize};
use toml::Table;

use super::MAX_EPISODES;
use crate::agent::settings::{MAX_STEPS, in_range};

/// The `env.id` of a run that has a data set and no task.
pub(crate) const NO_TASK: &str = "none";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DataPlan {
    pub(crate) path: Option<String>,
    pub(crate) teacher: Option<TeacherPlan>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TeacherPlan {
    /// The steps that it trains for.
    pub(crate) steps: u64,
    /// The episodes that it then plays for the record.
    pub(crate) episodes: u64,
    /// Whether it draws those actions, or takes the likeliest.
    #[serde(default = "yes")]
    pub(crate) sample: bool,
    pub(crate) agent: Table,
}

fn yes() -> bool {
    true
}

impl DataPlan {
    pub(crate) fn validate(&mut self) -> Result<()> {
        match (&mut self.path, &self.teacher) {
            (Some(path), None) => {
                if let Ok(absolute) = std::path::absolute(&*path) {
                    *path = absolute.to_string_lossy().into_owned();
                }
                Ok(())
            }
            (None, Some(teacher)) => {
                in_range("data.teacher.steps", teacher.steps, 0..=MAX_STEPS / 2)?;
                in_range("data.teacher.episodes", teacher.episodes, 1..=MAX_EPISODES)
            }
            _ => Err(Error::setting("data", "needs either `path` or `teacher`, and not both")),
        }
    }

    pub(crate) fn read(&self) -> Result<Option<Dataset>> {
        let Some(path) = self.path.as_ref().map(Path::new) else { return Ok(None) };
        if !path.exists() {
            return Err(Error::Missing(format!("data.path: {} does not exist", path.display())));
        }
        Dataset::read(path).map(Some).map_err(|error| error.at("data.path"))
    }
}

//! The ids of Gymnasium tasks.

use crate::{Error, Result};

/// `gym:TASK` or `gym:MODULE:TASK`, taken apart.
#[derive(Clone, Copy)]
pub(crate) struct GymId<'a> {
    /// Everything before the last colon. Gymnasium imports whatever precedes a colon in an id, so
    /// `task` must hold none.
    pub(crate) module: Option<&'a str>,
    pub(super) task: &'a str,
}

impl<'a> GymId<'a> {
    /// The parts of `id`, if it names a Gymnasium task.
    pub(crate) fn parse(id: &'a str) -> Option<Self> {
        let rest = id.strip_prefix("gym:")?;
        Some(match rest.rsplit_once(':') {
            Some((module, task)) => Self { module: Some(module), task },
            None => Self { module: None, task: rest },
        })
    }

    pub(super) fn validate(&self) -> Result<()> {
        let is_name = |name: &str| !name.is_empty() && !name.contains([':', '/', '\\']);
        if self.task.is_empty() || !self.module.is_none_or(|module| module.split('.').all(is_name))
        {
            return Err(Error::input(
                "write `gym:ID`, or `gym:MODULE:ID` with a module as Python would import it",
            ));
        }
        Ok(())
    }
}

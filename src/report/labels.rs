//! Labels that make one task of runs whose `[env]` tables differ.

use std::path::PathBuf;

use halflight_envs::{Error, Result};

use super::runs::Run;

/// `NAME` for every run, or `NAME=DIR` for those in and under a folder.
#[derive(Clone)]
pub(crate) struct Label {
    name: String,
    folder: Option<PathBuf>,
}

impl Label {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let (name, folder) =
            text.split_once('=').map_or((text, None), |(name, of)| (name, Some(of)));
        match name.is_empty() || folder == Some("") {
            true => Err("write NAME, or NAME=DIR".into()),
            false => Ok(Self { name: name.into(), folder: folder.map(PathBuf::from) }),
        }
    }
}

/// Gives each run the last of `labels` that covers it.
pub(super) fn apply(labels: &[Label], runs: &mut [Run]) -> Result<()> {
    for Label { name, folder } in labels {
        let real =
            folder.as_ref().map(|of| of.canonicalize().map_err(|cause| Error::reading(of, cause)));
        let real = real.transpose()?;
        let covers = |run: &&mut Run| {
            real.as_ref()
                .is_none_or(|real| run.folder.canonicalize().is_ok_and(|of| of.starts_with(real)))
        };
        let covered = runs.iter_mut().filter(covers).map(|run| run.label = Some(name.clone()));
        if let (0, Some(folder)) = (covered.count(), folder) {
            let folder = folder.display();
            return Err(Error::input(format!("--label: none of the report's runs is in {folder}")));
        }
    }
    Ok(())
}

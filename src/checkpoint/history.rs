//! The policies that `checkpoint.keep` spreads over a run.

use std::{fs, path::Path};

use halflight_envs::{Error, Result, files};

use super::RunFolder;

pub(crate) const HISTORY: &str = "history";

/// Padded, so that the names sort by step.
fn name_of(step: u64) -> String {
    format!("{HISTORY}/step-{step:012}")
}

/// The step and the checkpoint name of each policy that `run` has kept, the earliest first.
pub(crate) fn kept(run: &Path) -> Vec<(u64, String)> {
    let entries = fs::read_dir(run.join(HISTORY)).into_iter().flatten().flatten();
    let step = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let step = name.strip_prefix("step-")?.parse().ok()?;
        Some((step, name_of(step))).filter(|(_, ours)| ours.ends_with(&name))
    };
    let mut kept: Vec<_> = entries.filter_map(step).collect();
    kept.sort();
    kept
}

/// Whether going from step `before` to `now` completes one of `count` equal parts of `steps`.
pub(crate) fn completes_part(before: u64, now: u64, steps: u64, count: u64) -> bool {
    let part = |step: u64| u128::from(step) * u128::from(count) / u128::from(steps);
    part(now) > part(before)
}

impl RunFolder {
    /// Lets `write` make the policy of `step`, and keeps at most `count`.
    pub(super) fn keep(
        &self,
        step: u64,
        count: u64,
        write: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        let folder = self.path.join(HISTORY);
        self.require_present()?;
        fs::create_dir_all(&folder).map_err(|cause| Error::writing(&folder, cause))?;
        self.publish(&name_of(step), write)?;
        // Only a run that was extended, or whose `keep` was lowered, has too many.
        let mut steps: Vec<_> =
            [0].into_iter().chain(kept(&self.path).iter().map(|of| of.0)).collect();
        while steps.len() as u64 > count + 1 {
            let gap_without = |&index: &usize| steps[index + 1] - steps[index - 1];
            let Some(index) = (1..steps.len() - 1).min_by_key(gap_without) else { break };
            self.discard(&name_of(steps.remove(index)))?;
        }
        files::sync_folder(&folder).map_err(|cause| Error::writing(&folder, cause))
    }

    /// Removes the policies of steps that a kill lost.
    pub(crate) fn forget_after(&self, step: u64) -> Result<()> {
        let lost = kept(&self.path).into_iter().filter(|kept| kept.0 > step);
        lost.into_iter().try_for_each(|(_, name)| self.discard(&name))
    }

    /// Moves the checkpoint away first, so that a kill cannot leave half of it.
    fn discard(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        self.remove(".retired")?;
        fs::rename(&path, self.path.join(".retired"))
            .map_err(|cause| Error::writing(&path, cause))?;
        self.remove(".retired")
    }
}

//! Putting the weights of one policy into another that has some of the same parts.

use std::collections::{BTreeMap, BTreeSet};

use halflight_envs::Result;

use super::{Archive, Entry, Mode};

/// What follows a part's name in the names of its tensors.
const INSIDE_PARTS: [&str; 8] =
    [".vision.", ".embedding.", ".core", ".layers.", ".twins.", ".count", ".mean", ".variance"];

/// The parts of a policy, such as `network.encoder`, by what became of them.
#[derive(Default)]
pub(crate) struct Transfer {
    pub(crate) carried: BTreeSet<String>,
    /// Those that the source lacks.
    pub(crate) new: BTreeSet<String>,
    /// Those that only the source has.
    pub(crate) unused: BTreeSet<String>,
    /// Each tensor that does not fit, and why. If there is one, nothing was carried over.
    pub(crate) misfits: Vec<String>,
}

fn part(name: &str) -> String {
    // The weights that read its codes are of no use with another autoencoder.
    if name.starts_with("autoencoder.") {
        return "autoencoder".into();
    }
    name[..INSIDE_PARTS.iter().filter_map(|of| name.find(of)).min().unwrap_or(name.len())].into()
}

impl Entry {
    /// A matrix without its last `count` columns.
    fn narrowed(self, count: usize) -> Self {
        let [rows, width] = self.shape[..] else { return self };
        let size = self.bytes.len() / (rows * width).max(1);
        let kept = self.bytes.chunks(width * size).flat_map(|row| &row[..(width - count) * size]);
        Self { bytes: kept.copied().collect(), shape: vec![rows, width - count], ..self }
    }
}

impl Archive {
    /// Overwrites what `list` names with what the file `source` has of it. `locate` gives a tensor's
    /// name in the source, and the columns that it may have there beyond its own.
    pub(crate) fn transfer(
        source: &[u8],
        locate: impl Fn(&str) -> (String, usize),
        mut list: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<Transfer> {
        let mut own = Self { mode: Mode::Writing, entries: BTreeMap::new() };
        list(&mut own)?;
        let (mut found, mut lacking, mut read) = (Transfer::default(), Vec::new(), BTreeSet::new());
        Self::read(source, |source| {
            for (name, entry) in &mut own.entries {
                let (their_name, extra) = locate(name);
                let Ok(mut theirs) = source.take(&their_name) else {
                    lacking.push(name.clone());
                    continue;
                };
                if extra > 0
                    && matches!(entry.shape[..], [rows, width] if theirs.shape == [rows, width + extra])
                {
                    theirs = theirs.narrowed(extra);
                }
                if theirs.shape != entry.shape {
                    let (was, is) = (&theirs.shape, &entry.shape);
                    found.misfits.push(format!("`{name}` is {was:?} there and {is:?} here"));
                }
                found.carried.insert(part(name));
                read.insert(part(&their_name));
                *entry = theirs;
            }
            let is_needed = |parts: &BTreeSet<String>, name: &str| {
                parts.contains(&part(name)) || part(name) == "autoencoder"
            };
            for name in lacking {
                match is_needed(&found.carried, &name) {
                    true => found.misfits.push(format!("`{name}` is only here")),
                    false => _ = found.new.insert(part(&name)),
                }
            }
            for name in std::mem::take(&mut source.entries).into_keys() {
                match is_needed(&read, &name) {
                    true => found.misfits.push(format!("`{name}` is only there")),
                    false => _ = found.unused.insert(part(&name)),
                }
            }
            Ok(())
        })?;
        if found.misfits.is_empty() {
            own.mode = Mode::Reading;
            list(&mut own)?;
        }
        Ok(found)
    }
}

//! Minari's data sets: `data/metadata.json`, and `data/main_data.hdf5` with a group for each episode.

mod id;
mod pictures;
mod reader;
mod spaceless;
mod writer;

use std::path::{Path, PathBuf};

pub use id::minari_notice;
pub(super) use reader::read;
pub(super) use writer::Writer;

const METADATA: &str = "metadata.json";
const MAIN_DATA: &str = "main_data.hdf5";
/// Where Gymnasium's tasks put their action masks.
const MASKS: &str = "infos/action_mask";

/// The folder with the files, if `path` is a Minari data set or that folder itself.
pub(super) fn data_folder(path: &Path) -> Option<PathBuf> {
    let has = |folder: &Path, name| folder.join(name).symlink_metadata().is_ok();
    let folders = [path.join("data"), path.into()];
    folders.into_iter().find(|folder| has(folder, METADATA) || has(folder, MAIN_DATA))
}

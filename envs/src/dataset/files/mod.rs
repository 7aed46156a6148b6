//! Data sets in files: which format a path holds, and writing without harm.

mod array;
mod boundaries;
mod catalog;
mod d3rlpy;
mod gym_space;
mod hdf5;
mod infer;
mod minari;
mod native;
mod npz;
mod table;

use std::{
    fmt::Display,
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use catalog::Catalog;
pub use minari::minari_notice;

use super::Dataset;
use crate::{
    Error, Result,
    files::{parent, sync_folder},
};

/// The most numbers in one observation or action.
const MAX_WIDTH: usize = 1 << 24;
/// Deflate shrinks data by at most 1032 to 1, so a file that declares more than this is false.
const MAX_EXPANSION: u64 = 1100;

/// A kind of file that [`Dataset::read`] knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Our own: a safetensors file with a version and checksums.
    Halflight,
    /// A Minari folder with HDF5 storage.
    Minari,
    /// An HDF5 file with one row for each transition, as in D4RL, or one of d3rlpy.
    Hdf5,
    /// NumPy's archive of the same arrays.
    Npz,
}

impl Format {
    /// The format that `path` seems to hold, by its first bytes and not by its name.
    pub fn of(path: &Path) -> Option<Self> {
        if minari::data_folder(path).is_some() {
            return Some(Self::Minari);
        }
        let mut start = Vec::new();
        open(path).ok()?.0.take(9).read_to_end(&mut start).ok()?;
        match start[..] {
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Some(Self::Npz),
            [_, _, _, _, 0, 0, 0, 0, b'{'] => Some(Self::Halflight),
            _ => hdf5_pure::is_hdf5(path).ok()?.then_some(Self::Hdf5),
        }
    }

    /// Its name in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Halflight => "halflight",
            Self::Minari => "minari",
            Self::Hdf5 => "hdf5",
            Self::Npz => "npz",
        }
    }
}

impl Dataset {
    /// Reads and checks a data set of any [`Format`]. It has at least one episode.
    pub fn read(path: &Path) -> Result<Self> {
        let dataset = match Format::of(path) {
            Some(Format::Halflight) => native::read(path),
            Some(Format::Minari) => minari::read(path),
            Some(Format::Hdf5) => hdf5::read(path),
            Some(Format::Npz) => npz::read(path),
            None if path.is_dir() => {
                Err(Error::input("this folder has no data/metadata.json, as Minari's have"))
            }
            None => open(path).and_then(|(_, length)| {
                let known = "a data set of halflight, an HDF5 file or an NPZ file";
                Err(Error::input(format!("its {length} bytes are not {known}")))
            }),
        };
        dataset
            .and_then(|dataset| dataset.require_episodes().map(|()| dataset))
            .map_err(|error| error.at(format_args!("cannot read {}", path.display())))
    }

    /// Writes our own format to a new file, which appears whole or not at all.
    pub fn write(&self, path: &Path) -> Result<()> {
        self.require_episodes()?;
        publish(path, |staged| native::write(self, staged))
    }

    /// Writes a new folder that `minari` can open, whole or not at all. Its id is its path from
    /// Minari's own folder if it lies in that, and otherwise its name.
    pub fn write_minari(&self, path: &Path) -> Result<()> {
        self.require_episodes()?;
        let writer = minari::Writer::new(self)?;
        publish(path, |staged| writer.write(staged, path))
    }

    /// Refuses what the writer of `format` would, so that a caller can find out before recording.
    pub fn require_writable(&self, path: &Path, format: Format) -> Result<()> {
        match format {
            Format::Halflight => {}
            Format::Minari => _ = minari::Writer::new(self)?,
            _ => return Err(Error::input(format!("{} is read, but not written", format.name()))),
        }
        require_vacant(path)
    }

    fn require_episodes(&self) -> Result<()> {
        match self.episode_count() {
            0 => Err(Error::input("the data set has no episodes")),
            _ => Ok(()),
        }
    }
}

/// The episodes in the arrays of an HDF5 or NPZ file.
fn read_arrays(catalog: &Catalog) -> Result<Dataset> {
    if d3rlpy::matches(catalog) { d3rlpy::read(catalog) } else { table::read(catalog) }
}

fn require_vacant(path: &Path) -> Result<()> {
    let refuse = |cause| Err(Error::input(format!("{} {cause}", path.display())));
    if path.symlink_metadata().is_ok() {
        refuse("exists, and a data set is never overwritten")
    } else if path.file_name().is_none() {
        refuse("is not a name for a data set")
    } else if path.ancestors().any(Path::is_file) {
        refuse("would lie inside a file")
    } else {
        let folder = path.ancestors().find(|folder| folder.is_dir()).unwrap_or(Path::new("."));
        let probe = tempfile::tempfile_in(folder).map(drop);
        probe.map_err(|cause| {
            Error::input(format!("cannot write {}: {}", path.display(), cause.kind()))
        })
    }
}

/// Lets `write` make a file or folder beside `path`, under the same name, then moves it there.
fn publish(path: &Path, write: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
    require_vacant(path)?;
    let attempt = || {
        let parent = parent(path);
        fs::create_dir_all(parent)?;
        let staging = tempfile::Builder::new().prefix(".partial-").tempdir_in(parent)?;
        let staged = staging.path().join(path.file_name().unwrap_or_default());
        write(&staged)?;
        // Both fail if someone else has meanwhile put anything at `path`.
        if staged.is_dir() {
            fs::rename(staged, path)?;
        } else {
            tempfile::TempPath::try_from_path(staged)?.persist_noclobber(path)?;
        }
        sync_folder(parent)
    };
    attempt().map_err(|cause| Error::writing(path, cause))
}

/// A file and its length. Anything else is refused, because opening a pipe could wait for ever.
fn open(path: &Path) -> Result<(File, u64)> {
    let metadata = fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_file() {
        return Err(Error::input("it is not a regular file"));
    }
    Ok((File::open(path).map_err(unreadable)?, metadata.len()))
}

fn unreadable(cause: impl Display) -> Error {
    Error::input(cause.to_string())
}

fn damaged(cause: impl Display) -> Error {
    Error::input(format!("the file is truncated or damaged: {cause}"))
}

/// The product of `shape`, or `usize::MAX` if that overflows.
fn volume(shape: &[usize]) -> usize {
    shape.iter().fold(1, |size, &length| size.saturating_mul(length))
}

//! The run folder: who may write to it, and how a checkpoint appears in it whole or not at all.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use halflight_envs::{Error, Result, files};

use super::{
    CONFIG, Checkpoint, MANIFEST,
    history::{self, HISTORY},
};
use crate::logs::{METRICS, is_log};

pub(crate) const LATEST: &str = "latest";
pub(crate) const BEST: &str = "best";
/// The checkpoint before the latest, in case that one is damaged.
pub(crate) const PREVIOUS: &str = "previous";
const PARTIAL: &str = ".partial";
const LOCK: &str = ".lock";

/// Whether `path` holds anything that a new run would overwrite.
pub(crate) fn is_occupied(path: &Path) -> bool {
    [CONFIG, METRICS, LATEST, BEST, PREVIOUS].iter().any(|name| path.join(name).exists())
        || !history::kept(path).is_empty()
}

/// Whether halflight has trained in `path`.
pub(crate) fn is_run(path: &Path) -> bool {
    path.join(LOCK).exists()
        || [LATEST, PREVIOUS].iter().any(|name| path.join(name).join(MANIFEST).exists())
}

/// Marks `path` as a run that has yet to start, unless it holds anything.
pub(crate) fn reserve_run(path: &Path) -> Result<()> {
    if is_run(path) || is_occupied(path) { Ok(()) } else { RunFolder::lock(path).map(drop) }
}

/// `path` if it is a checkpoint, else the latest or `best` checkpoint of the run there.
pub(crate) fn find_checkpoint(path: &Path, best: bool) -> Result<Checkpoint> {
    let name = if best { BEST } else { LATEST };
    let fault = |cause| Err(Error::input(format!("{} {cause}", path.display())));
    match (path.join(MANIFEST).exists(), best) {
        (true, true) => fault("is a single checkpoint; `--best` takes a run folder"),
        (true, false) => Checkpoint::open(path),
        _ if path.join(name).exists() => Checkpoint::of_run(path, name),
        (_, false) if path.join(PREVIOUS).exists() => {
            fault("has lost its `latest` checkpoint; `previous`, inside it, is the one before")
        }
        _ if !path.exists() => fault("does not exist"),
        _ if !is_run(path) => {
            fault("is neither a run folder nor a checkpoint: it has no manifest.json")
        }
        (_, true) => fault(
            "has no best checkpoint, because it has not been evaluated in training, or never gave its `eval.metric`",
        ),
        (_, false) => fault("has no checkpoint yet"),
    }
}

/// A run folder that this process alone writes to. The system frees the lock if the process dies.
pub(crate) struct RunFolder {
    pub(crate) path: PathBuf,
    lock: File,
}

impl Drop for RunFolder {
    /// A child that another thread is just starting would hold the lock past the file's closing.
    fn drop(&mut self) {
        _ = self.lock.unlock();
    }
}

impl RunFolder {
    pub(crate) fn lock(path: &Path) -> Result<Self> {
        if is_run(path) || path.join(LOCK).is_symlink() {
            refuse_links(path)?;
        }
        let file = fs::create_dir_all(path).and_then(|()| File::create(path.join(LOCK)));
        let lock = file.map_err(|cause| {
            Error::input(format!("cannot make a run in {}: {cause}", path.display()))
        })?;
        // Some network file systems have no locks, and training there is better than refusing.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::input(format!("another process is training in {}", path.display())));
        }
        Ok(Self { path: path.into(), lock })
    }

    pub(crate) fn write_config(&self, text: &str) -> Result<()> {
        files::replace(&self.path.join(CONFIG), |out| out.write_all(text.as_bytes()))
    }

    /// Fails if the folder was removed, even if another has taken its name. Writes to an open log
    /// would go on succeeding.
    pub(crate) fn require_present(&self) -> Result<()> {
        #[cfg(unix)]
        let identity = |of: fs::Metadata| std::os::unix::fs::MetadataExt::ino(&of);
        #[cfg(not(unix))]
        let identity = |of: fs::Metadata| of.created().ok();
        let [named, held] = [fs::metadata(self.path.join(LOCK)), self.lock.metadata()];
        match named.map(identity).ok() == held.map(identity).ok() {
            true => Ok(()),
            false => Err(Error::writing(&self.path, "the run's folder was removed or moved")),
        }
    }

    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        match fs::remove_dir_all(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(Error::writing(&path, cause))
            }
            _ => Ok(()),
        }
    }

    /// Lets `write` make a new folder, then puts that in the place of the checkpoint `name`.
    pub(crate) fn publish(
        &self,
        name: &str,
        write: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        let (partial, path) = (self.path.join(PARTIAL), self.path.join(name));
        self.require_present()?;
        self.remove(PARTIAL)?;
        write(&partial).inspect_err(|_| _ = self.remove(PARTIAL))?;
        let failed = |cause| Error::writing(&path, cause);
        if path.exists() {
            let retired = if name == LATEST { PREVIOUS } else { ".retired" };
            self.remove(retired)?;
            replace(&partial, &path, &self.path.join(retired)).map_err(failed)?;
            self.remove(".retired")?;
        } else {
            fs::rename(&partial, &path).map_err(failed)?;
        }
        files::sync_folder(&self.path).map_err(failed)
    }
}

/// Writing through a link in a downloaded run would change a file elsewhere.
fn refuse_links(run: &Path) -> Result<()> {
    let is_ours = |name: &str| {
        is_log(name) || [LOCK, CONFIG, LATEST, PREVIOUS, BEST, HISTORY].contains(&name)
    };
    for entry in fs::read_dir(run).into_iter().flatten().flatten() {
        let is_plain = entry.file_type().is_ok_and(|kind| kind.is_file() || kind.is_dir());
        if !is_plain && is_ours(&entry.file_name().to_string_lossy()) {
            let path = entry.path();
            return Err(Error::input(format!(
                "{} is a link or a special file, and a run writes only inside its own folder",
                path.display()
            )));
        }
    }
    Ok(())
}

/// Moves `path` to `retired` and `new` to `path`. Where the system can swap two folders, `path`
/// exists throughout; elsewhere a kill between the renames leaves `retired` to resume from.
fn replace(new: &Path, path: &Path, retired: &Path) -> io::Result<()> {
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        if renameat_with(CWD, new, CWD, path, RenameFlags::EXCHANGE).is_ok() {
            return fs::rename(new, retired);
        }
    }
    fs::rename(path, retired)?;
    fs::rename(new, path)
}

//! Writing a file whole or not at all, and reading from a folder that may be a stranger's.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use crate::{Error, Result};

/// Puts what `write` writes at `path`. After a failure or a kill, `path` is as it was.
pub fn replace(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let attempt = || {
        let old = fs::metadata(path).ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            // A pipe or a device, such as /dev/stdout, has no contents to keep.
            return buffered(&File::create(path)?, write);
        }
        if old.as_ref().is_some_and(|old| old.permissions().readonly()) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let target = path.canonicalize().unwrap_or_else(|_| path.into());
        let mut names = tempfile::Builder::new();
        let staged =
            names.prefix(".partial-").make_in(parent(&target), |at| File::create_new(at))?;
        old.map_or(Ok(()), |old| staged.as_file().set_permissions(old.permissions()))?;
        buffered(staged.as_file(), write)?;
        staged.as_file().sync_all()?;
        staged.persist(&target)?;
        sync_folder(parent(&target))
    };
    attempt().map_err(|cause| Error::writing(path, cause))
}

fn buffered(file: &File, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut out = BufWriter::new(file);
    write(&mut out).and_then(|()| out.flush())
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."))
}

/// Makes a folder's entries durable, where the system has a way to.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}

/// Where `path` leads, unless that is outside `folder`.
pub fn inside(folder: &Path, path: &Path) -> io::Result<PathBuf> {
    let real = path.canonicalize()?;
    match real.starts_with(Path::new(".").join(folder).canonicalize()?) {
        true => Ok(real),
        false => Err(io::Error::other("it is a link that leads out of its folder")),
    }
}

/// The bytes of the file `name` in `folder`. A pipe or a device is refused, as it may never end.
pub fn read_inside(folder: &Path, name: &str) -> Result<Vec<u8>> {
    let path = folder.join(name);
    let read = inside(folder, &path).and_then(|real| match real.is_file() {
        true => fs::read(real),
        false => Err(io::Error::other("it is not a regular file")),
    });
    read.map_err(|cause| Error::reading(&path, cause))
}

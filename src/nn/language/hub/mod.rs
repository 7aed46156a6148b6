//! Finding a model's files: in a folder, in the Hugging Face cache, or on its hub.

mod client;
mod environment;

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use halflight_envs::{Error, Result, files};

use self::client::Client;
use super::{Shape, Tokenizer};

const CONFIG: &str = "config.json";
const TOKENIZER: &str = "tokenizer.json";
const WEIGHTS: &str = "model.safetensors";
const FILES: [&str; 3] = [CONFIG, TOKENIZER, WEIGHTS];

fn is_word(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_alphanumeric())
        && word.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter))
}

fn is_whole(folder: &Path) -> bool {
    FILES.iter().all(|file| folder.join(file).is_file())
}

fn unavailable(cause: impl std::fmt::Display) -> Error {
    Error::Missing(format!(
        "{cause}; to do without the network, set this to a folder with its {}",
        FILES.join(", ")
    ))
}

/// The folder of `model`, which is a folder or the name of a model on the hub. What the cache lacks
/// is downloaded if that is `allowed`.
pub(crate) fn model_folder(model: &str, allowed: bool) -> Result<PathBuf> {
    if Path::new(model).is_dir() || model.split('/').count() > 2 || !model.split('/').all(is_word) {
        let lacking = || {
            Error::Missing(format!(
                "`{model}` is neither the name of a model on the hub, nor a folder with {}",
                FILES.join(", ")
            ))
        };
        return Some(PathBuf::from(model)).filter(|folder| is_whole(folder)).ok_or_else(lacking);
    }
    let cache = environment::cache()
        .ok_or_else(|| unavailable("there is no home folder for the cache, so set HF_HOME"))?;
    let name = format!("models--{}", model.replace('/', "--"));
    let repository = cache.join(&name);
    if let Some(folder) = cached(&repository) {
        return Ok(folder);
    }
    if !allowed {
        return Err(Error::Missing(format!(
            "`{model}` is not in the Hugging Face cache, so a run will download it"
        )));
    }
    if let Some(variable) = environment::offline() {
        return Err(unavailable(format_args!("cannot download `{model}`: {variable} is set")));
    }
    // The runs of a sweep start together, and one download serves them all.
    let _lock = lock(&cache.join(".locks").join(name));
    cached(&repository).map_or_else(|| download(model, &repository), Ok)
}

fn cached(repository: &Path) -> Option<PathBuf> {
    let commit = fs::read_to_string(repository.join("refs/main")).ok()?;
    let folder = repository.join("snapshots").join(commit.trim());
    (is_word(commit.trim()) && is_whole(&folder)).then_some(folder)
}

/// Waits for other processes' downloads. Some network file systems have no locks.
fn lock(folder: &Path) -> Option<File> {
    fs::create_dir_all(folder).ok()?;
    File::create(folder.join("halflight.lock")).ok().filter(|file| file.lock().is_ok())
}

fn download(model: &str, repository: &Path) -> Result<PathBuf> {
    let failed = |cause: &dyn std::fmt::Display| {
        unavailable(format_args!("cannot download `{model}`: {cause}"))
    };
    let client = Client::new(model);
    let latest = client.metadata("main", CONFIG).map_err(|cause| failed(&cause))?;
    let commit = latest.commit.filter(|commit| is_word(commit));
    let commit = commit.ok_or_else(|| failed(&"the hub names no commit for it"))?;
    let (folder, blobs) = (repository.join("snapshots").join(&commit), repository.join("blobs"));
    for folder in [&folder, &blobs, &repository.join("refs")] {
        fs::create_dir_all(folder).map_err(|cause| failed(&Error::writing(folder, cause)))?;
    }
    let fetch = |file: &str| {
        let (path, partial) =
            (folder.join(file), blobs.join(format!("{commit}-{file}.incomplete")));
        if path.is_file() {
            return Ok(());
        }
        client.download(&commit, file, &partial).map_err(|cause| failed(&cause))?;
        match fs::rename(&partial, &path) {
            // Without locks, another process may have been quicker.
            Err(cause) if !path.is_file() => Err(failed(&Error::writing(&path, cause))),
            _ => Ok(()),
        }
    };
    // A model that we cannot use is refused before its weights are fetched.
    fetch(CONFIG)?;
    let shape = Shape::read(&folder)?;
    fetch(TOKENIZER)?;
    Tokenizer::read(&folder, shape.vocabulary)?;
    fetch(WEIGHTS)?;
    files::replace(&repository.join("refs/main"), |out| out.write_all(commit.as_bytes()))?;
    Ok(folder)
}

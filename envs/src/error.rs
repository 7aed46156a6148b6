//! The error type shared by every halflight crate.

use std::path::Path;

/// What went wrong, sorted by whose fault it is.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A config, flag or file is wrong. The command line exits with 2.
    #[error("{0}")]
    Input(String),
    /// This machine lacks a program or package. `check` prints a notice; other commands exit with 2.
    #[error("{0}")]
    Missing(String),
    /// A valid run failed. The command line exits with 1.
    #[error("{0}")]
    Run(String),
}

/// A result with halflight's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// An [`Error::Input`].
    pub fn input(message: impl Into<String>) -> Self {
        Self::Input(message.into())
    }

    /// An [`Error::Run`].
    pub fn run(message: impl Into<String>) -> Self {
        Self::Run(message.into())
    }

    /// A file that the user named could not be read.
    pub fn reading(path: &Path, cause: impl std::fmt::Display) -> Self {
        Self::Input(format!("cannot read {}: {cause}", path.display()))
    }

    /// A file could not be written.
    pub fn writing(path: &Path, cause: impl std::fmt::Display) -> Self {
        Self::Run(format!("cannot write {}: {cause}", path.display()))
    }

    /// The same error with `place` (a file, a line, a key) in front of its message.
    #[must_use]
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        match self {
            Self::Input(message) => Self::Input(format!("{place}: {message}")),
            Self::Missing(message) => Self::Missing(format!("{place}: {message}")),
            Self::Run(message) => Self::Run(format!("{place}: {message}")),
        }
    }
}

/// The end of an error message about a misspelt `name`: ``"; did you mean `nearest`?"``, or
/// nothing if there are no candidates.
pub fn did_you_mean<S: AsRef<str>>(name: &str, candidates: impl IntoIterator<Item = S>) -> String {
    let name = name.to_lowercase();
    let distance = |candidate: &S| {
        let candidate = candidate.as_ref().to_lowercase();
        // A name given without its family, `DoorKey-5x5` for `minigrid/DoorKey-5x5`, is near too.
        let last_part = candidate.rsplit('/').next().unwrap_or_default();
        let whole = strsim::damerau_levenshtein(&name, &candidate);
        let nearest = whole.min(strsim::damerau_levenshtein(&name, last_part) + 1);
        // So is an abbreviation, such as `batch` for `batch_size`.
        if name.len() > 2 && candidate.contains(&name) {
            (nearest.min(1), whole)
        } else {
            (nearest, whole)
        }
    };
    match candidates.into_iter().min_by_key(distance) {
        Some(nearest) => format!("; did you mean `{}`?", nearest.as_ref()),
        None => String::new(),
    }
}

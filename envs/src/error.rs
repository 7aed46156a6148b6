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
    /// A config's `key` has a value that cannot be used, or is unknown. Commands such as `train` add
    /// the file and line, and return it as an [`Error::Input`].
    #[error("{key}: {cause}")]
    Setting {
        /// The dotted key, such as `agent.batch_size`.
        key: String,
        /// What is wrong with it.
        cause: String,
    },
    /// The agent cannot learn this task, whatever its other settings. Commands return it as they do
    /// an [`Error::Setting`].
    #[error("{key}: {cause}")]
    Unsuitable {
        /// The key that names the agent, or the task.
        key: String,
        /// What the agent needs.
        cause: String,
    },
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

    /// An [`Error::Setting`].
    pub fn setting(key: impl Into<String>, cause: impl Into<String>) -> Self {
        Self::Setting { key: key.into(), cause: cause.into() }
    }

    /// An [`Error::Unsuitable`] of `agent.kind`.
    pub fn unsuitable(cause: impl Into<String>) -> Self {
        Self::Unsuitable { key: "agent.kind".into(), cause: cause.into() }
    }

    /// The same message, with an error about a key as an [`Error::Input`].
    #[must_use]
    pub fn into_input(self) -> Self {
        match self {
            Self::Setting { .. } | Self::Unsuitable { .. } => Self::Input(self.to_string()),
            other => other,
        }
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
            keyed => keyed.into_input().at(place),
        }
    }
}

/// The end of an error message about an unknown `name`: ``"; did you mean `nearest`?"`` if one of
/// the candidates is near, else ``" (valid: `a`, `b`)"`` if they are few, and otherwise nothing.
pub fn did_you_mean<S: AsRef<str>>(name: &str, candidates: impl IntoIterator<Item = S>) -> String {
    const MOST_LISTED: usize = 12;
    const LONGEST_LIST: usize = 200;

    let candidates = Vec::from_iter(candidates);
    near_miss(name, &candidates).unwrap_or_else(|| {
        let list =
            Vec::from_iter(candidates.iter().take(MOST_LISTED).map(AsRef::as_ref)).join("`, `");
        match (1..=MOST_LISTED).contains(&candidates.len()) && list.len() <= LONGEST_LIST {
            true => format!(" (valid: `{list}`)"),
            false => String::new(),
        }
    })
}

/// Only the first of those, for a message that lists the candidates itself.
pub fn near_miss(name: &str, candidates: &[impl AsRef<str>]) -> Option<String> {
    /// The edits from `a` to `b`, if they change at most a third, or one letter of two.
    fn edits(a: &str, b: &str) -> Option<usize> {
        let (edits, length) =
            (strsim::damerau_levenshtein(a, b), a.chars().count().max(b.chars().count()));
        (edits <= (length / 3).max(usize::from(length == 2))).then_some(edits)
    }
    /// What follows `part` wherever a word of `whole` starts with it.
    fn after<'a>(whole: &'a str, part: &'a str) -> impl Iterator<Item = &'a str> {
        let starts = whole.match_indices(part).filter(move |&(at, _)| {
            part.len() > 2 && !whole[..at].ends_with(char::is_alphanumeric)
        });
        starts.map(|(at, _)| &whole[at + part.len()..])
    }

    let name = name.to_lowercase();
    let distance = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let (family, member) = candidate.rsplit_once('/').unwrap_or(("", &candidate));
        let misspelt = match name.rsplit_once('/') {
            // A long family in common does not make two names alike.
            Some((ours, name)) if ours == family => edits(name, member),
            _ => edits(&name, &candidate),
        };
        // `DoorKey-5x5` for `minigrid/DoorKey-5x5`, `batch` for `batch_size`, `n_epochs` for `epochs`.
        let without_family = edits(&name, member).map(|edits| edits + 1);
        let shortened = after(&candidate, &name).next().map(|_| 1);
        let lengthened = after(&name, &candidate).find(|of| !of.starts_with(char::is_alphanumeric));
        let ways = [misspelt, without_family, shortened, lengthened.map(|_| usize::MAX)];
        Some((ways.into_iter().flatten().min()?, strsim::damerau_levenshtein(&name, &candidate)))
    };
    let near = candidates.iter().map(AsRef::as_ref).filter_map(|of| Some((distance(of)?, of)));
    let (_, nearest) = near.min_by_key(|&(distance, _)| distance)?;
    Some(format!("; did you mean `{nearest}`?"))
}

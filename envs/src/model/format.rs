//! The formats of model files, and telling them apart.

use std::path::Path;

use super::Tokens;
use crate::factored;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    Pomdp,
    Pomdpx,
    Dpomdp,
    Rddl,
}

impl Format {
    pub const ALL: [Self; 4] = [Self::Pomdp, Self::Pomdpx, Self::Dpomdp, Self::Rddl];

    pub fn extension(self) -> &'static str {
        match self {
            Self::Pomdp => "pomdp",
            Self::Pomdpx => "pomdpx",
            Self::Dpomdp => "dpomdp",
            Self::Rddl => "rddl",
        }
    }

    /// The format that a file's name claims, before any `.gz`.
    pub fn of_name(path: &Path) -> Option<Self> {
        let path = if has_extension(path, "gz") { Path::new(path.file_stem()?) } else { path };
        Self::ALL.into_iter().find(|format| has_extension(path, format.extension()))
    }

    /// The format that `text` opens in. Where that is not plain, it is the one that was `named`.
    pub fn of_text(text: &str, named: Option<Self>) -> Option<Self> {
        if text.trim_start().starts_with('<') {
            return Some(Self::Pomdpx);
        }
        if factored::opens_as_rddl(text) {
            return Some(Self::Rddl);
        }
        let mut words = Tokens::new(text).map(|token| token.text);
        match [words.next(), words.next(), words.next()] {
            // The two formats share this form for a team of one.
            [Some("agents"), Some(":"), Some("1")] if named != Some(Self::Dpomdp) => {
                Some(Self::Pomdp)
            }
            [Some("agents"), Some(":"), _] => Some(Self::Dpomdp),
            [Some("discount" | "values" | "states" | "actions" | "observations"), Some(":"), _] => {
                let is_team = named == Some(Self::Dpomdp) && words.any(|word| word == "agents");
                Some(if is_team { Self::Dpomdp } else { Self::Pomdp })
            }
            _ => named,
        }
    }
}

pub(super) fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

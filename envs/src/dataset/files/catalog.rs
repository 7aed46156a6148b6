//! The named arrays of a file, and which of them have been read.

use std::{cell::RefCell, collections::BTreeSet};

use super::array::Array;
use crate::{Error, Result};

/// The most names in one message.
const MOST_NAMED: usize = 60;

type Open<'a> = Box<dyn Fn(&str) -> Result<Array<'a>> + 'a>;

pub(super) struct Catalog<'a> {
    names: BTreeSet<String>,
    open: Open<'a>,
    read: RefCell<BTreeSet<String>>,
    /// The most numbers that the file could hold.
    pub(super) capacity: u64,
}

impl<'a> Catalog<'a> {
    /// `open` is called only with one of `names`.
    pub(super) fn new(
        names: impl IntoIterator<Item = String>,
        capacity: u64,
        open: impl Fn(&str) -> Result<Array<'a>> + 'a,
    ) -> Self {
        let names = names.into_iter().collect();
        Self { names, open: Box::new(open), read: RefCell::default(), capacity }
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.names.contains(name)
    }

    /// The first of `synonyms` that the file has.
    pub(super) fn optional(&self, synonyms: &[&str]) -> Result<Option<Array<'a>>> {
        let Some(name) = synonyms.iter().find(|name| self.has(name)) else { return Ok(None) };
        let array = self.take(name)?;
        if array.layout.is_scalar {
            return Err(Error::input(format!("`{name}` is a single number, not an array")));
        }
        Ok(Some(array))
    }

    pub(super) fn required(&self, synonyms: &[&str]) -> Result<Array<'a>> {
        self.optional(synonyms)?.ok_or_else(|| self.missing(synonyms))
    }

    /// An array of one number, with or without dimensions.
    pub(super) fn single(&self, name: &str) -> Result<Array<'a>> {
        let array = if self.has(name) { self.take(name)? } else { Err(self.missing(&[name]))? };
        match (array.layout.rows, array.layout.width()) {
            (1, 1) => Ok(array),
            _ => Err(Error::input(format!("`{name}` must be a single number"))),
        }
    }

    fn take(&self, name: &str) -> Result<Array<'a>> {
        self.mark_read(name);
        (self.open)(name)
    }

    /// Keeps `name` out of the [`notice`](Self::notice).
    pub(super) fn mark_read(&self, name: &str) {
        self.read.borrow_mut().insert(name.into());
    }

    pub(super) fn missing(&self, synonyms: &[&str]) -> Error {
        let found = listed(&self.names).unwrap_or("no arrays".into());
        let others = match synonyms[1..].join("`, `") {
            none if none.is_empty() => none,
            others => format!(" (or `{others}`)"),
        };
        let name = synonyms[0];
        Error::input(format!("the array `{name}`{others} is missing; the file has {found}"))
    }

    /// Names the arrays that have not been read.
    pub(super) fn notice(&self) -> Option<String> {
        unread_notice(self.names.difference(&self.read.borrow()))
    }
}

pub(super) fn unread_notice<'a>(names: impl IntoIterator<Item = &'a String>) -> Option<String> {
    listed(names).map(|names| format!("these arrays are not read: {names}"))
}

/// The names come from a file, so any control characters in them are escaped.
fn listed<'a>(names: impl IntoIterator<Item = &'a String>) -> Option<String> {
    let mut names = names.into_iter();
    let quote = |name: &String| format!("`{}`", name.escape_debug().take(200).collect::<String>());
    let shown = names.by_ref().take(MOST_NAMED).map(quote).collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => Some(shown).filter(|shown| !shown.is_empty()),
        more => Some(format!("{shown} and {more} more")),
    }
}

//! What the reader of a model file guessed, or left out.

use std::fmt::Display;

/// A generated file may repeat one oddity a million times.
const MOST: usize = 20;
const MOST_ADDED: usize = 1000;

/// Sentences for the user. They are no part of a model, so any two lists are equal.
#[derive(Clone, Debug, Default)]
pub(crate) struct Notices {
    sentences: Vec<String>,
    /// How many were added, repeats included.
    added: usize,
}

impl Notices {
    pub fn add(&mut self, notice: impl Display) {
        if self.is_full() {
            return;
        }
        self.added += 1;
        let notice = notice.to_string();
        if self.sentences.len() == MOST || self.added == MOST_ADDED {
            self.sentences.push("there may be more notices than these".into());
            self.added = MOST_ADDED;
        } else if !self.sentences.contains(&notice) {
            self.sentences.push(notice);
        }
    }

    /// Whether [`add`](Self::add) would drop any further notice.
    pub fn is_full(&self) -> bool {
        self.added == MOST_ADDED
    }

    pub fn extend(&mut self, others: Self) {
        others.sentences.into_iter().for_each(|notice| self.add(notice));
    }

    /// Puts `place` in front of each.
    pub fn at(&mut self, place: impl Display) {
        self.sentences.iter_mut().for_each(|notice| *notice = format!("{place}: {notice}"));
    }

    pub fn all(&self) -> &[String] {
        &self.sentences
    }
}

impl PartialEq for Notices {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

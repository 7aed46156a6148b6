//! The labels of a model's states, actions or observations.

use std::borrow::Cow;

/// A finite set whose members have labels or only numbers.
///
/// Make one from a count, an array of `&str`, or by collecting strings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Names {
    count: usize,
    labels: Vec<String>,
}

impl Names {
    /// The number of members.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Every label in order, or none if the members have only numbers.
    pub fn labels(&self) -> &[String] {
        &self.labels
    }

    /// A member's label, or else its number.
    pub fn name(&self, index: usize) -> Cow<'_, str> {
        self.labels.get(index).map_or_else(|| index.to_string().into(), Cow::from)
    }
}

impl From<usize> for Names {
    fn from(count: usize) -> Self {
        Self { count, labels: Vec::new() }
    }
}

impl<const N: usize> From<[&str; N]> for Names {
    fn from(labels: [&str; N]) -> Self {
        labels.into_iter().collect()
    }
}

impl<S: Into<String>> FromIterator<S> for Names {
    fn from_iter<I: IntoIterator<Item = S>>(labels: I) -> Self {
        let labels: Vec<String> = labels.into_iter().map(Into::into).collect();
        Self { count: labels.len(), labels }
    }
}

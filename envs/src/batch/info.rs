//! The user's own metrics: the numbers and flags that a task reports when an episode ends.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

/// The most names that a batch keeps, so that a name for each level cannot fill the logs.
const MAX_NAMES: usize = 32;
const MAX_NAME_LENGTH: usize = 100;
/// The most entries whose type is remembered, and the most notices.
const MAX_WATCHED: usize = 256;

/// One entry of a task's report.
#[derive(Clone, Copy)]
pub(crate) enum InfoValue {
    Number(f64),
    Flag(bool),
    /// Text, an array or anything else without a mean.
    Other,
}

impl InfoValue {
    fn kind(self) -> &'static str {
        match self {
            Self::Number(_) => "a number",
            Self::Flag(_) => "a flag",
            Self::Other => "something else",
        }
    }
}

pub(crate) type RawInfo = Vec<(String, InfoValue)>;

/// The names that are kept. They are saved, so that a resumed run keeps the same ones.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct InfoNames(BTreeSet<String>);

/// Keeps the entries that can be averaged, and says once what is wrong with the others.
#[derive(Default)]
pub(super) struct InfoCheck {
    /// The first type of each entry.
    kinds: BTreeMap<String, &'static str>,
    /// The names of the last episode, if there was one.
    last: Option<BTreeSet<String>>,
    told: BTreeSet<String>,
}

impl InfoCheck {
    pub(super) fn read(
        &mut self,
        raw: RawInfo,
        InfoNames(names): &mut InfoNames,
        notices: &mut Vec<String>,
    ) -> BTreeMap<String, f64> {
        let Self { kinds, last, told } = self;
        let mut say = |notice: String| {
            if told.len() < MAX_WATCHED && told.insert(notice.clone()) {
                notices.push(notice);
            }
        };
        let mut kept = BTreeMap::new();
        for (name, value) in &raw {
            if kinds.len() < MAX_WATCHED && !kinds.contains_key(name) {
                kinds.insert(name.clone(), value.kind());
            }
            if let Some(&first) = kinds.get(name).filter(|&&first| first != value.kind()) {
                say(format!(
                    "info[{name:?}] changed its type from {first} to {}; its mean is of the numbers \
                     and flags, with a flag as 0 or 1",
                    value.kind()
                ));
            }
            let number = match *value {
                InfoValue::Number(number) => number,
                InfoValue::Flag(flag) => f64::from(flag),
                InfoValue::Other => continue,
            };
            // TensorBoard holds 32 bits, and sums of such numbers stay finite.
            if !(number as f32).is_finite() {
                say(format!("info[{name:?}] is not finite in some episodes, which its mean omits"));
            } else if !(1..=MAX_NAME_LENGTH).contains(&name.chars().count()) {
                say(format!(
                    "a name in info is left out unless it has 1 to {MAX_NAME_LENGTH} letters"
                ));
            } else if names.contains(name) || names.len() < MAX_NAMES && names.insert(name.clone())
            {
                kept.insert(name.clone(), number);
            } else {
                say(format!("info has more than {MAX_NAMES} metrics; only the first are kept"));
            }
        }
        let present: BTreeSet<_> = raw.into_iter().map(|(name, _)| name).collect();
        let differing = last.iter().flat_map(|last| last.symmetric_difference(&present));
        for name in differing.filter(|&name| names.contains(name)) {
            say(format!("info[{name:?}] is missing from some episodes, which its mean omits"));
        }
        *last = Some(present);
        kept
    }
}

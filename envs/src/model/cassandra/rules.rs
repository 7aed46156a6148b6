//! The lines of a file as rules with wildcards, of which the later overrides the earlier.
//!
//! Rules are resolved only for the rows and outcomes that the model has, so a wildcard costs no
//! memory.

use std::collections::BTreeMap;

use crate::model::Row;

/// The wildcard `*`.
pub const ANY: usize = usize::MAX;

/// Values under keys that may hold wildcards.
struct Patterns<const N: usize, T> {
    /// Files and look-ups both go in order of key, so a tree stays in the cache where a hash would not.
    values: BTreeMap<[usize; N], T>,
    /// Each arrangement of wildcards in use; `true` is a wildcard.
    shapes: Vec<[bool; N]>,
}

impl<const N: usize, T> Default for Patterns<N, T> {
    fn default() -> Self {
        Self { values: BTreeMap::new(), shapes: Vec::new() }
    }
}

impl<const N: usize, T: Default> Patterns<N, T> {
    fn entry(&mut self, key: [usize; N]) -> &mut T {
        let shape = key.map(|index| index == ANY);
        if !self.shapes.contains(&shape) {
            self.shapes.push(shape);
        }
        self.values.entry(key).or_default()
    }

    fn matching(&self, key: [usize; N]) -> impl Iterator<Item = &T> {
        self.shapes.iter().filter_map(move |shape| {
            self.values.get(&std::array::from_fn(|at| if shape[at] { ANY } else { key[at] }))
        })
    }

    fn depends_on(&self, position: usize) -> bool {
        self.shapes.iter().any(|shape| !shape[position])
    }
}

/// What a line says about a whole row of probabilities.
#[derive(Clone)]
pub enum Whole {
    Listed(Vec<(usize, f64)>),
    Constant(f64),
    Identity,
    Start,
}

/// When a rule was given: its rank among the rules, then its line.
type Order = (usize, usize);

#[derive(Default)]
struct Edits {
    whole: Option<(Order, Whole)>,
    cells: Vec<(Order, usize, f64)>,
}

/// Rules for rows of probabilities, keyed by action, previous state (for `OO`) and state.
#[derive(Default)]
pub struct RowRules {
    edits: Patterns<3, Edits>,
    count: usize,
}

/// What [`Whole`] needs to become numbers.
pub struct RowContext<'a> {
    pub width: usize,
    pub start: &'a [(usize, f64)],
}

impl RowRules {
    pub fn set_row(&mut self, key: [usize; 3], whole: Whole, line: usize) {
        self.count += 1;
        *self.edits.entry(key) = Edits { whole: Some(((self.count, line), whole)), cells: vec![] };
    }

    pub fn set_cell(&mut self, key: [usize; 3], column: usize, value: f64, line: usize) {
        if column == ANY {
            return self.set_row(key, Whole::Constant(value), line);
        }
        self.count += 1;
        self.edits.entry(key).cells.push(((self.count, line), column, value));
    }

    pub fn depends_on_previous_state(&self) -> bool {
        self.edits.depends_on(1)
    }

    fn last_whole(&self, key: [usize; 3]) -> Option<&(Order, Whole)> {
        let wholes = self.edits.matching(key).filter_map(|edits| edits.whole.as_ref());
        wholes.max_by_key(|(order, _)| order)
    }

    /// How many entries the row has before single cells are changed.
    pub fn size(&self, key: [usize; 3], context: &RowContext) -> usize {
        self.last_whole(key).map_or(0, |(_, whole)| match whole {
            Whole::Listed(entries) => entries.len(),
            Whole::Constant(value) => usize::from(*value != 0.0) * context.width,
            Whole::Identity => 1,
            Whole::Start => context.start.len(),
        })
    }

    pub fn resolve(&self, key: [usize; 3], context: &RowContext, row: &mut Row) {
        let whole = self.last_whole(key);
        let since = whole.map(|(order, _)| *order);
        let mut cells: Vec<_> = self.edits.matching(key).flat_map(|edits| &edits.cells).collect();
        cells.retain(|cell| Some(cell.0) > since);
        cells.sort_by_key(|cell| cell.0);
        row.line = cells.last().map(|cell| cell.0).or(since).map(|(_, line)| line);

        let mut latest = BTreeMap::new();
        latest.extend(cells.iter().map(|cell| (cell.1, cell.2)));
        let mut keep = |(column, value): (usize, f64)| {
            if !latest.contains_key(&column) {
                row.add(column, value);
            }
        };
        match whole.map(|(_, whole)| whole) {
            Some(Whole::Listed(entries)) => entries.iter().copied().for_each(keep),
            Some(Whole::Start) => context.start.iter().copied().for_each(keep),
            Some(Whole::Identity) => keep((key[2], 1.0)),
            Some(&Whole::Constant(value)) if value != 0.0 => {
                (0..context.width).for_each(|column| keep((column, value)));
            }
            Some(Whole::Constant(_)) | None => {}
        }
        latest.into_iter().for_each(|(column, value)| row.add(column, value));
    }
}

/// Rewards keyed by action, state, next state and observation.
#[derive(Default)]
pub struct RewardRules {
    ranked: Patterns<4, (usize, f64)>,
    count: usize,
}

impl RewardRules {
    pub fn set(&mut self, key: [usize; 4], value: f64) {
        self.count += 1;
        *self.ranked.entry(key) = (self.count, value);
    }

    pub fn get(&self, key: [usize; 4]) -> f64 {
        self.ranked.matching(key).max_by_key(|(rank, _)| rank).map_or(0.0, |(_, value)| *value)
    }

    pub fn depends_on_next_state(&self) -> bool {
        self.ranked.depends_on(2)
    }

    pub fn depends_on_observation(&self) -> bool {
        self.ranked.depends_on(3)
    }
}

//! How a column's values move from row to row.

use std::collections::HashSet;

use super::groups::Groups;

/// From this many steps on, a pattern is no longer put down to chance.
const MANY: usize = 9;

/// The changes of a column within its sequences. Labels are numbered for this.
pub(super) struct Trend {
    /// In rising order of size.
    gaps: Vec<f64>,
    pub rises: usize,
    pub falls: usize,
}

impl Trend {
    pub fn new(values: &[f64], sequences: &[Vec<usize>]) -> Self {
        Self::of(sequences.iter().map(|rows| present(values, rows)))
    }

    /// The trend that the column would have if each sequence were sorted by it.
    pub fn sorted(values: &[f64], sequences: &[Vec<usize>]) -> Self {
        Self::of(sequences.iter().map(|rows| {
            let mut values = present(values, rows);
            values.sort_unstable_by(f64::total_cmp);
            values
        }))
    }

    fn of(sequences: impl Iterator<Item = Vec<f64>>) -> Self {
        let mut gaps = Vec::new();
        sequences.for_each(|values| gaps.extend(values.windows(2).map(|pair| pair[1] - pair[0])));
        gaps.sort_unstable_by(f64::total_cmp);
        let count = |sign: f64| gaps.iter().filter(|&&gap| gap * sign > 0.0).count();
        Self { rises: count(1.0), falls: count(-1.0), gaps }
    }

    pub fn steps(&self) -> usize {
        self.gaps.len()
    }

    pub fn moves(&self) -> usize {
        self.rises + self.falls
    }

    pub fn is_long(&self) -> bool {
        self.steps() >= MANY
    }

    /// Whether it moves, and only one way.
    pub fn is_monotone(&self) -> bool {
        (self.rises == 0) != (self.falls == 0)
    }

    pub fn is_strict(&self) -> bool {
        self.is_monotone() && self.moves() == self.steps()
    }

    /// Whether four in five of its moves go one way, as those of a clock that starts again do.
    pub fn advances(&self) -> bool {
        self.is_monotone()
            || self.moves() >= MANY && 5 * self.rises.max(self.falls) >= 4 * self.moves()
    }

    /// Whether it moves by equal steps, allowing in a long series for rounding and skipped rows.
    pub fn counts(&self) -> bool {
        let Some(&usual) = self.gaps.get(self.steps() / 2).filter(|&&gap| gap != 0.0) else {
            return false;
        };
        let within = |share: f64| {
            self.gaps.iter().filter(|&&gap| (gap - usual).abs() <= share * usual.abs()).count()
        };
        let equal = within(1e-4);
        self.steps() >= 4 && equal == self.steps()
            || self.is_long() && (4 * equal >= 3 * self.steps() || within(0.13) == self.steps())
    }
}

fn present(values: &[f64], rows: &[usize]) -> Vec<f64> {
    rows.iter().map(|&row| values[row]).filter(|value| !value.is_nan()).collect()
}

pub(super) fn distinct(values: &[f64]) -> usize {
    let present = values.iter().filter(|value| !value.is_nan());
    present.map(|value| (value + 0.0).to_bits()).collect::<HashSet<_>>().len()
}

/// The least and the greatest value.
pub(super) fn range(values: &[f64]) -> (f64, f64) {
    let widen = |(least, most): (f64, f64), &value: &f64| (least.min(value), most.max(value));
    values.iter().fold((f64::INFINITY, f64::NEG_INFINITY), widen)
}

/// Whether each value of a sequence has one run of several rows, as the ids of stacked series do.
pub(super) fn comes_in_blocks(values: &[f64], groups: &Groups, trend: &Trend) -> bool {
    let runs = trend.moves() + groups.rows.len();
    let kinds = || groups.rows.iter().map(|rows| distinct(&present(values, rows))).sum::<usize>();
    trend.is_long() && trend.moves() > 0 && 3 * runs <= trend.steps() + 1 && kinds() == runs
}

/// Whether the values take turns, as the ids of interleaved series and the hours of a day do.
pub(super) fn takes_turns(values: &[f64], groups: &Groups, trend: &Trend) -> bool {
    let period = distinct(values);
    let repeats = |rows: &Vec<usize>| {
        rows.iter().zip(rows.iter().skip(period)).all(|(&a, &b)| values[a] == values[b])
    };
    let checked: usize = groups.rows.iter().map(|rows| rows.len().saturating_sub(period)).sum();
    trend.moves() == trend.steps() && checked >= MANY && groups.rows.iter().all(repeats)
}

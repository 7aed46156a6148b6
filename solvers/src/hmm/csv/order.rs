//! Putting the rows of each sequence in the order of time.

use std::{cmp::Ordering, fmt};

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{
    SeriesOptions,
    groups::Groups,
    role::{Clock, Scale},
    trend::range,
};
use crate::table::{DateReading, Table, Unit, quoted};

const HOUR: f64 = 3600.0;
/// More clocks than this are not weighed against each other.
const MOST_CLOCKS: usize = 8;

/// How the steps of a sequence follow from the rows of its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RowOrder {
    /// From the first row to the last.
    File,
    /// From the last row to the first.
    Reversed,
    /// By the time in each row.
    Sorted,
}

/// The order in which a [`Series`](super::Series) took its rows, and why.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Timeline {
    /// The order.
    pub order: RowOrder,
    /// The columns that tell the time, if the order is theirs.
    pub by: Vec<String>,
}

impl fmt::Display for Timeline {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let by = self.by.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
        match (self.order, by.is_empty()) {
            (RowOrder::File, true) => write!(f, "as in the file"),
            (RowOrder::File, false) => write!(f, "as in the file, oldest first by {by}"),
            (RowOrder::Reversed, true) => write!(f, "from the last to the first"),
            (RowOrder::Reversed, false) => write!(f, "from the last to the first, by {by}"),
            (RowOrder::Sorted, _) => write!(f, "sorted by {by}"),
        }
    }
}

/// One column of a [`Key`].
#[derive(Clone, Copy)]
struct Part<'a> {
    clock: &'a Clock,
    reading: &'a DateReading,
    /// A step back of this size is the clock going round.
    round: f64,
}

impl<'a> Part<'a> {
    fn new(clock: &'a Clock, reading: &'a DateReading, goes_round: bool) -> Self {
        let (least, most) = range(&reading.seconds);
        Self {
            clock,
            reading,
            round: if goes_round { 0.7 * (most - least) } else { f64::INFINITY },
        }
    }

    /// Whether time may go on between two rows although the clock goes back.
    fn may_go_back(&self, a: usize, b: usize) -> bool {
        let [a, b] = [a, b].map(|row| self.reading.seconds[row]);
        let at_night = |moment: f64| (1.0..4.0).contains(&(moment / HOUR).rem_euclid(24.0));
        let ends_summer_time = self.clock.scale == Scale::Dates
            && (HOUR / 2.0..HOUR).contains(&(a - b).abs())
            && at_night(a)
            && at_night(b);
        (a - b).abs() >= self.round || ends_summer_time
    }
}

/// The time of a row, from one column or from several such as a year and a month.
struct Key<'a>(Vec<Part<'a>>);

/// The rows as a key would have them.
struct Arrangement<'a> {
    key: Key<'a>,
    order: RowOrder,
    rows: Vec<Vec<usize>>,
    /// A row at which the clock goes back while time goes on.
    turn: Option<usize>,
}

impl<'a> Key<'a> {
    /// `lead`, with those finer clocks that it needs to tell rows apart.
    fn new(lead: &'a Clock, reading: &'a DateReading, all: &[&'a Clock], groups: &Groups) -> Self {
        let mut key =
            Self(vec![Part::new(lead, reading, reading.unit != Unit::Year && lead.cyclic)]);
        let mut finer = all.to_vec();
        finer.retain(|of| of.column != lead.column && of.unit() > reading.unit);
        // Weeks straddle months and years, and start on different days.
        let has_months = finer.iter().any(|of| of.unit() == Unit::Month);
        finer.retain(|of| of.unit() != Unit::Weekday && !(has_months && of.unit() == Unit::Week));
        finer.sort_by_key(|of| of.unit());
        finer.dedup_by_key(|of| of.unit());
        let mut ties = key.ties(groups).len();
        for clock in finer {
            // A financial year goes round in the middle.
            let goes_round = clock.cyclic && clock.unit() < Unit::Day;
            key.0.push(Part::new(clock, &clock.readings[0], goes_round));
            match key.ties(groups).len() {
                fewer if fewer < ties => ties = fewer,
                _ => drop(key.0.pop()),
            }
        }
        key
    }

    fn columns(&self) -> Vec<usize> {
        self.0.iter().map(|part| part.clock.column).collect()
    }

    /// The first part in which a row has no value.
    fn gap(&self, row: usize) -> Option<&Part<'a>> {
        self.0.iter().find(|part| part.reading.seconds[row].is_nan())
    }

    /// The first part in which two rows differ, and how.
    fn difference(&self, a: usize, b: usize) -> Option<(&Part<'a>, Ordering)> {
        self.0.iter().find_map(|part| {
            let (a, b) = (part.reading.seconds[a], part.reading.seconds[b]);
            a.partial_cmp(&b).filter(|ordering| ordering.is_ne()).map(|ordering| (part, ordering))
        })
    }

    fn compare(&self, a: usize, b: usize) -> Ordering {
        self.difference(a, b).map_or(Ordering::Equal, |(_, ordering)| ordering)
    }

    fn timed(&self, rows: &[usize]) -> Vec<usize> {
        rows.iter().copied().filter(|&row| self.gap(row).is_none()).collect()
    }

    fn sorted(&self, rows: &[usize]) -> Vec<usize> {
        let mut rows = self.timed(rows);
        rows.sort_by(|&a, &b| self.compare(a, b));
        rows
    }

    /// Pairs of rows of one sequence that have the same time.
    fn ties(&self, groups: &Groups) -> Vec<(usize, usize)> {
        let mut ties = Vec::new();
        for rows in groups.rows.iter().map(|rows| self.sorted(rows)) {
            let pairs = rows.windows(2).map(|pair| (pair[0], pair[1]));
            ties.extend(pairs.filter(|&(a, b)| self.compare(a, b).is_eq()));
        }
        ties
    }

    /// The rows whose time is before that of the last, each with whether the clock explains it.
    fn setbacks(&self, rows: &[usize]) -> Vec<(usize, bool)> {
        let setback = |pair: &[usize]| {
            let (part, ordering) = self.difference(pair[0], pair[1])?;
            ordering.is_gt().then(|| (pair[1], part.may_go_back(pair[0], pair[1])))
        };
        self.timed(rows).windows(2).filter_map(setback).collect()
    }

    /// Keeps, reverses or sorts each sequence. Unless the key is `given`, it sorts only if that
    /// is sure to be right.
    fn arrange(self, table: &Table, groups: &Groups, given: bool) -> Result<Arrangement<'a>> {
        let count = |way| groups.steps().filter(|&(a, b)| self.compare(a, b) == way).count();
        let mut ways = [RowOrder::File, RowOrder::Reversed];
        if count(Ordering::Greater) > count(Ordering::Less) + usize::from(self.0[0].clock.cyclic) {
            ways.reverse();
        }
        let (mut arranged, mut orders, mut turn) = (Vec::new(), Vec::new(), None);
        let (mut setback, mut is_sure) = (None, given);
        for rows in &groups.rows {
            let mut attempt = |order| {
                let mut rows = rows.clone();
                if order == RowOrder::Reversed {
                    rows.reverse();
                }
                let setbacks = self.setbacks(&rows);
                if let Some(&(row, _)) =
                    setbacks.iter().find(|&&(_, explained)| given || !explained)
                {
                    setback = setback.or(Some(row));
                    return None;
                }
                turn = turn.or(setbacks.first().map(|&(row, _)| row));
                Some((order, rows))
            };
            let (order, rows) = match ways.into_iter().find_map(&mut attempt) {
                Some(found) => found,
                None => {
                    if !is_sure {
                        self.require_sortable(table, groups, setback.unwrap_or(rows[0]))?;
                        is_sure = true;
                    }
                    if let Some((row, part)) = rows.iter().find_map(|&r| Some((r, self.gap(r)?))) {
                        let cause = "the rows need sorting, but this one has no time";
                        return Err(table.error(row, part.clock.column, cause));
                    }
                    (RowOrder::Sorted, self.sorted(rows))
                }
            };
            orders.push(order);
            arranged.push(rows);
        }
        let is_uniform = orders.iter().all(|&order| order == orders[0]);
        let order = if is_uniform { orders[0] } else { RowOrder::Sorted };
        Ok(Arrangement { key: self, order, rows: arranged, turn })
    }

    fn require_sortable(&self, table: &Table, groups: &Groups, row: usize) -> Result<()> {
        let Part { clock, reading, .. } = self.0[0];
        // `2020.10` may come after `2020.9`.
        let is_plain = reading.seconds.iter().all(|value| value.is_nan() || value.fract() == 0.0);
        let is_time = clock.scale == Scale::Dates || clock.scale == Scale::Numbers && is_plain;
        if is_time && !clock.cyclic && self.ties(groups).is_empty() {
            return Ok(());
        }
        let [sequence, time, order] = ["sequence", "time", "row_order"].map(|o| table.option(o));
        let cell = quoted(table.text(row, clock.column).unwrap_or_default());
        let cause = format!(
            "{cell} is out of order; set {sequence} if a new sequence starts here, {time} to sort \
             the rows, or {order} to file"
        );
        Err(table.error(row, clock.column, cause))
    }
}

/// The arrangement that the clocks agree on. One that needs no sorting is the likelier.
fn settle<'a>(
    keys: Vec<Key<'a>>,
    table: &Table,
    groups: &Groups,
    given: bool,
) -> Result<Option<Arrangement<'a>>> {
    let (mut found, mut fault) = (Vec::new(), None);
    for key in keys {
        match key.arrange(table, groups, given) {
            Ok(arrangement) => found.push(arrangement),
            Err(error) => fault = fault.or(Some(error)),
        }
    }
    if found.iter().any(|of| of.order != RowOrder::Sorted) {
        found.retain(|of| of.order != RowOrder::Sorted);
    }
    let mut found = found.into_iter();
    let Some(first) = found.next() else { return fault.map_or(Ok(None), Err) };
    let Some(other) = found.find(|other| other.rows != first.rows) else { return Ok(Some(first)) };
    let [a, b] = [&first, &other].map(|of| of.key.0[0]);
    let cause = if a.clock.column == b.clock.column {
        format!(
            "{} could be `{}` or `{}`, which order the rows differently; set {} to true or false, \
             or {}",
            table.list(&[a.clock.column]),
            a.reading.layout,
            b.reading.layout,
            table.option("day_first"),
            table.option("row_order")
        )
    } else {
        let names = table.list(&[a.clock.column, b.clock.column]);
        format!("{names} order the rows differently; set {} to one", table.option("time"))
    };
    Err(Error::input(cause).at(table.file()))
}

/// The keys that could tell the time: the finest of those that do not go round, if there are any.
fn candidates<'a>(clocks: &'a [Clock], groups: &Groups) -> Vec<Key<'a>> {
    let mut all: Vec<&Clock> = clocks.iter().filter(|of| of.scale != Scale::Index).collect();
    if all.is_empty() {
        all = clocks.iter().collect();
    }
    all.truncate(MOST_CLOCKS);
    let coarsest = all.iter().map(|of| of.unit()).min();
    let mut keys = Vec::new();
    for &lead in all.iter().filter(|of| !of.cyclic || Some(of.unit()) == coarsest) {
        keys.extend(lead.readings.iter().map(|reading| Key::new(lead, reading, &all, groups)));
    }
    let moments = |key: &Key| {
        let timed: usize = groups.rows.iter().map(|rows| key.timed(rows).len()).sum();
        timed - key.ties(groups).len()
    };
    let moments: Vec<usize> = keys.iter().map(moments).collect();
    let most = moments.iter().copied().max().unwrap_or(0);
    keys.into_iter().zip(moments).filter(|(_, own)| 2 * own > most).map(|(key, _)| key).collect()
}

/// Puts the rows of `groups` in order. `clocks` are the given ones, if `options` has any.
pub(super) fn arrange(
    table: &Table,
    options: &SeriesOptions,
    clocks: &[Clock],
    groups: &mut Groups,
    notes: &mut Vec<String>,
) -> Result<Timeline> {
    let (given, flag) = (!options.time.is_empty(), table.option("row_order"));
    let plain = |order| Ok(Timeline { order, by: Vec::new() });
    match options.row_order {
        Some(RowOrder::File | RowOrder::Reversed) if given => {
            return Err(Error::input(format!("set {} or {flag}, not both", table.option("time"))));
        }
        Some(RowOrder::Sorted) if !given => {
            return Err(Error::input(format!("to sort the rows, set {}", table.option("time"))));
        }
        Some(RowOrder::File) => return plain(RowOrder::File),
        Some(RowOrder::Reversed) => {
            groups.rows.iter_mut().for_each(|rows| rows.reverse());
            return plain(RowOrder::Reversed);
        }
        _ => {}
    }
    let keys = match clocks.split_first().filter(|_| given) {
        Some((lead, rest)) => {
            let rest = rest.iter().map(|clock| Part::new(clock, &clock.readings[0], false));
            let key = |reading| {
                Key([Part::new(lead, reading, false)].into_iter().chain(rest.clone()).collect())
            };
            lead.readings.iter().map(key).collect()
        }
        None => candidates(clocks, groups),
    };
    // Times of day alone cannot show the order of rows that lie hours apart.
    let within_days = |key: &Key| key.0[0].clock.cyclic && key.0[0].reading.unit > Unit::Day;
    let weak = keys.first().filter(|_| !given && keys.iter().all(within_days)).map(Key::columns);
    let found = match (settle(keys, table, groups, given), weak) {
        (Err(_), Some(columns)) => {
            notes.push(format!(
                "{} goes back and forth, so the rows are taken as in the file; to sort them, set {}",
                table.list(&columns),
                table.option("time")
            ));
            None
        }
        (found, _) => found?,
    };
    let Some(found) = found else { return plain(RowOrder::File) };
    let (columns, lead) = (found.key.columns(), found.key.0[0]);
    let (by, sequence) = (table.list(&columns), table.option("sequence"));
    let read = match lead.clock.readings.len() {
        1 => String::new(),
        _ => format!(" (read as {})", lead.reading.layout),
    };
    let done = match found.order {
        RowOrder::File => None,
        RowOrder::Reversed => Some("run newest first, so they are taken from last to first"),
        RowOrder::Sorted => Some("are out of order, so they are sorted"),
    };
    if let Some(done) = done.filter(|_| !given || !read.is_empty()) {
        notes.push(format!(
            "by {by}{read} the rows {done}; to keep their order, set {flag} to file"
        ));
    }
    if let Some(line) = found.turn.map(|row| table.line(row)) {
        notes.push(format!(
            "{by} goes back at line {line}, and time is taken to go on; if a new sequence starts \
             there, set {sequence}"
        ));
    } else if let Some(&(a, b)) = found.key.ties(groups).first() {
        let (a, b) = (table.line(a), table.line(b));
        notes.push(format!(
            "lines {a} and {b} have the same {by}, and are taken as two steps; for several \
             sequences, set {sequence}"
        ));
    }
    groups.rows = found.rows;
    let by = columns.iter().map(|&column| table.names()[column].clone()).collect();
    Ok(Timeline { order: found.order, by })
}

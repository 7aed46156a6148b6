//! The names of the columns, from a header of one row or several.

use std::{collections::HashSet, ops::Range};

use super::{
    date::resembles_date,
    is_missing, is_number,
    layout::unnamed,
    records::{Records, SAMPLE},
    writer::unescape,
};

const MOST_ROWS: usize = 4;

fn is_unit(cell: &str) -> bool {
    const UNITS: &str = "s ms sec min h m mm cm km g mg kg V mV mA W kW kWh Hz Pa hPa kPa ppm dB %";
    cell.starts_with(['(', '[', '°'])
        || UNITS.split(' ').any(|unit| cell.split('/').next() == Some(unit))
}

/// The record after the header that starts at `top`. Further rows of words belong to the header if
/// they cannot be mistyped data: groups above the names, units below them, or pandas' levels.
pub(super) fn end(records: &Records, top: usize, width: usize) -> usize {
    let sampled = records.len().min(top + SAMPLE);
    let later = (top + sampled).div_ceil(2)..sampled;
    let holds = |column: usize, is: fn(&str) -> bool| {
        2 * later.clone().filter(|&record| is(records.cell(record, column))).count() > later.len()
    };
    let is_wordy = |record| !records.cells(record).any(|c| is_number(c) || resembles_date(c));
    if top + 2 >= records.len() || !is_wordy(top + 1) {
        return top + 1;
    }
    let numeric: Vec<usize> = (0..width).filter(|&column| holds(column, is_number)).collect();
    let has_names = |&record: &usize| {
        let words = numeric.iter().filter(|&&column| !is_missing(records.cell(record, column)));
        is_wordy(record) && 2 * words.count() > numeric.len()
    };
    let below = top + 1..(top + MOST_ROWS).min(records.len() - 1);
    let mut end = top + 1 + below.take_while(has_names).count();
    // pandas ends several levels with a row that names its index.
    if end > top + 1 && end + 1 < records.len() && records.filled(end) == 1 && is_wordy(end) {
        end += 1;
    }
    let marks_a_header = |cell: &str| cell.is_empty() || is_unit(cell);
    let marked =
        (top..end).any(|r| (0..width).any(|column| marks_a_header(records.cell(r, column))));
    if marked || (0..width).any(|column| holds(column, resembles_date)) { end } else { top + 1 }
}

/// The names in the row that tells most columns apart. The other rows complete a name that is
/// missing or occurs twice.
pub(super) fn names(records: &Records, rows: Range<usize>, width: usize) -> Vec<String> {
    // numpy writes its header as a comment.
    let cell = |row, column| unescape(records.cell(row, column)).trim_start_matches("# ");
    let distinct = |row| {
        let names = (0..width).map(|column| cell(row, column)).filter(|name| !name.is_empty());
        names.collect::<HashSet<_>>().len()
    };
    let Some(main) = rows.clone().rev().max_by_key(|&row| distinct(row)) else {
        return (0..width).map(unnamed).collect();
    };
    let mut seen = HashSet::new();
    let repeated: HashSet<&str> =
        (0..width).map(|column| cell(main, column)).filter(|name| !seen.insert(*name)).collect();
    let last = rows.end - 1;
    let name = |column| match cell(main, column) {
        _ if column == 0 && last > main && width > 1 && records.filled(last) == 1 => {
            cell(last, 0).into()
        }
        name if !name.is_empty() && !repeated.contains(name) => name.into(),
        _ => {
            let parts = rows.clone().map(|row| cell(row, column)).filter(|part| !part.is_empty());
            let name = parts.collect::<Vec<_>>().join(" ");
            if name.is_empty() { unnamed(column) } else { name }
        }
    };
    (0..width).map(name).collect()
}

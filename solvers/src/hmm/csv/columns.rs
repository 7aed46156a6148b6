//! Which columns of a table are observations, and of what kind, when the user does not say.

use std::collections::BTreeSet;

use halflight_envs::{Error, Result};

use super::{EmissionKind, Groups, SeriesOptions};
use crate::table::{Table, is_number, quoted};

/// The last word of the name of a column that orders the rows.
const CLOCKS: [&str; 14] = [
    "t",
    "time",
    "timestamp",
    "date",
    "datetime",
    "step",
    "index",
    "row",
    "frame",
    "day",
    "week",
    "month",
    "year",
    "id",
];
/// The last word of the name of a column that tells sequences apart.
const IDS: [&str; 9] =
    ["id", "seq", "sequence", "series", "episode", "trial", "run", "subject", "session"];

fn ends_in(name: &str, words: &[&str]) -> bool {
    let unitless = name.split(['(', '[']).next().unwrap_or_default().trim();
    let last = unitless.rsplit([' ', '_', '-', '.']).next().unwrap_or_default();
    words.iter().any(|word| last.eq_ignore_ascii_case(word))
}

pub(super) fn names_an_id(name: &str) -> bool {
    ends_in(name, &IDS)
}

/// The observed columns.
pub(super) fn choose(
    table: &Table,
    options: &SeriesOptions,
    groups: &Groups,
    notes: &mut Vec<String>,
) -> Result<Vec<usize>> {
    if !options.columns.is_empty() {
        let mut chosen = Vec::new();
        for name in &options.columns {
            let column = table.column(name)?;
            if chosen.contains(&column) || groups.column == Some(column) {
                return Err(Error::input(format!("the column `{name}` is chosen twice")));
            }
            chosen.push(column);
        }
        return Ok(chosen);
    }
    let all: Vec<usize> = (0..table.names().len()).filter(|&c| groups.column != Some(c)).collect();
    let mut chosen = Vec::new();
    for &column in &all {
        let (dates, others): (Vec<_>, Vec<_>) =
            table.cells(column).partition(|cell| is_date(cell.1));
        if let Some(&(row, cell)) = others.first().filter(|_| dates.len() > others.len()) {
            let cause =
                format!("{} is not a date, unlike the rest; is this row data?", quoted(cell));
            return Err(table.error(row, column, cause));
        }
        match reason_to_skip(table, column, groups).filter(|_| all.len() > 1) {
            Some(reason) => {
                notes.push(format!("`{}` {reason}; it is left out", table.names()[column]))
            }
            None => chosen.push(column),
        }
    }
    if chosen.is_empty() {
        let cause = "no column looks like observations; set `columns`";
        return Err(Error::input(cause).at(table.file()));
    }
    let is_text =
        |column| options.emission.is_none() && kind(table, column) == EmissionKind::Categorical;
    let has_numbers = chosen.iter().any(|&column| !is_text(column));
    for &column in chosen.iter().filter(|_| chosen.len() > 1) {
        let Some((row, cell)) = table.cells(column).next() else { continue };
        let doubt = if names_an_id(&table.names()[column]) {
            "could be a sequence id or an observation"
        } else if has_numbers && is_text(column) {
            "is not a number, and could be a sequence id or a label"
        } else {
            continue;
        };
        let cause = format!("{} {doubt}; set `sequence` or `columns`", quoted(cell));
        return Err(table.error(row, column, cause));
    }
    Ok(chosen)
}

fn reason_to_skip(table: &Table, column: usize, groups: &Groups) -> Option<&'static str> {
    if table.cells(column).next().is_none() {
        return Some("is empty");
    }
    if table.cells(column).all(|(_, cell)| is_date(cell)) {
        return Some("holds dates or times, by which rows are not sorted");
    }
    let (_, first_cell) = table.cells(column).next()?;
    if !is_number(first_cell) && table.cells(column).all(|(_, cell)| cell == first_cell) {
        return Some("holds one label throughout");
    }
    let numbers = table.numbers(column).ok()?;
    let steps = groups.rows.iter().flat_map(|rows| rows.windows(2));
    let gaps = || steps.clone().map(|pair| numbers[pair[1]] - numbers[pair[0]]);
    let first = gaps().next()?;
    let even = gaps().count() >= 4 && gaps().all(|gap| (gap - first).abs() <= 1e-6 * first);
    let named = ends_in(&table.names()[column], &CLOCKS);
    (gaps().all(|gap| gap > 0.0) && (even || named)).then_some("counts the rows")
}

/// Whether a cell is like `2024-03-01`, `1/3/24`, `12:30` or `1 Mar 2024`.
fn is_date(cell: &str) -> bool {
    const MONTHS: [&str; 12] =
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    if is_number(cell) {
        return false;
    }
    let runs = cell.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty()).count();
    let leading_digit = cell.starts_with(|c: char| c.is_ascii_digit());
    let numeric = leading_digit && (runs >= 3 || runs == 2 && cell.contains([':', '-', '/']));
    let worded = || MONTHS.iter().any(|month| cell.to_lowercase().contains(month));
    numeric || runs > 0 && worded()
}

/// Categorical if no cell is a number or tries to be one, as `12%` and `$5` do. Any other column
/// is Gaussian, so that its first bad cell gets an error.
pub(super) fn kind(table: &Table, column: usize) -> EmissionKind {
    let is_label = |cell: &str| {
        let first = cell.chars().find(|c| c.is_alphanumeric());
        !first.is_some_and(|c| c.is_ascii_digit())
    };
    match table.cells(column).all(|(_, cell)| is_label(cell)) {
        true => EmissionKind::Categorical,
        false => EmissionKind::Gaussian,
    }
}

/// The distinct labels: numbers by value, then text in alphabetical order.
pub(super) fn labels(table: &Table, column: usize) -> Vec<String> {
    let distinct: BTreeSet<&str> = table.cells(column).map(|(_, cell)| cell).collect();
    let mut labels: Vec<String> = distinct.into_iter().map(String::from).collect();
    let value = |label: &str| label.parse().unwrap_or(f64::INFINITY);
    labels.sort_by(|a, b| value(a).total_cmp(&value(b)));
    labels
}

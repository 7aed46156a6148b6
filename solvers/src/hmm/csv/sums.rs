//! Columns that a spreadsheet adds up from the others.

use super::{groups::Groups, trend::range};
use crate::table::{Table, rounding_error};

/// A wider table cannot be one Gaussian anyway, and the search is cubic.
const MOST_COLUMNS: usize = 128;
/// A sum must show in these, so that columns full of gaps are not searched to their end.
const FIRST_ROWS: usize = 500;
/// With fewer rows other than 0, a match could be chance.
const LEAST_ROWS: usize = 5;

/// Those of `columns` that are the total of their neighbours, or the running total of another
/// column, each with the reason in words.
pub(super) fn find(table: &Table, columns: &[usize], groups: &Groups) -> Vec<(usize, String)> {
    if !(2..=MOST_COLUMNS).contains(&columns.len()) {
        return Vec::new();
    }
    let values: Vec<_> = columns.iter().map(|&column| table.likely_numbers(column)).collect();
    let mut found: Vec<(usize, String)> = Vec::new();
    for (place, total) in values.iter().enumerate().rev() {
        let is_free = |other: usize| found.iter().all(|sum| sum.0 != columns[other]);
        let matches = |terms: usize, pairs: &mut dyn Iterator<Item = (f64, f64)>| {
            let error = rounding_error(total.iter().copied(), terms);
            let mut telling = 0;
            for (left, right) in pairs.filter(|(left, right)| !(left - right).is_nan()) {
                if (left - right).abs() > error + 1e-9 * left.abs() {
                    return false;
                }
                telling += usize::from(left.abs() > 10.0 * error);
            }
            telling >= LEAST_ROWS
        };
        let before = (0..place.saturating_sub(1)).map(|start| start..place);
        let after = (place + 3..=values.len()).map(|end| place + 1..end);
        let sum = before.chain(after).filter(|parts| parts.clone().all(is_free)).find(|parts| {
            let parts = &values[parts.clone()];
            let sum = |row: usize| parts.iter().map(|part| part[row]).sum();
            // A part that is lost in the rounding would make a total of a mere copy.
            let counts = |part: &Vec<f64>| {
                let (least, most) = range(part);
                most.max(-least) > 10.0 * rounding_error(total.iter().copied(), parts.len())
            };
            let pairs = (0..total.len()).map(|row| (total[row], sum(row)));
            matches(parts.len(), &mut pairs.clone().take(FIRST_ROWS))
                && matches(parts.len(), &mut pairs.clone())
                && parts.iter().all(counts)
        });
        let accumulates = |&other: &usize| {
            let (steps, part) = (groups.steps(), &values[other]);
            matches(2, &mut steps.clone().map(|(a, b)| (total[b] - total[a], part[b])))
                || matches(2, &mut steps.map(|(a, b)| (total[a] - total[b], part[a])))
        };
        // A level beside its changes is no total, but it goes down as well as up.
        let others = (0..values.len()).filter(|&other| other != place && is_free(other));
        let running = others.filter(accumulates).find(|&other| range(&values[other]).0 >= 0.0);
        let reason = match (sum, running) {
            (Some(parts), _) => format!("is the sum of {}", table.list(&columns[parts])),
            (_, Some(other)) => {
                format!("is the running total of {}", table.list(&[columns[other]]))
            }
            _ => continue,
        };
        found.push((columns[place], reason));
    }
    found
}

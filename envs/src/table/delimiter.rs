//! Finding the character between a file's cells.

use std::collections::HashSet;

use super::{
    Decimal, TableOptions, at_line,
    date::is_date,
    is_missing, is_number, number, quoted,
    records::{Records, SAMPLE},
};
use crate::Result;

/// The delimiter of a single column: a byte that text does not hold.
const NONE: u8 = 0;

/// The delimiter that splits most records into equally many cells. Commas lose a tie, since they
/// also stand inside numbers.
pub(super) fn find(
    text: &str,
    skipped: u32,
    file: &str,
    options: &TableOptions,
    notes: &mut Vec<String>,
) -> Result<u8> {
    let sample = |delimiter| Records::by(delimiter, text, skipped, SAMPLE).unwrap_or_default();
    let splitting =
        [b',', b'|', b';', b'\t'].map(sample).into_iter().filter(|r| r.usual_width().0 > 1);
    let best = splitting.max_by_key(|records| records.usual_width().1);
    if let Some(records) = best.as_ref().filter(|records| records.delimiter != b',') {
        return Ok(records.delimiter);
    }
    if is_spaced(&sample(b' ')) {
        notes.push("spaces are taken to separate the cells".into());
        return Ok(b' ');
    }
    let commas = best.unwrap_or_else(|| sample(b','));
    Ok(if has_commas_in_numbers(&commas, file, options, notes)? { NONE } else { b',' })
}

/// Whether spaces stand between cells, and not inside one number or label.
fn is_spaced(of: &Records) -> bool {
    let lines: Vec<String> = (0..of.len()).map(|record| of.joined(record, " ")).collect();
    // The later half holds no title even in a short file.
    let later = of.len() / 2..of.len();
    // `1 204` is one number, unless the next lines start with 2, 3 and so on.
    let first = |record: usize| of.cell(record, 0).parse::<u32>().ok().map(u64::from);
    let follows =
        |record: usize| first(record).zip(first(record - 1)).is_some_and(|(b, a)| b == a + 1);
    let is_numbered = later.len() > 4 && later.clone().all(follows);
    let numbers = later.clone().filter(|&record| is_number(&lines[record])).count();
    if 10 * numbers >= 9 * later.len() && !is_numbered {
        return false;
    }
    let is_even = of.usual_width().1 == of.len();
    // A label such as `Room 1` recurs, and a row under a header of its own width does not.
    let may_hold_text = is_even && 2 * lines.iter().collect::<HashSet<_>>().len() > of.len();
    let may_hold_commas = is_even && !lines[0].contains(',');
    let is_row = |&record: &usize| {
        let cells = || of.cells(record);
        let is_value = |cell: &str| is_number(cell) || is_date(cell);
        let values = cells().all(|cell| is_value(cell) || is_missing(cell));
        let is_whole = |cell: &str| {
            !cell.contains(',') || may_hold_commas && is_number(cell) && !cell.ends_with(',')
        };
        of.width(record) > 1
            && (cells().any(is_value) && (values || may_hold_text) || of.len() == 1)
            && cells().all(is_whole)
    };
    2 * later.clone().filter(is_row).count() > later.len()
}

/// Lines such as `1,5` and `1,204.5` are either two columns or one number.
fn has_commas_in_numbers(
    of: &Records,
    file: &str,
    options: &TableOptions,
    notes: &mut Vec<String>,
) -> Result<bool> {
    let reads = |record: usize, decimal| {
        let line = of.joined(record, ",");
        is_missing(&line) || number::parse(&line, decimal).is_some()
    };
    let first = (0..of.len()).find(|&r| reads(r, Decimal::Comma) || reads(r, Decimal::Point));
    let rows = first.unwrap_or(of.len())..of.len();
    let Some(split) = rows.clone().find(|&record| of.width(record) > 1) else { return Ok(false) };
    let above = rows.start.checked_sub(1).map(|record| of.width(record));
    if above.is_some_and(|width| width > 1) {
        return Ok(false);
    }
    let count = |decimal| rows.clone().filter(|&record| reads(record, decimal)).count();
    let (fractions, thousands) = (count(Decimal::Comma), count(Decimal::Point) == rows.len());
    let padded = |cell: &str| cell.len() > 1 && cell.starts_with('0');
    let settled = rows.clone().any(|record| of.width(record) == 1 || padded(of.cell(record, 1)));
    let (line, example) = (of.line(split), quoted(&of.joined(split, ",")));
    let is_one = match options.decimal {
        // Under one name, a few bad cells are left for the caller to name.
        decimal if above.is_some() && options.header != Some(false) => {
            thousands || 2 * fractions > rows.len() && decimal != Some(Decimal::Point)
        }
        _ if !thousands && fractions < rows.len() => false,
        Some(Decimal::Comma) => fractions == rows.len(),
        Some(Decimal::Point) => thousands && settled,
        None if !settled && fractions == rows.len() => {
            let cause = format!(
                "{example} could be two columns or one with a decimal comma; add a header, or set \
                 {} to point or comma",
                options.spell("decimal")
            );
            return Err(at_line(file, line, cause));
        }
        None => settled,
    };
    if is_one && !settled {
        let option = options.spell("delimiter");
        notes.push(format!(
            "{example} on line {line} is taken as one number; for several columns, set {option}"
        ));
    } else if !is_one && thousands {
        notes.push(format!(
            "{example} on line {line} is split at its commas; for one number, add a header"
        ));
    }
    Ok(is_one)
}

//! Telling a file's title, header and data apart.

use std::collections::{HashMap, HashSet};

use super::{
    TableOptions, at_line, header, is_missing, is_number, quoted,
    records::{Records, SAMPLE},
};
use crate::{Error, Result};

const MAX_COLUMNS: usize = 16_384;

#[derive(Clone, Debug)]
pub(super) struct Layout {
    /// The record at which the data start.
    pub first_row: usize,
    pub has_header: bool,
    pub names: Vec<String>,
}

pub(super) fn unnamed(column: usize) -> String {
    format!("column {}", column + 1)
}

/// What a record near the top looks like, beside those further down.
#[derive(Clone, Copy, PartialEq)]
enum Looks {
    Names,
    Data,
    Unclear,
}

struct Survey<'a> {
    records: &'a Records,
    /// The cells that a row of data needs; empty columns at the end do not count.
    width: usize,
    /// The columns that hold mostly numbers.
    numeric: Vec<usize>,
    /// How often each label occurs in each column, if no column is numeric.
    labels: HashMap<(usize, &'a str), usize>,
}

impl<'a> Survey<'a> {
    fn new(records: &'a Records) -> Self {
        let (usual, sampled) = (records.usual_width().0, records.len().min(SAMPLE));
        let regular = || (0..sampled).filter(|&record| records.width(record) == usual);
        let width = regular().map(|record| records.filled(record)).max().unwrap_or(0).max(1);
        let mostly_numbers = |&column: &usize| {
            // The later half, which holds no title even in a short file.
            let cells = (sampled / 2..sampled).map(|record| records.cell(record, column));
            let (numbers, words): (Vec<_>, Vec<_>) =
                cells.filter(|cell| !is_missing(cell)).partition(|cell| is_number(cell));
            numbers.len() >= words.len()
        };
        let numeric: Vec<usize> = (0..width).filter(mostly_numbers).collect();
        let mut labels = HashMap::new();
        for record in (0..records.len()).filter(|_| numeric.is_empty()) {
            records.cells(record).enumerate().for_each(|key| *labels.entry(key).or_default() += 1);
        }
        Self { records, width, numeric, labels }
    }

    fn looks(&self, record: usize) -> Looks {
        let cell = |column| self.records.cell(record, column);
        if self.numeric.is_empty() {
            // Labels recur, and a name does not.
            if self.records.len() == 1 {
                let distinct: HashSet<&str> = (0..self.width).map(cell).collect();
                return if 2 * distinct.len() <= self.width { Looks::Data } else { Looks::Names };
            }
            let recurs = |column| self.labels.get(&(column, cell(column))).is_some_and(|&n| n > 1);
            let known = |column: usize| !cell(column).is_empty() && recurs(column);
            return if (0..self.width).any(known) { Looks::Data } else { Looks::Names };
        }
        let present = || self.numeric.iter().map(|&c| cell(c)).filter(|cell| !is_missing(cell));
        // A mistyped number, such as `1.2.3`, is data to be refused and not a name.
        let mistyped = |cell: &str| {
            cell.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c))
                && cell.chars().filter(|c| c.is_alphabetic()).count() < 2
        };
        let numbers = present().filter(|cell| is_number(cell) || mistyped(cell)).count();
        // pandas calls unnamed columns 0, 1, 2, ...
        let counts_up = present().enumerate().all(|(index, cell)| cell == index.to_string());
        let fractions_follow = || {
            let next = (record + 1).min(self.records.len() - 1);
            self.records.cells(next).any(|cell| is_number(cell) && cell.contains(['.', ',']))
        };
        let first_is_filled = || {
            let mut below = record + 1..self.records.len().min(SAMPLE);
            below.all(|row| !self.records.cell(row, 0).is_empty())
        };
        match numbers {
            2.. if counts_up && fractions_follow() => Looks::Unclear,
            1.. if counts_up && cell(0).is_empty() && first_is_filled() => Looks::Unclear,
            _ if numbers == present().count() => Looks::Data,
            0 => Looks::Names,
            _ => Looks::Unclear,
        }
    }

    /// Whether the record is text that does not fill a row.
    fn is_title(&self, record: usize) -> bool {
        let (records, first) = (self.records, self.records.cell(record, 0));
        let lone = self.width > 1 && records.filled(record) == 1;
        let narrow = records.width(record) < self.width || records.filled(record) > self.width;
        let worded = !is_number(first) && !is_missing(first);
        worded && (narrow || lone && (self.numeric.contains(&0) || self.precedes_names(record)))
    }

    fn precedes_names(&self, record: usize) -> bool {
        let below =
            (record + 1..self.records.len().min(SAMPLE)).find(|&r| self.records.filled(r) > 1);
        below.is_some_and(|below| self.looks(below) == Looks::Names)
    }

    /// The first record of the table proper.
    fn top(&self) -> usize {
        let end = self.records.len().min(SAMPLE);
        let first = (0..end).find(|&record| !self.is_title(record)).unwrap_or(0);
        // A title may be as wide as the table. Then an empty row sets it apart or, above one column
        // of numbers, it is a phrase above a plain name. Any other text there is a bad first value.
        let name_under_phrase = |record: usize| {
            let (above, name) = (self.records.cell(record - 1, 0), self.records.cell(record, 0));
            let plain = name.starts_with(char::is_alphabetic)
                && !name.contains(char::is_numeric)
                && name.parse::<f64>().is_err();
            self.width == 1 && !self.numeric.is_empty() && above.contains(' ') && plain
        };
        let leads = |&record: &usize| {
            let gap = self.records.after_gap(record) || self.records.filled(record - 1) == 0;
            let set_apart = gap || name_under_phrase(record);
            set_apart
                && self.records.filled(record) > 0
                && !self.is_title(record)
                && self.looks(record) == Looks::Names
        };
        let is_data = |&record: &usize| {
            let numbered = self.numeric.is_empty() || self.records.cells(record).any(is_number);
            numbered && !self.is_title(record) && self.looks(record) != Looks::Names
        };
        let data = (first..end).find(is_data).unwrap_or(first);
        (first + 1..data).rfind(leads).unwrap_or(first)
    }
}

impl Layout {
    pub fn find(
        records: &Records,
        file: &str,
        options: &TableOptions,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let no_data = || Error::input(format!("{file}: there are no rows of data"));
        if records.len() == 0 {
            return Err(no_data());
        }
        // One long line, with or without a title, may be a whole series.
        let lines = (0..records.len()).filter(|&record| records.width(record) > MAX_COLUMNS);
        if records.usual_width().0 > MAX_COLUMNS && lines.count() > 1 {
            return Err(Error::input(format!("{file}: there are more than {MAX_COLUMNS} columns")));
        }
        let survey = Survey::new(records);
        let top = if options.skip_lines.is_some() { 0 } else { survey.top() };
        let has_header = match options.header {
            Some(given) => given,
            None => header_from_looks(&survey, top, file, options)?,
        };
        // Under `header = false` nothing as wide as the data is left out.
        let top = (0..top).find(|&r| !has_header && !survey.is_title(r)).unwrap_or(top);
        let first_row = if has_header { header::end(records, top, survey.width) } else { top };
        if first_row == records.len() {
            return Err(no_data());
        }
        let width = check_widths(&survey, top, has_header, file, options)?;

        for record in (0..top).filter(|&record| records.filled(record) > 0) {
            let (line, title) = (records.line(record), quoted(records.cell(record, 0)));
            notes.push(format!("line {line}, {title}, is taken as a title and left out"));
        }
        let (line, guessed) = (records.line(top), options.header.is_none());
        if first_row > top + 1 {
            let last = records.line(first_row - 1);
            notes.push(format!("lines {line} to {last} are taken as the header"));
        } else if guessed && has_header && survey.numeric.is_empty() {
            notes
                .push(format!("line {line} is taken as the header, since its text does not recur"));
        } else if guessed && !has_header {
            let option = options.spell("header");
            notes.push(format!("line {line} is taken as data; if it holds names, set {option}"));
        }
        if let Some(record) = (first_row + 1..records.len()).find(|&r| records.after_gap(r)) {
            let line = records.line(record) - 1;
            notes.push(format!(
                "empty rows, as at line {line}, are left out; write NA for a missing value"
            ));
        }
        let names = header::names(records, top..first_row, width);
        Ok(Self { first_row, has_header, names })
    }
}

fn header_from_looks(
    survey: &Survey,
    top: usize,
    file: &str,
    options: &TableOptions,
) -> Result<bool> {
    let records = survey.records;
    let second_is_new = survey.width == 1
        && survey.numeric.is_empty()
        && top + 1 < records.len()
        && survey.looks(top + 1) == Looks::Names;
    let [header, skip_lines] = ["header", "skip_lines"].map(|option| options.spell(option));
    let cause = match survey.looks(top) {
        Looks::Data => return Ok(false),
        Looks::Names if !second_is_new => return Ok(true),
        Looks::Names => {
            format!("this could be a title, a header or data; set {header} and {skip_lines}")
        }
        Looks::Unclear => format!("this could be a header or data; set {header} to true or false"),
    };
    Err(at_line(file, records.line(top), cause))
}

/// The table's width, once every record from `top` on is known to have it.
fn check_widths(
    survey: &Survey,
    top: usize,
    has_header: bool,
    file: &str,
    options: &TableOptions,
) -> Result<usize> {
    let records = survey.records;
    let cells = |count: usize| format!("{count} cell{}", if count == 1 { "" } else { "s" });
    // A header that lacks a name looks like a title, and its columns would go unnamed or unnoticed.
    if !has_header && top > 0 && records.filled(top - 1) > 1 && !records.after_gap(top) {
        let (found, width) = (cells(records.filled(top - 1)), survey.width);
        let option = options.spell("skip_lines");
        let cause = format!("has {found}, but the rows have {width}; for a title, set {option}");
        return Err(at_line(file, records.line(top - 1), cause));
    }
    let filled = (top..records.len()).map(|record| records.filled(record).min(records.width(top)));
    let width = filled.max().unwrap_or(0).max(1);
    match (top..records.len()).find(|&r| records.width(r) < width || records.filled(r) > width) {
        None => Ok(width),
        Some(record) => Err(at_line(
            file,
            records.line(record),
            format!(
                "has {}, but line {} has {width}",
                cells(records.width(record)),
                records.line(top)
            ),
        )),
    }
}

//! Splitting text into records of cells.

use super::{Decimal, TableOptions, at_line, delimiter, label::is_invisible};
use crate::{Error, Result};

/// The layout of a file is judged from this many records.
pub(super) const SAMPLE: usize = 200;

/// The records of a file, without the empty ones. They may differ in width.
#[derive(Clone, Debug, Default)]
pub(super) struct Records {
    pub delimiter: u8,
    /// All cells, trimmed, one after the other.
    text: String,
    cell_ends: Vec<usize>,
    records: Vec<Record>,
}

#[derive(Clone, Copy, Debug)]
struct Record {
    first_cell: usize,
    width: usize,
    line: u32,
    after_gap: bool,
}

impl Records {
    pub fn split(
        text: &str,
        file: &str,
        options: &TableOptions,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let lines = text.split_inclusive('\n').take(options.skip_lines.unwrap_or(0));
        let (mut skipped, offset) = lines.fold((0, 0), |(n, at), line| (n + 1, at + line.len()));
        let (mut text, mut delimiter) = (&text[offset..], options.delimiter);
        // Excel's way of declaring the delimiter.
        if let Some((line, rest)) = text.split_once('\n')
            && let Some(&[declared]) = line.strip_prefix("sep=").map(str::as_bytes)
        {
            (text, skipped, delimiter) = (rest, skipped + 1, delimiter.or(Some(declared.into())));
        }
        let delimiter = match delimiter {
            Some(given) => {
                let valid = given == '\t' || given == ' ' || given.is_ascii_punctuation();
                if !valid || given == '"' {
                    let option = options.spell("delimiter");
                    let cause = format!("{option} must be a tab, a space or a punctuation mark");
                    return Err(Error::input(cause));
                }
                given as u8
            }
            None => delimiter::find(text, skipped, file, options, notes)?,
        };
        Self::by(delimiter, text, skipped, usize::MAX)
            .map_err(|line| at_line(file, line, "a quotation mark opens here and never closes"))
    }

    /// Up to `limit` records. An error is the line of an unclosed quote.
    pub fn by(delimiter: u8, text: &str, skipped: u32, limit: usize) -> Result<Self, u32> {
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(delimiter).has_headers(false).flexible(true);
        let (mut reader, mut record) =
            (builder.from_reader(text.as_bytes()), csv::StringRecord::new());
        let mut all = Self { delimiter, ..Self::default() };
        let (mut start, mut line, mut last_line) = (0, skipped + 1, skipped);
        let newlines = |text: &str| text.bytes().filter(|&byte| byte == b'\n').count() as u32;
        // Valid text in memory, with records of any width, cannot fail to be read.
        while all.len() < limit && reader.read_record(&mut record).unwrap_or(false) {
            let end = reader.position().byte() as usize;
            let raw = &text[start..end];
            let own = raw.trim_start_matches('\n');
            let first_line = line + (raw.len() - own.len()) as u32;
            (start, line) = (end, line + newlines(raw));
            let own = own.trim_end_matches('\n');
            if record.as_slice().contains('\n') && own.matches('"').count() % 2 == 1 {
                return Err(first_line);
            }
            // A lone `""` is how a file of one column writes a missing value.
            if record.iter().all(|cell| trimmed(cell).is_empty()) && own != "\"\"" {
                continue;
            }
            let first_cell = all.cell_ends.len();
            for cell in record.iter().filter(|cell| delimiter != b' ' || !cell.is_empty()) {
                all.text.push_str(unquoted(cell));
                all.cell_ends.push(all.text.len());
            }
            let (width, after_gap) = (all.cell_ends.len() - first_cell, first_line > last_line + 1);
            all.records.push(Record { first_cell, width, line: first_line, after_gap });
            last_line = first_line + newlines(own);
        }
        Ok(all)
    }

    /// The first `width` cells of a record, each as a record of its own.
    pub fn as_column(&self, record: usize, width: usize) -> Self {
        let whole = self.records[record];
        let part = |column| Record { first_cell: whole.first_cell + column, width: 1, ..whole };
        Self { records: (0..width).map(part).collect(), ..self.clone() }
    }

    /// Takes out these records, which are in rising order.
    pub fn remove(&mut self, records: &[usize]) {
        let mut indices = 0..;
        self.records.retain(|_| indices.next().is_some_and(|i| records.binary_search(&i).is_err()));
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    /// One cell; empty beyond the end of its record.
    pub fn cell(&self, record: usize, column: usize) -> &str {
        if column >= self.width(record) {
            return "";
        }
        let index = self.records[record].first_cell + column;
        &self.text[index.checked_sub(1).map_or(0, |i| self.cell_ends[i])..self.cell_ends[index]]
    }

    pub fn cells(&self, record: usize) -> impl Iterator<Item = &str> {
        (0..self.width(record)).map(move |column| self.cell(record, column))
    }

    pub fn joined(&self, record: usize, by: &str) -> String {
        self.cells(record).collect::<Vec<_>>().join(by)
    }

    pub fn width(&self, record: usize) -> usize {
        self.records[record].width
    }

    /// The width without empty cells at the end.
    pub fn filled(&self, record: usize) -> usize {
        (0..self.width(record)).rfind(|&c| !self.cell(record, c).is_empty()).map_or(0, |c| c + 1)
    }

    pub fn line(&self, record: usize) -> u32 {
        self.records[record].line
    }

    /// Whether an empty row comes right before this record.
    pub fn after_gap(&self, record: usize) -> bool {
        self.records[record].after_gap
    }

    /// The decimal mark that usually goes with the delimiter.
    pub fn usual_decimal(&self) -> Decimal {
        if self.delimiter == b';' { Decimal::Comma } else { Decimal::Point }
    }

    /// The commonest width in the sample, and how many records have it. Later records win a tie.
    pub fn usual_width(&self) -> (usize, usize) {
        let widths = || (0..self.len().min(SAMPLE)).map(|record| self.width(record));
        let counted = widths().map(|width| (width, widths().filter(|&w| w == width).count()));
        counted.max_by_key(|&(_, count)| count).unwrap_or((0, 0))
    }
}

fn trimmed(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || is_invisible(c))
}

/// The trimmed cell. The CSV reader leaves the quotes on one that has a space before them.
fn unquoted(cell: &str) -> &str {
    let whole = trimmed(cell);
    let inner = whole.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.filter(|_| cell.starts_with(' ')).map_or(whole, trimmed)
}

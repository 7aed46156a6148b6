//! Splitting text into records of cells, and finding the delimiter to split it by.

use super::{Decimal, TableOptions, at_line, is_missing, is_number, number, quoted};
use crate::{Error, Result};

/// The layout of a file is judged from this many records.
pub(super) const SAMPLE: usize = 200;

/// The records of a file, without the empty ones. They may differ in width.
#[derive(Clone, Debug, Default)]
pub(super) struct Records {
    delimiter: u8,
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
    pub fn split(text: &str, file: &str, options: &TableOptions) -> Result<Self> {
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
                    let cause = "`delimiter` must be a tab, a space or a punctuation mark";
                    return Err(Error::input(cause));
                }
                given as u8
            }
            None => find_delimiter(text, skipped, file, options)?,
        };
        Self::by(delimiter, text, skipped, usize::MAX)
            .map_err(|line| at_line(file, line, "a quotation mark opens here and never closes"))
    }

    /// Up to `limit` records. An error is the line of an unclosed quote.
    fn by(delimiter: u8, text: &str, skipped: u32, limit: usize) -> Result<Self, u32> {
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
            if record.iter().all(|cell| cell.trim().is_empty()) && own != "\"\"" {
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

/// The trimmed cell. The CSV reader leaves the quotes on one that has a space before them.
fn unquoted(cell: &str) -> &str {
    let trimmed = cell.trim();
    let inner = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.filter(|_| cell.starts_with(' ')).map_or(trimmed, str::trim)
}

/// The delimiter that splits most records into equally many cells. Commas lose a tie, since they
/// also stand inside numbers.
fn find_delimiter(text: &str, skipped: u32, file: &str, options: &TableOptions) -> Result<u8> {
    let sample = |delimiter| Records::by(delimiter, text, skipped, SAMPLE).unwrap_or_default();
    let splitting =
        [b',', b'|', b';', b'\t'].map(sample).into_iter().filter(|r| r.usual_width().0 > 1);
    let best = splitting.max_by_key(|records| records.usual_width().1);
    if let Some(records) = best.as_ref().filter(|records| records.delimiter != b',') {
        return Ok(records.delimiter);
    }
    let spaced = sample(b' ');
    let is_spaced = |&record: &usize| {
        let fractional = spaced.cells(record).any(|cell| cell.contains('.'));
        spaced.width(record) > 1
            && fractional
            && !is_number(&joined(&spaced, record, " "))
            && spaced.cells(record).all(|c| !c.contains(',') && (is_number(c) || is_missing(c)))
    };
    if 2 * (0..spaced.len()).filter(is_spaced).count() > spaced.len() {
        return Ok(b' ');
    }
    let commas = best.unwrap_or_else(|| sample(b','));
    // A single column has no delimiter to find; any that it does not hold will do.
    Ok(if is_one_column_with_decimal_commas(&commas, file, options)? { b';' } else { b',' })
}

fn joined(records: &Records, record: usize, by: &str) -> String {
    records.cells(record).collect::<Vec<_>>().join(by)
}

/// Lines such as `1,5` are either two whole numbers or one fraction.
fn is_one_column_with_decimal_commas(
    of: &Records,
    file: &str,
    options: &TableOptions,
) -> Result<bool> {
    let is_value = |record: usize| {
        let line = joined(of, record, ",");
        is_missing(&line) || number::parse(&line, Decimal::Comma).is_some()
    };
    let Some(first) = (0..of.len()).find(|&record| is_value(record)) else { return Ok(false) };
    let Some(split) = (first..of.len()).find(|&record| of.width(record) == 2) else {
        return Ok(false);
    };
    let values = (first..of.len()).filter(|&record| is_value(record)).count();
    if first > 0 && of.width(first - 1) == 1 && options.header != Some(false) {
        // A header of one name; a few bad cells are left for the caller to name.
        return Ok(2 * values > of.len() - first && options.decimal != Some(Decimal::Point));
    }
    if values < of.len() - first || first > 0 && of.width(first - 1) > 1 {
        return Ok(false);
    }
    let padded = |cell: &str| cell.len() > 1 && cell.starts_with('0');
    match options.decimal {
        Some(decimal) => Ok(decimal == Decimal::Comma),
        None if (first..of.len()).any(|r| of.width(r) == 1 || padded(of.cell(r, 1))) => Ok(true),
        None => Err(at_line(
            file,
            of.line(split),
            format!(
                "{} could be two columns or one with a decimal comma; \
             add a header, or set `decimal` to point or comma",
                quoted(&joined(of, split, ","))
            ),
        )),
    }
}

//! Writing CSV in which a user's text stays text when a spreadsheet opens it.

use std::{fmt::Write as _, io};

/// A spreadsheet runs a cell that starts with one of these as a formula.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// One value to write.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell<'a> {
    /// Text. If it could run as a formula it gains a leading `'`, which [`Table`](super::Table)
    /// takes off again.
    Text(&'a str),
    /// A number, with all the digits needed to read it back. NaN is written as `NA`.
    Number(f64),
    /// A count or an index.
    Whole(usize),
}

/// Writes rows with commas and decimal points, in UTF-8.
pub struct TableWriter<W: io::Write> {
    writer: csv::Writer<W>,
    buffer: String,
}

fn could_run(text: &str) -> bool {
    let number = text.parse().is_ok_and(f64::is_finite);
    // Text that already has a `'` before a formula gains another, so that reading can undo it.
    !number && text.trim_start_matches('\'').trim_start().starts_with(FORMULA_STARTS)
}

pub(super) fn unescape(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| could_run(text)).unwrap_or(cell)
}

impl<W: io::Write> TableWriter<W> {
    /// Starts a table with the columns `names`.
    pub fn new(out: W, names: &[impl AsRef<str>]) -> io::Result<Self> {
        // All text is quoted, or a spreadsheet that splits at `;` would find a formula in `a;=b`.
        let writer =
            csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(out);
        let mut table = Self { writer, buffer: String::new() };
        table.row(names.iter().map(|name| Cell::Text(name.as_ref())))?;
        Ok(table)
    }

    /// Writes one row, which must have a cell for each column.
    pub fn row<'a>(&mut self, cells: impl IntoIterator<Item = Cell<'a>>) -> io::Result<()> {
        for cell in cells {
            let buffer = &mut self.buffer;
            buffer.clear();
            match cell {
                Cell::Text(text) if could_run(text) => write!(buffer, "'{text}"),
                Cell::Text(text) => buffer.write_str(text),
                Cell::Number(number) if number.is_nan() => buffer.write_str("NA"),
                Cell::Number(n) if n == 0.0 || (1e-5..1e16).contains(&n.abs()) => {
                    write!(buffer, "{n}")
                }
                Cell::Number(number) => write!(buffer, "{number:e}"),
                Cell::Whole(number) => write!(buffer, "{number}"),
            }
            .map_err(io::Error::other)?;
            self.writer.write_field(buffer).map_err(io_error)?;
        }
        self.writer.write_record(None::<&[u8]>).map_err(io_error)
    }

    /// Writes what is still buffered.
    pub fn finish(mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

/// Keeps the error's kind, by which a caller tells a closed pipe from a failure.
fn io_error(error: csv::Error) -> io::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), cause.to_string()),
        _ => error.into(),
    }
}

//! Reading the CSV files that people have.
//!
//! [`Table`] works out the encoding, the delimiter, the header and the decimal mark. What it
//! assumed is in [`Table::notes`], and what it cannot tell is an error that names the option to set.

mod layout;
mod number;
mod records;
mod writer;

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, did_you_mean, text};
use layout::Layout;
pub use number::Decimal;
use number::is_missing;
#[doc(hidden)]
pub use number::is_number;
use records::Records;
#[doc(hidden)]
pub use writer::{Cell, TableWriter};

/// What to take as given about a file. Each option is worked out from the file if it is not set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct TableOptions {
    /// The character between cells. A space stands for any run of spaces.
    pub delimiter: Option<char>,
    /// The mark between a number's whole part and its fraction.
    pub decimal: Option<Decimal>,
    /// Whether the table starts with the names of its columns.
    pub header: Option<bool>,
    /// The number of lines above the table.
    pub skip_lines: Option<usize>,
}

/// The cells of a file, as text, in rows of equal width.
#[derive(Clone, Debug)]
pub struct Table {
    file: String,
    records: Records,
    layout: Layout,
    decimal: Option<Decimal>,
}

impl Table {
    /// Reads a file in UTF-8, UTF-16 or Windows-1252.
    pub fn read(path: &Path, options: &TableOptions) -> Result<Self> {
        Self::parse(&text::read(path)?, &path.display().to_string(), options)
    }

    /// Reads `text`, whose lines end in `\n`. Errors call it `file`.
    pub fn parse(text: &str, file: &str, options: &TableOptions) -> Result<Self> {
        let records = Records::split(text, file, options)?;
        let layout = Layout::find(&records, file, options)?;
        Ok(Self { file: file.into(), records, layout, decimal: options.decimal })
    }

    /// The file's name, for messages.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The number of rows of data, which is at least 1.
    pub fn rows(&self) -> usize {
        self.records.len() - self.layout.first_row
    }

    /// The names of the columns. One without a name is called `column N`, counted from 1.
    pub fn names(&self) -> &[String] {
        &self.layout.names
    }

    /// Whether the names come from the file.
    pub fn has_header(&self) -> bool {
        self.layout.has_header
    }

    /// What the reader assumed or left out, for the user to see.
    pub fn notes(&self) -> &[String] {
        &self.layout.notes
    }

    /// The index of the column with this name, in any case, or with this number, counted from 1.
    pub fn column(&self, name: &str) -> Result<usize> {
        let (name, names) = (name.trim(), self.names());
        let matching = |same: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..names.len()).filter(|&column| same(&names[column])).collect()
        };
        let mut found = matching(&|other| other == name);
        if found.is_empty() {
            found = matching(&|other| other.to_lowercase() == name.to_lowercase());
        }
        let numbered = name.parse().ok().filter(|number| (1..=names.len()).contains(number));
        let cause = match (&found[..], numbered) {
            (&[column], _) => return Ok(column),
            ([], Some(number)) => return Ok(number - 1),
            ([], None) => format!("there is no column `{name}`{}", did_you_mean(name, names)),
            ([first, second, ..], _) => format!(
                "columns {} and {} are both called `{name}`; choose one by its number",
                first + 1,
                second + 1
            ),
        };
        Err(Error::input(cause).at(&self.file))
    }

    /// One cell, trimmed; `None` if it is missing.
    pub fn text(&self, row: usize, column: usize) -> Option<&str> {
        let cell = self.records.cell(self.layout.first_row + row, column);
        (!is_missing(cell)).then(|| writer::unescape(cell))
    }

    /// The row and text of each cell of a column that is not missing.
    pub fn cells(&self, column: usize) -> impl Iterator<Item = (usize, &str)> + Clone {
        (0..self.rows()).filter_map(move |row| Some((row, self.text(row, column)?)))
    }

    /// The line of the file on which a row starts.
    pub fn line(&self, row: usize) -> u32 {
        self.records.line(self.layout.first_row + row)
    }

    /// An error about one cell, which names its file, line and column.
    pub fn error(&self, row: usize, column: usize, cause: impl std::fmt::Display) -> Error {
        let (file, line, number) = (&self.file, self.line(row), column + 1);
        let name = &self.names()[column];
        let named = if *name == layout::unnamed(column) { "" } else { &format!(" (`{name}`)") };
        Error::input(format!("{file}, line {line}, column {number}{named}: {cause}"))
    }

    /// A column as finite numbers, with NaN for a missing one.
    pub fn numbers(&self, column: usize) -> Result<Vec<f64>> {
        let decimal = self.decimal_of(column)?;
        let mut numbers = vec![f64::NAN; self.rows()];
        for (row, cell) in self.cells(column) {
            numbers[row] = number::parse(cell, decimal).ok_or_else(|| {
                let manner = match decimal {
                    _ if !is_number(cell) => "",
                    Decimal::Point => " with a decimal point, as this column is read",
                    Decimal::Comma => " with a decimal comma, as this column is read",
                };
                self.error(row, column, format!("{} is not a number{manner}", quoted(cell)))
            })?;
        }
        Ok(numbers)
    }

    /// The column's own evidence counts first, then the other columns', then the delimiter's.
    fn decimal_of(&self, column: usize) -> Result<Decimal> {
        let evidence = |column| self.cells(column).find_map(|(_, cell)| number::evidence(cell));
        if let Some(decimal) = self.decimal.or_else(|| evidence(column)) {
            return Ok(decimal);
        }
        let usual = self.records.usual_decimal();
        let Some((row, cell)) = self.cells(column).find(|(_, cell)| number::is_ambiguous(cell))
        else {
            return Ok(usual);
        };
        let others: Vec<Decimal> = (0..self.names().len()).filter_map(evidence).collect();
        match others.first() {
            Some(&decimal) if others.iter().all(|&other| other == decimal) => Ok(decimal),
            _ if self.cells(column).all(|(_, cell)| !cell.contains(usual.other().mark())) => Ok(usual),
            _ => Err(self.error(row, column, format!(
                "{} could be a fraction or a number of thousands; set `decimal` to point or comma",
                quoted(cell)
            ))),
        }
    }
}

/// A cell for a message: in backticks, on one line and not too long.
#[doc(hidden)]
pub fn quoted(cell: &str) -> String {
    let shown = cell.chars().take(40).map(|c| if c.is_control() { ' ' } else { c });
    let shown: String = shown.collect();
    format!("`{shown}{}`", if cell.chars().nth(40).is_some() { "…" } else { "" })
}

fn at_line(file: &str, line: u32, cause: impl std::fmt::Display) -> Error {
    Error::input(format!("{file}, line {line}: {cause}"))
}

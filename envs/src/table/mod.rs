//! Reading the CSV files that people have.
//!
//! [`Table`] works out the encoding, the delimiter, the header, the decimal mark and which rows are
//! totals. What it guessed is in [`Table::notes`], and what the file does not settle is an error
//! that names the option to set.

mod amounts;
mod date;
mod delimiter;
mod header;
mod label;
mod layout;
mod number;
mod records;
mod totals;
mod writer;

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, did_you_mean, text};
use layout::Layout;
pub use number::Decimal;
use number::is_missing;
use records::Records;
pub use totals::Totals;
#[doc(hidden)]
pub use {
    date::{DateReading, Dates, Unit, resembles_date},
    label::{Labels, appearance},
    number::is_number,
    totals::rounding_error,
    writer::{Cell, TableWriter},
};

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
    /// What to do with rows that look like totals or averages of the others.
    pub totals: Option<Totals>,
    /// Whether a date such as `01/02/2024` starts with its day.
    pub day_first: Option<bool>,
    /// What the user types before an option's name: `--` for a flag, or the path of a key.
    #[doc(hidden)]
    #[serde(skip)]
    pub prefix: &'static str,
}

impl TableOptions {
    /// An option's name for a message, as the user would type it.
    fn spell(&self, option: &str) -> String {
        let joint = if self.prefix == "--" { "-" } else { "_" };
        format!("`{}{}`", self.prefix, option.replace('_', joint))
    }
}

/// The cells of a file, as text, in rows of equal width.
#[derive(Clone, Debug)]
pub struct Table {
    file: String,
    records: Records,
    layout: Layout,
    options: TableOptions,
    /// The decimal mark of every column that shows one, if they agree.
    shown_decimal: Option<Decimal>,
    notes: Vec<String>,
}

impl Table {
    /// Reads a file in UTF-8, UTF-16 or Windows-1252.
    pub fn read(path: &Path, options: &TableOptions) -> Result<Self> {
        Self::parse(&text::read(path)?, &path.display().to_string(), options)
    }

    /// Reads `text`, whose lines end in `\n`. Errors call it `file`.
    pub fn parse(text: &str, file: &str, options: &TableOptions) -> Result<Self> {
        let mut notes = Vec::new();
        let records = Records::split(text, file, options, &mut notes)?;
        let layout = Layout::find(&records, file, options, &mut notes)?;
        let (file, options) = (file.into(), options.clone());
        let mut table = Self { file, records, layout, options, shown_decimal: None, notes };
        table.shown_decimal = table.common_decimal();
        table.leave_out_totals()?;
        Ok(table)
    }

    /// The table as one column, if it is one row of several cells without a header.
    #[doc(hidden)]
    pub fn row_as_column(&self) -> Option<Self> {
        let width = self.names().len();
        (self.rows() == 1 && width > 1 && !self.has_header()).then(|| {
            let mut notes = self.notes.clone();
            let line = self.line(0);
            notes.push(format!("the {width} values on line {line} are taken as one column"));
            Self {
                file: self.file.clone(),
                records: self.records.as_column(self.layout.first_row, width),
                layout: Layout { first_row: 0, has_header: false, names: vec![layout::unnamed(0)] },
                options: self.options.clone(),
                shown_decimal: None,
                notes,
            }
        })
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
        &self.notes
    }

    /// An option's name for a message, as the user would type it.
    #[doc(hidden)]
    pub fn option(&self, name: &str) -> String {
        self.options.spell(name)
    }

    /// The names of some columns, for a message.
    #[doc(hidden)]
    pub fn list(&self, columns: &[usize]) -> String {
        const MOST: usize = 12;
        let names: Vec<_> = columns.iter().take(MOST).map(|&c| quoted(&self.names()[c])).collect();
        match columns.len().saturating_sub(MOST) {
            0 => names.join(", "),
            more => format!("{} and {more} more", names.join(", ")),
        }
    }

    /// The index of the column with this name, in any case, or with this number, counted from 1.
    pub fn column(&self, name: &str) -> Result<usize> {
        let (name, names) = (name.trim(), self.names());
        let matching = |same: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..names.len()).filter(|&column| same(&names[column])).collect()
        };
        let mut found = matching(&|other| other == name);
        if found.is_empty() {
            let wanted = appearance(name).to_lowercase();
            found = matching(&|other| appearance(other).to_lowercase() == wanted);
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

    /// A note on the missing values of a column, if it has any.
    #[doc(hidden)]
    pub fn describe_gaps(&self, column: usize) -> Option<String> {
        let first = (0..self.rows()).find(|&row| self.text(row, column).is_none())?;
        let (name, rows, line) = (self.list(&[column]), self.rows(), self.line(first));
        let missing = rows - self.cells(column).count();
        Some(format!("{name} has no value in {missing} of {rows} rows, as on line {line}"))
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

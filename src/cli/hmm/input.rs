//! The flags that say how to read a CSV file.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use halflight_envs::Result;
use halflight_solvers::{
    hmm::{EmissionKind, RowOrder, SeriesOptions},
    table::{Decimal, Table, TableOptions, Totals},
};

#[derive(clap::Args)]
pub(super) struct Input {
    /// A CSV file with a row for each step.
    pub(super) file: PathBuf,
    /// The observed columns, by name or by number from 1 [default: all but clocks, totals and constants].
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    columns: Vec<String>,
    /// The column that says which sequence a row belongs to [default: one sequence].
    #[arg(long, value_name = "COLUMN")]
    sequence: Option<String>,
    /// The columns to sort the rows by, the largest unit first [default: worked out].
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    time: Vec<String>,
    /// Take the rows in this order, whatever their dates say [default: oldest first].
    #[arg(long, value_parser = named(&[("file", RowOrder::File), ("reversed", RowOrder::Reversed)]))]
    row_order: Option<RowOrder>,
    /// Whether a date such as 01/02/2024 starts with its day [default: worked out].
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    day_first: Option<bool>,
    /// What to do with rows that look like totals or averages [default: worked out].
    #[arg(long, value_parser = named(&[("drop", Totals::Drop), ("keep", Totals::Keep)]))]
    totals: Option<Totals>,
    /// Whether the first row holds names [default: worked out].
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    header: Option<bool>,
    /// The mark before a number's fraction [default: worked out].
    #[arg(long, value_parser = named(&[("point", Decimal::Point), ("comma", Decimal::Comma)]))]
    decimal: Option<Decimal>,
    /// Lines above the table [default: worked out].
    #[arg(long, value_name = "N")]
    skip_lines: Option<usize>,
    /// The character between cells, `tab` or `space` [default: worked out].
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
}

impl Input {
    pub(super) fn table(&self) -> Result<Table> {
        let mut options = TableOptions::default();
        (options.delimiter, options.decimal) = (self.delimiter, self.decimal);
        (options.header, options.skip_lines) = (self.header, self.skip_lines);
        (options.totals, options.day_first, options.prefix) = (self.totals, self.day_first, "--");
        Table::read(&self.file, &options)
    }

    pub(super) fn series(&self, emission: Option<EmissionKind>) -> SeriesOptions {
        let mut options = SeriesOptions::default();
        (options.columns, options.sequence) = (self.columns.clone(), self.sequence.clone());
        (options.time, options.row_order) = (self.time.clone(), self.row_order);
        options.emission = emission;
        options
    }
}

/// Reads one of some names as its value.
pub(super) fn named<T: Copy + Send + Sync>(
    options: &'static [(&str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(options.iter().map(|option| option.0)).map(|name| {
        options.iter().find(|option| option.0 == name).expect("clap has checked the name").1
    })
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        "space" => Ok(' '),
        _ => text.parse().map_err(|_| "expected one character, `tab` or `space`"),
    }
}

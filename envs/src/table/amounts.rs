//! A column as numbers: which mark is its decimal one, and in which currency it is.

use super::{Decimal, Table, is_number, number, quoted};
use crate::Result;

/// The first row with a value such as -9999 that stands apart from all the others.
fn missing_code(numbers: &[f64]) -> Option<usize> {
    const CODES: [f64; 8] = [99.0, 99.9, 99.99, 999.0, 999.9, 9999.0, 9999.9, 99_999.0];
    let stands_apart =
        |code: f64| numbers.iter().all(|&n| n == code || n.is_nan() || n / code < 0.2);
    let codes = CODES.into_iter().flat_map(|code| [-code, code]);
    codes
        .filter_map(|code| numbers.iter().position(|&n| n == code))
        .find(|&row| stands_apart(numbers[row]))
}

impl Table {
    /// A column as finite numbers, with NaN for a missing one.
    pub fn numbers(&self, column: usize) -> Result<Vec<f64>> {
        self.numbers_with_notes(column, &mut Vec::new())
    }

    /// The same, and adds to `notes` what was guessed about how they are written.
    pub fn numbers_with_notes(&self, column: usize, notes: &mut Vec<String>) -> Result<Vec<f64>> {
        let decimal = self.decimal_of(column, notes)?;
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
        self.check_currency(column, notes)?;
        notes.extend(missing_code(&numbers).map(|row| {
            let (code, line) = (numbers[row], self.line(row));
            format!("{code} on line {line} is read as a number; write NA for a missing value")
        }));
        // With no other column to show the delimiter, `1 204` could be two.
        let alone = self.names().len() == 1 && self.options.delimiter.is_none();
        if alone
            && self.cells(column).all(|(_, cell)| cell.contains(' '))
            && let Some((row, cell)) = self.cells(column).next()
        {
            let (read, option) = (self.read_as(row, cell, decimal), self.option("delimiter"));
            notes.push(format!("{read}; for several columns, set {option} to space"));
        }
        Ok(numbers)
    }

    /// A column under its likeliest mark, with NaN for any cell that is not a number.
    #[doc(hidden)]
    pub fn likely_numbers(&self, column: usize) -> Vec<f64> {
        let shown = self.options.decimal.or_else(|| self.own_decimal(column));
        let decimal = shown.or(self.shown_decimal).unwrap_or(self.records.usual_decimal());
        let value = |row| self.text(row, column).and_then(|cell| number::parse(cell, decimal));
        (0..self.rows()).map(|row| value(row).unwrap_or(f64::NAN)).collect()
    }

    fn own_decimal(&self, column: usize) -> Option<Decimal> {
        self.cells(column).find_map(|(_, cell)| number::evidence(cell))
    }

    pub(super) fn common_decimal(&self) -> Option<Decimal> {
        let mut shown = (0..self.names().len()).filter_map(|column| self.own_decimal(column));
        shown.next().filter(|&first| shown.all(|other| other == first))
    }

    /// The column's own evidence counts first, then the other columns', then the delimiter's.
    fn decimal_of(&self, column: usize, notes: &mut Vec<String>) -> Result<Decimal> {
        if let Some(given) = self.options.decimal {
            return Ok(given);
        }
        let (own, usual) = (self.own_decimal(column), self.records.usual_decimal());
        let shown = own.or(self.shown_decimal);
        let decimal = shown.unwrap_or(usual);
        let ambiguous = |mark: Decimal| {
            let is_marked = |cell: &str| cell.contains(mark.mark()) && number::is_ambiguous(cell);
            self.cells(column).find(|(_, cell)| is_marked(cell))
        };
        let grouped = ambiguous(decimal.other());
        let fraction = || if shown.is_none() { ambiguous(decimal) } else { None };
        let Some((row, cell)) = grouped.or_else(fraction) else { return Ok(decimal) };
        let option = self.option("decimal");
        if shown.is_none() && (grouped.is_some() || self.suggests_thousands(column, decimal)) {
            let cause = format!(
                "{} could be a fraction or a number of thousands; set {option} to point or comma",
                quoted(cell)
            );
            return Err(self.error(row, column, cause));
        }
        notes.push(format!("{}; if that is wrong, set {option}", self.read_as(row, cell, decimal)));
        Ok(decimal)
    }

    /// Whether the cells without a mark, such as `987` beside `1.204`, are nearer in size to the
    /// others as thousands than as fractions.
    fn suggests_thousands(&self, column: usize, decimal: Decimal) -> bool {
        let typical_size = |marked: bool| {
            let cells = self.cells(column).filter(|(_, c)| c.contains(decimal.mark()) == marked);
            let values = cells.filter_map(|(_, cell)| number::parse(cell, decimal));
            let sizes: Vec<f64> = values.filter(|&n| n != 0.0).map(|n| n.abs().log10()).collect();
            sizes.iter().sum::<f64>() / sizes.len() as f64
        };
        typical_size(false) - typical_size(true) > 1.5
    }

    fn read_as(&self, row: usize, cell: &str, decimal: Decimal) -> String {
        let value = number::parse(cell, decimal).unwrap_or(f64::NAN);
        let kind = if cell.contains(decimal.mark()) { "the decimal number " } else { "" };
        format!("{} on line {} is read as {kind}{value}", quoted(cell), self.line(row))
    }

    fn check_currency(&self, column: usize, notes: &mut Vec<String>) -> Result<()> {
        let mut signs =
            self.cells(column).filter_map(|(row, cell)| Some((row, number::currency(cell)?.0)));
        let Some((_, first)) = signs.next() else { return Ok(()) };
        if let Some((row, other)) = signs.find(|&(_, sign)| sign != first) {
            let cause =
                format!("this is in {}, but those above in {}", quoted(other), quoted(first));
            return Err(self.error(row, column, cause));
        }
        notes.push(format!("{} is read without its {}", self.list(&[column]), quoted(first)));
        Ok(())
    }
}

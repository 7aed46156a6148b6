//! Numbers as people type them: `1e6`, `1_000_000`, `1,234.5`, `1 234,5`, `$1.50`.

use serde::{Deserialize, Serialize};

/// The mark between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Decimal {
    /// `1.5`, where a comma groups thousands.
    Point,
    /// `1,5`, where a point groups thousands.
    Comma,
}

impl Decimal {
    pub(super) fn mark(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }

    pub(super) fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }
}

/// Whether a trimmed cell stands for no value.
pub fn is_missing(cell: &str) -> bool {
    const MARKS: [&str; 8] = ["", "NA", "N/A", "#N/A", "<NA>", "NaN", "null", "\\N"];
    MARKS.iter().any(|mark| cell.eq_ignore_ascii_case(mark))
}

/// Whether a trimmed cell is a finite number under either decimal mark.
pub fn is_number(cell: &str) -> bool {
    parse(cell, Decimal::Point).or_else(|| parse(cell, Decimal::Comma)).is_some()
}

/// The decimal mark that `cell` must have, if only one makes it a number.
pub(super) fn evidence(cell: &str) -> Option<Decimal> {
    if !cell.contains(['.', ',']) {
        return None;
    }
    match (parse(cell, Decimal::Point), parse(cell, Decimal::Comma)) {
        (Some(_), None) => Some(Decimal::Point),
        (None, Some(_)) => Some(Decimal::Comma),
        _ => None,
    }
}

/// Whether the two decimal marks make two different numbers of `cell`, as of `1,234`.
pub(super) fn is_ambiguous(cell: &str) -> bool {
    let both = || parse(cell, Decimal::Point).zip(parse(cell, Decimal::Comma));
    cell.contains(['.', ',']) && both().is_some_and(|(a, b)| a != b)
}

pub(super) fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    let plain =
        if decimal == Decimal::Point || !cell.contains('.') { cell.parse().ok() } else { None };
    plain.or_else(|| simplified(cell, decimal)?.parse().ok()).filter(|n: &f64| n.is_finite())
}

/// The currency sign of a cell such as `-$5`, `US$5`, `5 €` or `($5)`, and the signed amount.
pub(super) fn currency(cell: &str) -> Option<(&str, String)> {
    const SIGNS: [char; 10] = ['$', '€', '£', '¥', '￥', '₹', '₩', '₽', '₺', '₪'];
    let (at, sign) = cell.match_indices(SIGNS).next()?;
    let before = cell[..at].trim_end_matches(|c: char| sign == "$" && c.is_ascii_uppercase());
    let (sign, after) = cell[before.len()..].split_at(at - before.len() + sign.len());
    if has_digit(before) && has_digit(after) {
        return None;
    }
    let amount = [before.trim(), after.trim()].concat();
    let owed = amount.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    Some((sign, owed.map(|owed| format!("-{}", owed.trim())).unwrap_or(amount)))
}

pub(super) fn has_digit(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

/// `cell` in the form that Rust parses.
fn simplified(cell: &str, decimal: Decimal) -> Option<String> {
    if !has_digit(cell) {
        return None;
    }
    let amount = currency(cell).map(|(_, amount)| amount);
    let cell = amount.as_deref().unwrap_or(cell).replace('\u{2212}', "-");
    let between_digits = |(at, _): (usize, &str)| {
        let digit = |c: char| c.is_ascii_digit();
        cell[..at].ends_with(digit) && cell[at + 1..].starts_with(digit)
    };
    if !cell.match_indices('_').all(between_digits) {
        return None;
    }
    let cell = cell.replace('_', "");
    let (sign, unsigned) = cell.split_at(usize::from(cell.starts_with(['+', '-'])));
    let (whole, fraction) = unsigned.split_once(decimal.mark()).unwrap_or((unsigned, ""));
    let separators = [decimal.other().mark(), ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];
    let Some(separator) = whole.chars().find(|c| separators.contains(c)) else {
        let marked = unsigned.contains(decimal.mark());
        return Some(if marked { format!("{sign}{whole}.{fraction}") } else { cell.clone() });
    };
    let is_group = |(index, group): (usize, &str)| {
        let leads = (1..=3).contains(&group.len()) && !group.starts_with('0');
        group.bytes().all(|b| b.is_ascii_digit())
            && if index == 0 { leads } else { group.len() == 3 }
    };
    let grouped = whole.split(separator).enumerate().all(is_group);
    grouped.then(|| format!("{sign}{}.{fraction}", whole.replace(separator, "")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_its_value_under_each_mark() {
        let both = |value| (Some(value), Some(value));
        for (cell, expected) in [
            ("1e6", both(1e6)),
            ("1_000_000", both(1e6)),
            ("1\u{a0}000\u{a0}000", both(1e6)),
            ("\u{2212}3", both(-3.0)),
            ("+.5", (Some(0.5), None)),
            ("0.125", (Some(0.125), None)),
            ("-1,5E-3", (None, Some(-0.0015))),
            ("1,234.5", (Some(1234.5), None)),
            ("1.234,5", (None, Some(1234.5))),
            ("1,234", (Some(1234.0), Some(1.234))),
            ("-$1,234.5", (Some(-1234.5), None)),
            ("($ 3)", both(-3.0)),
            ("R$ 3", both(3.0)),
            ("-2,5\u{a0}€", (None, Some(-2.5))),
        ] {
            assert_eq!(
                (parse(cell, Decimal::Point), parse(cell, Decimal::Comma)),
                expected,
                "{cell}"
            );
        }
        for cell in ["inf", "1e999", "_1", "1__0", "1,2,3", "1 2", "12%", "-", ",", "01.02.2024"] {
            assert!(!is_number(cell), "{cell}");
        }
        for cell in ["$", "2€50", "$5$", "(5)", "(-$5)", "Price ($)"] {
            assert!(!is_number(cell), "{cell}");
        }
    }
}

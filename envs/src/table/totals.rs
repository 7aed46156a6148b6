//! Rows that sum up the others, which a spreadsheet keeps among its data.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::{Table, at_line, is_number, quoted};
use crate::Result;

/// What to do with rows that look like totals or averages of the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Totals {
    /// Read them as data.
    Keep,
    /// Leave them out.
    Drop,
}

/// The first or last word of the label of a sum.
const SUMS: &str = "total totals subtotal subtotals sum sums summe gesamt gesamtergebnis totaal \
                    totale totaux somme suma soma summa итого всего 合計 合计 总计 Σ";
/// The whole label of another summary.
const STATISTICS: &str = "all overall mean average avg median min minimum max maximum sd std stdev \
                          stddev sem variance count mittelwert moyenne promedio 平均";

fn is_among(word: &str, words: &str) -> bool {
    words.split(' ').any(|known| known.to_lowercase() == word)
}

#[derive(Clone, Copy, PartialEq)]
enum Label {
    Sum,
    Statistic,
}

impl Label {
    fn of(cell: &str) -> Option<Self> {
        let cell = cell.to_lowercase();
        let words: Vec<_> =
            cell.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
        match words[..] {
            [word] if is_among(word, STATISTICS) => Some(Self::Statistic),
            [word, ..] | [.., word] if words.len() <= 4 && is_among(word, SUMS) => Some(Self::Sum),
            _ => None,
        }
    }
}

/// How far the sum of `terms` of these values can be from the sum that a spreadsheet shows, if all
/// were rounded for display. Whole numbers are taken to be exact.
pub fn rounding_error(values: impl Iterator<Item = f64> + Clone, terms: usize) -> f64 {
    let sample = values.filter(|value| !value.is_nan()).take(100);
    let fits = |&places: &i32| {
        let scaled = sample.clone().map(|value| value * 10f64.powi(places));
        scaled.into_iter().all(|value| (value - value.round()).abs() < 1e-6)
    };
    match (0..6).find(fits).unwrap_or(6) {
        0 => 0.0,
        places => 10f64.powi(-places) * (0.5 + (terms as f64).sqrt()),
    }
}

/// Some values of a column, added up.
#[derive(Clone, Copy, Default)]
struct Tally {
    sum: f64,
    count: usize,
    nonzero: usize,
    largest: f64,
}

impl Tally {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        values.filter(|value| !value.is_nan()).fold(Self::default(), |so_far, value| Self {
            sum: so_far.sum + value,
            count: so_far.count + 1,
            nonzero: so_far.nonzero + usize::from(value != 0.0),
            largest: so_far.largest.max(value.abs()),
        })
    }

    /// `error` is the rounding error of a single value.
    fn has_sum(&self, value: f64, error: f64) -> bool {
        is_near(value, self.sum, error * (self.count as f64).sqrt())
    }

    fn has_mean(&self, value: f64, error: f64) -> bool {
        is_near(value, self.sum / self.count as f64, error)
    }
}

fn is_near(value: f64, exact: f64, error: f64) -> bool {
    (value - exact).abs() <= error.max(1e-9 * value.abs()).min(0.01 * value.abs())
}

/// A row that its label or its place makes a possible summary.
struct Suspect<'a> {
    row: usize,
    label: Option<(Label, &'a str)>,
    /// Its cells that are numbers other than 0.
    numbers: usize,
    /// Those that are the sum or the mean of other rows.
    matching: usize,
    /// Those that are so by more than chance: a fraction counts 1, and a sum above all its terms 3.
    evidence: usize,
}

impl Suspect<'_> {
    fn adds_up(&self) -> bool {
        2 * self.matching > self.numbers
    }
}

impl Table {
    /// Leaves out the rows whose label and numbers both say that they are summaries. A row with
    /// only one of the two is refused.
    pub(super) fn leave_out_totals(&mut self) -> Result<()> {
        if self.options.totals == Some(Totals::Keep) {
            return Ok(());
        }
        let (mut notes, option) = (Vec::new(), self.option("totals"));
        let suspects = self.suspects();
        let sums = || suspects.iter().filter(|of| matches!(of.label, Some((Label::Sum, _))));
        let has_subtotals = 2 * sums().filter(|of| of.adds_up()).count() > sums().count();
        let data = suspects.iter().rfind(|of| of.label.is_none()).map_or(0, |of| of.row);
        let mut rows = Vec::new();
        for suspect in &suspects {
            let (row, line) = (suspect.row, self.line(suspect.row));
            let doubt = match suspect.label {
                None if 2 * suspect.matching < suspect.numbers => continue,
                None if suspect.evidence < 3 => continue,
                None => Some("this row holds the sums or means of the others".into()),
                Some((kind, label)) => {
                    // Without a sequence of them, a word in the middle is more likely a name.
                    let alone = kind == Label::Statistic || sums().take(2).count() == 1;
                    let at_edge = alone && (row > data || row == 0);
                    let placed = at_edge || kind == Label::Sum && has_subtotals;
                    if placed && suspect.adds_up() {
                        None
                    } else if placed && self.words_in(row) == 1 {
                        Some(format!("{} could be a summary of the other rows", quoted(label)))
                    } else {
                        if notes.is_empty() {
                            let label = quoted(label);
                            notes.push(format!(
                                "line {line}, {label}, is taken as data, not as a total"
                            ));
                        }
                        continue;
                    }
                }
            };
            if let Some(doubt) = doubt.filter(|_| self.options.totals.is_none()) {
                let cause = format!("{doubt}; set {option} to drop or keep");
                return Err(at_line(&self.file, line, cause));
            }
            rows.push(row);
        }
        if let Some(&first) = rows.first() {
            let line = self.line(first);
            notes.push(match rows.len() - 1 {
                0 => format!("line {line} sums up other rows; it is left out"),
                more => format!("line {line} and {more} more sum up other rows; they are left out"),
            });
        }
        self.notes.extend(notes);
        rows.iter_mut().for_each(|row| *row += self.layout.first_row);
        self.records.remove(&rows);
        Ok(())
    }

    fn words_in(&self, row: usize) -> usize {
        let cells = (0..self.names().len()).filter_map(|column| self.text(row, column));
        cells.filter(|cell| !is_number(cell)).count()
    }

    /// The rows with the label of a summary, in order.
    fn labelled(&self) -> Vec<(usize, (Label, &str))> {
        let mut known = HashMap::new();
        let mut label = |row| {
            let cells = || (0..self.names().len()).filter_map(|column| self.text(row, column));
            let worded = |cell: &&str| {
                cell.len() < 60 && cell.chars().filter(|c| c.is_alphabetic()).count() > 1
            };
            let found = cells().filter(worded).find_map(|cell| {
                Some(((*known.entry(cell).or_insert_with(|| Label::of(cell)))?, cell))
            });
            found.filter(|_| cells().any(is_number))
        };
        let mut labelled: Vec<_> =
            (0..self.rows()).filter_map(|row| Some((row, label(row)?))).collect();
        // `average` and `max` are also ordinary labels, but those recur and are not kept to the end.
        let footer =
            labelled.iter().rev().zip((0..self.rows()).rev()).take_while(|(of, row)| of.0 == *row);
        let (footer, mut counts) = (self.rows() - footer.count(), HashMap::<_, usize>::new());
        labelled.iter().for_each(|(_, (_, cell))| *counts.entry(*cell).or_default() += 1);
        labelled.retain(|(row, (kind, cell))| {
            *kind == Label::Sum || *row >= footer && counts[cell] == 1
        });
        labelled
    }

    /// The labelled rows, and the first and last two of the others, each checked against the data.
    fn suspects(&self) -> Vec<Suspect<'_>> {
        let labelled = self.labelled();
        let mut is_data = vec![true; self.rows()];
        labelled.iter().for_each(|&(row, _)| is_data[row] = false);
        let data = || (0..self.rows()).filter(|&row| is_data[row]);
        let (Some(first), Some(last)) = (data().next(), data().next_back()) else { return vec![] };
        // A row of sums may have one of means below it.
        let penultimate = data().nth_back(1).unwrap_or(last);
        let edges = BTreeSet::from([first, penultimate, last]).into_iter();
        let rows = labelled.iter().map(|&(row, label)| (row, Some(label)));
        let mut suspects: Vec<_> = (rows.chain(edges.map(|row| (row, None))))
            .map(|(row, label)| Suspect { row, label, numbers: 0, matching: 0, evidence: 0 })
            .collect();
        suspects.sort_by_key(|suspect| suspect.row);
        for column in 0..self.names().len() {
            if !suspects.iter().any(|of| self.text(of.row, column).is_some_and(is_number)) {
                continue;
            }
            let values = self.likely_numbers(column);
            let error = rounding_error(data().map(|row| values[row]), 1);
            let all = Tally::of(data().map(|row| values[row]));
            let section = |rows: &mut dyn Iterator<Item = usize>| {
                Tally::of(rows.take_while(|&row| is_data[row]).map(|row| values[row]))
            };
            for suspect in &mut suspects {
                let (row, value) = (suspect.row, values[suspect.row]);
                if value.is_nan() || value == 0.0 {
                    continue;
                }
                suspect.numbers += 1;
                if suspect.label.is_some() {
                    let (above, below) =
                        (section(&mut (0..row).rev()), section(&mut (row + 1..self.rows())));
                    let shown = rounding_error([value].into_iter(), 0);
                    let sums =
                        [all, above, below].iter().any(|of| of.has_sum(value, error.max(shown)));
                    suspect.matching += usize::from(sums || all.has_mean(value, error.max(shown)));
                    continue;
                }
                let without = |left_out: [usize; 2]| {
                    Tally::of(data().filter(|row| !left_out.contains(row)).map(|row| values[row]))
                };
                let above = without([penultimate, last]);
                let has_footer = row != first
                    && above.nonzero >= 4
                    && [[penultimate, last], [last, penultimate]].iter().any(|&[sum, mean]| {
                        above.has_sum(values[sum], error) && above.has_mean(values[mean], error)
                    });
                if row == penultimate && row != first && row != last && !has_footer {
                    continue;
                }
                let others = if has_footer { above } else { without([row, row]) };
                let is_sum = others.has_sum(value, error);
                if others.nonzero >= 4 && (is_sum || others.has_mean(value, error)) {
                    let stands_out = is_sum && value.abs() > others.largest;
                    // A column that barely moves is near its mean in every row.
                    let near = data().filter(|&row| others.has_mean(values[row], error));
                    let is_rare = is_sum || 20 * near.skip(1).count() < others.count;
                    suspect.matching += 1;
                    suspect.evidence += if stands_out || has_footer && error > 0.0 {
                        3
                    } else {
                        usize::from(error > 0.0 && is_rare)
                    };
                }
            }
        }
        suspects
    }
}

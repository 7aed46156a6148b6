//! Past cases, and how much each resembles a candidate (Equations 1, 2, 4 and 5).

use halflight_envs::{Error, Result, did_you_mean};
use serde::Serialize;

use super::{Column, Study};
use crate::{
    dense::{dot, exp, max},
    table::{Table, is_number},
};

/// A candidate is unlike a case if they differ by more standard deviations than this in some column.
const FAR: f64 = 3.0;
const MAX_BATCHES: usize = 100_000;

/// A study with its cases.
#[derive(Clone, Debug)]
pub struct Casebook {
    pub(super) study: Study,
    /// The predictors, the assays, then the target: each as it was given, with NaN for a gap.
    pub(super) columns: Vec<Vec<f64>>,
    features: Vec<Feature>,
    /// 1 for a case with a target. Then the target in standard deviations, and 1 if it meets the goal.
    targets: [Vec<f64>; 3],
    /// The sets of tests that some case has all the results of, as bits, with their cost. The cheapest is first.
    pub(super) batches: Vec<(u32, f64)>,
    notes: Vec<String>,
}

#[derive(Clone, Debug)]
struct Feature {
    mean: f64,
    deviation: f64,
    /// In standard deviations from the mean.
    scores: Vec<f64>,
}

/// What is known of a candidate: a value for each of a [`Casebook`]'s columns, or NaN.
#[derive(Clone, Debug)]
pub struct Candidate(pub(super) Vec<f64>);

/// What the similar cases say of a candidate.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Outlook {
    /// H: the variance of its target, as a share of that of all cases.
    pub uncertainty: f64,
    /// L: the chance that its target meets the goal.
    pub goal_chance: f64,
    /// The effective number of cases behind those two, 1 / Σ w².
    pub similar_cases: f64,
}

fn scaled(column: &Column, value: f64) -> f64 {
    if column.log { value.ln() } else { value }
}

impl Feature {
    fn new(name: &str, values: impl Iterator<Item = f64> + Clone) -> Result<Self> {
        let present = values.clone().filter(|value| !value.is_nan());
        let count = present.clone().count() as f64;
        let mean = present.clone().sum::<f64>() / count;
        let deviation = (present.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt();
        let cause = match deviation {
            _ if count < 2.0 => "has fewer than two values",
            _ if !deviation.is_finite() => "has values too large to compare",
            _ if deviation <= 1e-12 * mean.abs() => {
                "is constant, so it tells no cases apart; leave it out of the study"
            }
            _ => {
                return Ok(Self {
                    mean,
                    deviation,
                    scores: values.map(|value| (value - mean) / deviation).collect(),
                });
            }
        };
        Err(Error::input(format!("the column `{name}` {cause}")))
    }
}

impl Casebook {
    /// Takes the study's columns from `table`.
    pub fn read(study: Study, table: &Table) -> Result<Self> {
        study.validate()?;
        let (mut places, mut columns, mut notes) = (Vec::new(), Vec::new(), Vec::new());
        for (name, log) in
            study.features().map(|of| (&of.column, of.log)).chain([(&study.target.column, false)])
        {
            let place = table.column(name)?;
            if places.contains(&place) {
                return Err(Error::input(format!("the study lists the column `{name}` twice")));
            }
            if let Some((row, cell)) =
                table.cells(place).find(|(_, cell)| cell.starts_with(['<', '>', '≤', '≥']))
            {
                let cause = format!(
                    "{} is a censored value; put a number in its place, or leave the cell empty",
                    crate::table::quoted(cell)
                );
                return Err(table.error(row, place, cause));
            }
            let values = table.numbers_with_notes(place, &mut notes)?;
            if let Some(row) = values.iter().position(|&value| log && value <= 0.0) {
                return Err(table.error(
                    row,
                    place,
                    "a column with `log = true` needs values above 0",
                ));
            }
            // A gap among the tests is only a test that was not run.
            if places.len() < study.predictors.len() {
                notes.extend(table.describe_gaps(place));
            }
            places.push(place);
            columns.push(values);
        }
        let has_numbers = |column| table.cells(column).any(|(_, cell)| is_number(cell));
        let unused = (0..table.names().len()).filter(|c| !places.contains(c) && has_numbers(*c));
        let unused: Vec<usize> = unused.collect();
        if !unused.is_empty() {
            notes.push(format!("the study does not use {}", table.list(&unused)));
        }
        let book = Self::new(study, columns).map_err(|error| error.at(table.file()))?;
        Ok(Self { notes, ..book })
    }

    /// What [`read`](Self::read) guessed or left out, beyond the table's own notes.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// `columns` holds the predictors, the assays and then the target, with NaN for a gap.
    pub fn new(study: Study, columns: Vec<Vec<f64>>) -> Result<Self> {
        study.validate()?;
        let fits = |(target, rest): &(&Vec<f64>, &[Vec<f64>])| {
            rest.len() == study.features().count() && rest.iter().all(|of| of.len() == target.len())
        };
        let (target, rest) = columns
            .split_last()
            .filter(fits)
            .ok_or_else(|| Error::input("the columns do not fit the study"))?;
        let feature = |(column, values): (&Column, &Vec<f64>)| {
            Feature::new(&column.column, values.iter().map(|&value| scaled(column, value)))
        };
        let features = study.features().zip(rest).map(feature).collect::<Result<_>>()?;
        let (scores, [least, greatest]) =
            (Feature::new(&study.target.column, target.iter().copied())?.scores, study.target.goal);
        let targets = [
            target.iter().map(|value| f64::from(!value.is_nan())).collect(),
            scores.iter().map(|&score| if score.is_nan() { 0.0 } else { score }).collect(),
            target.iter().map(|value| f64::from((least..=greatest).contains(value))).collect(),
        ];
        let mut book =
            Self { study, columns, features, targets, batches: Vec::new(), notes: Vec::new() };
        book.batches = book.list_batches()?;
        Ok(book)
    }

    fn list_batches(&self) -> Result<Vec<(u32, f64)>> {
        let (prices, mut sets, mut next) = (self.study.prices(), vec![0u32], 0);
        let results: std::collections::BTreeSet<u32> =
            (0..self.cases()).map(|case| self.results_of(case)).collect();
        while let Some(&set) =
            sets.get(next).filter(|set| (set.count_ones() as usize) < self.study.batch_size)
        {
            let longer =
                (32 - set.leading_zeros()..prices.len() as u32).map(|test| set | 1 << test);
            sets.extend(longer.filter(|set| results.iter().any(|known| set & !known == 0)));
            crate::dense::require(
                sets.len() <= MAX_BATCHES,
                "batch_size",
                format!("lower, to give at most {MAX_BATCHES} batches"),
            )?;
            next += 1;
        }
        let mut batches: Vec<_> = sets[1..].iter().map(|&set| (set, self.cost(set))).collect();
        batches.sort_by(|left, right| left.1.total_cmp(&right.1));
        Ok(batches)
    }

    /// The study.
    pub fn study(&self) -> &Study {
        &self.study
    }

    /// The number of past cases.
    pub fn cases(&self) -> usize {
        self.targets[0].len()
    }

    /// The names of the predictors, the assays and the target.
    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.study.features().map(|of| &of.column[..]).chain([&self.study.target.column[..]])
    }

    /// The columns of the tests in `set`. The target is the test after the assays.
    pub(super) fn columns_of(&self, set: u32) -> impl Iterator<Item = usize> + Clone {
        let first = self.study.predictors.len();
        (first..self.columns.len()).filter(move |column| set >> (column - first) & 1 == 1)
    }

    fn tests_with(&self, is_known: impl Fn(usize) -> bool) -> u32 {
        self.columns_of(u32::MAX)
            .zip(0..)
            .map(|(column, test)| u32::from(is_known(column)) << test)
            .sum()
    }

    pub(super) fn results_of(&self, case: usize) -> u32 {
        self.tests_with(|column| !self.columns[column][case].is_nan())
    }

    pub(super) fn measured(&self, candidate: &Candidate) -> u32 {
        self.tests_with(|column| !candidate.0[column].is_nan())
    }

    /// What a batch uses of each resource.
    pub(super) fn amounts(&self, set: u32) -> std::collections::BTreeMap<String, f64> {
        let mut totals = std::collections::BTreeMap::new();
        for (resource, amount) in self
            .study
            .prices()
            .into_iter()
            .zip(0..)
            .filter(|(_, test)| set >> test & 1 == 1)
            .flat_map(|of| of.0)
        {
            let overlaps = self.study.concurrent.contains(&resource);
            let total: &mut f64 = totals.entry(resource).or_default();
            *total = if overlaps { total.max(amount) } else { *total + amount };
        }
        totals
    }

    /// ρ · cost.
    pub(super) fn cost(&self, set: u32) -> f64 {
        self.amounts(set).iter().fold(0.0, |sum, (resource, amount)| {
            sum + amount * self.study.cost_weights.get(resource).unwrap_or(&1.0)
        })
    }

    /// The cost of running every test at once.
    pub fn full_panel(&self) -> f64 {
        self.cost(u32::MAX)
    }

    /// A candidate with these values, by the names of their columns.
    pub fn candidate(&self, known: &[(&str, f64)]) -> Result<Candidate> {
        let mut values = vec![f64::NAN; self.columns.len()];
        for &(name, value) in known {
            let exact = self.names().position(|other| other == name);
            let place = exact.or_else(|| {
                self.names().position(|other| other.to_lowercase() == name.to_lowercase())
            });
            let place = place.ok_or_else(|| {
                Error::input(format!(
                    "the study has no column `{name}`{}",
                    did_you_mean(name, self.names())
                ))
            })?;
            if !self
                .study
                .features()
                .nth(place)
                .map_or(value, |column| scaled(column, value))
                .is_finite()
            {
                return Err(Error::input(format!(
                    "`{name}` needs a finite value, and above 0 with `log = true`, not {value}"
                )));
            }
            if !std::mem::replace(&mut values[place], value).is_nan() {
                return Err(Error::input(format!("`{name}` is given twice")));
            }
        }
        Ok(Candidate(values))
    }

    /// The known features of `candidate`, each with its value in standard deviations.
    fn scores(&self, candidate: &Candidate) -> impl Iterator<Item = (usize, f64)> + Clone {
        let score = |((column, feature), &value): ((&Column, &Feature), &f64)| {
            (scaled(column, value) - feature.mean) / feature.deviation
        };
        self.study
            .features()
            .zip(&self.features)
            .zip(&candidate.0)
            .map(score)
            .enumerate()
            .filter(|(_, score)| !score.is_nan())
    }

    /// Refuses a candidate that no case resembles, and names the column in which the nearest differs most.
    pub fn require_resemblance(&self, candidate: &Candidate) -> Result<()> {
        let widest = |case: usize| {
            let gaps = self.scores(candidate).map(|(feature, score)| {
                (squared_gap(score, self.features[feature].scores[case]).sqrt(), feature)
            });
            gaps.max_by(|left, right| left.0.total_cmp(&right.0))
        };
        let nearest =
            (0..self.cases()).filter_map(widest).min_by(|left, right| left.0.total_cmp(&right.0));
        let Some((gap, feature)) = nearest.filter(|nearest| nearest.0 > FAR) else { return Ok(()) };
        Err(Error::input(format!(
            "the candidate is unlike every case: even the nearest is {gap:.1} standard deviations from its `{}` of {}",
            self.names().nth(feature).unwrap_or_default(),
            candidate.0[feature]
        )))
    }

    /// Lowers the log weight of each case by its distance from `score` in one feature (Equation 36).
    fn condition(&self, log_weights: &mut [f64], feature: usize, score: f64) {
        let sharpness = self.study.sharpness
            * self.study.features().nth(feature).map_or(0.0, |of| of.sharpness);
        for (log, &own) in log_weights.iter_mut().zip(&self.features[feature].scores) {
            *log -= sharpness * squared_gap(score, own);
        }
    }

    /// The same for the results of `case` in the assays of `set`.
    pub(super) fn borrow(&self, log_weights: &mut [f64], set: u32, case: usize) {
        for column in self.columns_of(set).filter(|&column| column < self.features.len()) {
            self.condition(log_weights, column, self.features[column].scores[case]);
        }
    }

    pub(super) fn log_weights(&self, candidate: &Candidate) -> Vec<f64> {
        let mut logs = vec![0.0; self.cases()];
        self.scores(candidate).for_each(|(feature, score)| {
            self.condition(&mut logs, feature, score.clamp(-1e100, 1e100))
        });
        logs
    }

    /// The share of each case in what is expected of `candidate`. The target plays no part in it.
    pub fn weights(&self, candidate: &Candidate) -> Vec<f64> {
        let mut weights = self.log_weights(candidate);
        crate::dense::softmax(&mut weights);
        weights
    }

    /// H and L over the cases that have a target, or from the candidate's own if that is known.
    pub fn outlook(&self, candidate: &Candidate) -> Outlook {
        let found = self.outlook_of(&self.log_weights(candidate), &mut Vec::new());
        let ([least, greatest], target) =
            (self.study.target.goal, candidate.0[self.features.len()]);
        if target.is_nan() {
            found
        } else {
            Outlook {
                uncertainty: 0.0,
                goal_chance: (least..=greatest).contains(&target).into(),
                ..found
            }
        }
    }

    /// Whether the target of `case` meets the goal.
    pub(super) fn is_good(&self, case: usize) -> bool {
        self.targets[2][case] > 0.0
    }

    pub(super) fn outlook_of(&self, log_weights: &[f64], weights: &mut Vec<f64>) -> Outlook {
        let [present, scores, good] = &self.targets;
        exponentiate(log_weights, weights, |case| present[case] > 0.0);
        let total = weights.iter().sum::<f64>();
        let mean = dot(weights, scores) / total;
        let variance = weights
            .iter()
            .zip(scores)
            .map(|(weight, score)| weight * (score - mean).powi(2))
            .sum::<f64>();
        Outlook {
            uncertainty: variance / total,
            goal_chance: dot(weights, good) / total,
            similar_cases: total * total / dot(weights, weights),
        }
    }
}

/// A case with a gap counts as far off as the average case, so that gaps give no advantage.
#[inline(always)]
fn squared_gap(score: f64, own: f64) -> f64 {
    if own.is_nan() { score * score + 1.0 } else { (score - own) * (score - own) }
}

/// Fills `weights` with those of the cases that count, scaled to a greatest of 1, and with 0 for the others.
pub(super) fn exponentiate(
    log_weights: &[f64],
    weights: &mut Vec<f64>,
    counts: impl Fn(usize) -> bool,
) {
    weights.clear();
    weights.extend(
        log_weights
            .iter()
            .enumerate()
            .map(|(case, &log)| if counts(case) { log } else { f64::NEG_INFINITY }),
    );
    let peak = max(weights);
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || {
            weights.iter_mut().for_each(|log| {
                *log = f64::from(*log - peak > -100.0) * exp((*log - peak).max(-100.0))
            })
        },
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assay::example;

    #[test]
    fn weights_are_the_same_one_result_at_a_time_as_all_at_once() {
        let table = Table::parse(&example::cases(50, 0), "cases", &Default::default()).unwrap();
        let book = Casebook::read(Study::parse(example::STUDY).unwrap(), &table).unwrap();
        let mut candidate = Candidate(
            (0..7)
                .map(|column| if column < 3 { book.columns[column][7] } else { f64::NAN })
                .collect(),
        );
        let mut logs = book.log_weights(&candidate);
        [0b100, 0b011].into_iter().for_each(|set| book.borrow(&mut logs, set, 9));
        (3..6).for_each(|column| candidate.0[column] = book.columns[column][9]);
        crate::dense::softmax(&mut logs);
        assert!(logs.iter().zip(book.weights(&candidate)).all(|(a, b)| (a - b).abs() < 1e-12));
    }
}

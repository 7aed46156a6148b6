//! Where EM starts. Restarts take turns among three kinds, since each finds what the others miss.

use halflight_envs::{Error, Result, rng::Rng};
use rand::RngExt;

use super::clusters;
use crate::{
    dense::{Matrix, normal, normalise},
    hmm::{Emission, Family, Hmm, Sequence, emission::by_column},
};

/// A start looks at about this many steps.
const SAMPLE: usize = 2000;
/// The steps in a stretch.
const STRETCH: usize = 12;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Clusters of single steps, for states that differ in level.
    Steps,
    /// Clusters of short stretches by their mean and spread, for lasting regimes that overlap.
    Stretches,
    /// Means drawn from the data with the whole column's variance, and random probabilities.
    Random,
}

/// What the starts need to know about the data.
pub(super) struct Summary<'a> {
    sequences: &'a [Sequence],
    /// The sequence and step of every row with a value.
    observed: Vec<(u32, u32)>,
    means: Vec<f64>,
    /// Of each column; 1 for a constant one.
    pub variances: Vec<f64>,
    pub actions: usize,
}

/// The mean and variance of the values that are not missing, if there are any.
fn moments(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    let (mut count, mut mean, mut scatter) = (0.0, 0.0, 0.0);
    for value in values.filter(|value| !value.is_nan()) {
        let residual = value - mean;
        count += 1.0;
        mean += residual / count;
        scatter += residual * (value - mean);
    }
    (count > 0.0).then(|| (mean, scatter / count))
}

fn random_law(length: usize, rng: &mut Rng) -> Vec<f64> {
    let mut law: Vec<f64> = (0..length).map(|_| (0.5 * normal(rng)).exp()).collect();
    normalise(&mut law);
    law
}

impl<'a> Summary<'a> {
    pub fn new(sequences: &'a [Sequence], mut actions: usize) -> Result<Self> {
        let mut observed = Vec::new();
        for (index, sequence) in sequences.iter().enumerate() {
            for (step, (row, action)) in sequence.rows(0..sequence.steps()).enumerate() {
                actions = actions.max(action + 1);
                if row.iter().any(|value| !value.is_nan()) {
                    observed.push((index as u32, step as u32));
                }
            }
        }
        let columns = sequences[0].columns();
        let (mut means, mut variances) = (Vec::new(), Vec::new());
        for column in 0..columns {
            let values =
                sequences.iter().flat_map(|s| s.values()[column..].iter().step_by(columns));
            let (mean, variance) = moments(values.copied()).ok_or_else(|| {
                Error::input(format!("every value of column {column} is missing"))
            })?;
            means.push(mean);
            variances.push(if variance > 1e-200 { variance } else { 1.0 });
        }
        Ok(Self { sequences, observed, means, variances, actions })
    }

    /// The number of steps with a value.
    pub fn steps(&self) -> usize {
        self.observed.len()
    }

    pub fn start(&self, families: &[Family], states: usize, restart: usize, rng: &mut Rng) -> Hmm {
        let kind = match restart % 3 {
            // A reward's level says little without its action.
            _ if families.iter().any(|f| matches!(f, Family::Reward { .. })) => Kind::Random,
            0 => Kind::Steps,
            1 => Kind::Stretches,
            _ => Kind::Random,
        };
        let members = self.members(families, states, kind, rng);
        let mut first = 0;
        let emission = |&family: &Family| {
            first += family.columns();
            self.emission(family, first - family.columns(), &members, rng)
        };
        let emissions = families.iter().map(emission).collect();
        let staying = match kind {
            Kind::Steps => 0.3,
            Kind::Stretches => 0.9,
            Kind::Random => 0.0,
        };
        let mut row = |from: usize| {
            let mut law = random_law(states, rng);
            law.iter_mut().for_each(|probability| *probability *= 1.0 - staying);
            law[from] += staying;
            law
        };
        let transitions = (0..self.actions).map(|_| (0..states).map(&mut row).collect()).collect();
        Hmm { start: vec![1.0 / states as f64; states], transitions, emissions }
    }

    /// Up to `length` rows from a random step on.
    fn stretch(&self, length: usize, rng: &mut Rng) -> Vec<&'a [f64]> {
        let (index, step) = self.observed[rng.random_range(0..self.steps())];
        let (sequence, first) = (&self.sequences[index as usize], step as usize);
        sequence.rows(first..sequence.steps().min(first + length)).map(|(row, _)| row).collect()
    }

    /// The rows from which each state takes its emissions; none for a random start.
    fn members(
        &self,
        families: &[Family],
        states: usize,
        kind: Kind,
        rng: &mut Rng,
    ) -> Vec<Vec<&'a [f64]>> {
        let mut members = vec![Vec::new(); states];
        let (length, count) = match kind {
            Kind::Steps => (1, SAMPLE),
            Kind::Stretches => (STRETCH, SAMPLE / 4),
            Kind::Random => return members,
        };
        let stretches: Vec<_> = (0..count).map(|_| self.stretch(length, rng)).collect();
        let points: Matrix = stretches.iter().map(|rows| self.features(families, rows)).collect();
        for (rows, cluster) in stretches.iter().zip(clusters::assign(&points, states, rng)) {
            members[cluster].extend(rows);
        }
        members
    }

    /// The standardised mean and spread of each numeric column, and the share of each symbol.
    fn features(&self, families: &[Family], rows: &[&[f64]]) -> Vec<f64> {
        /// The symbols of a larger alphabet share this many features.
        const SHARES: usize = 32;
        let mut features = Vec::new();
        for (column, family) in by_column(families).enumerate() {
            let values = rows.iter().map(|row| row[column]).filter(|value| !value.is_nan());
            if let Family::Categorical { symbols } = family {
                let mut shares = vec![0.0; symbols.min(SHARES)];
                values
                    .for_each(|symbol| shares[symbol as usize % SHARES] += 1.0 / rows.len() as f64);
                features.extend(shares);
            } else {
                let (centre, scale) = (self.means[column], self.variances[column].sqrt());
                let (mean, variance) = moments(values).unwrap_or((centre, 0.0));
                features.extend([(mean - centre) / scale, variance.sqrt() / scale]);
            }
        }
        features
    }

    fn random_value(&self, column: usize, rng: &mut Rng) -> f64 {
        let value = self.stretch(1, rng)[0][column];
        if value.is_nan() { self.means[column] } else { value }
    }

    /// A mean and a variance for `column`, from `rows` if they hold any of its values.
    fn level(&self, column: usize, rows: &[&[f64]], rng: &mut Rng) -> (f64, f64) {
        let whole = self.variances[column];
        match moments(rows.iter().map(|row| row[column])) {
            // As if one more row had the whole column's variance, so that no state starts as a spike.
            Some((mean, variance)) => (mean, variance + whole / rows.len() as f64),
            // The jitter parts states that drew the same value.
            None => (self.random_value(column, rng) + 0.05 * whole.sqrt() * normal(rng), whole),
        }
    }

    fn emission(
        &self,
        family: Family,
        first: usize,
        members: &[Vec<&[f64]>],
        rng: &mut Rng,
    ) -> Emission {
        match family {
            Family::Gaussian { columns } => {
                let state = |rows: &Vec<&[f64]>| {
                    let (mut means, mut covariance) = (vec![], vec![vec![0.0; columns]; columns]);
                    for (i, row) in covariance.iter_mut().enumerate() {
                        let (mean, variance) = self.level(first + i, rows, rng);
                        means.push(mean);
                        row[i] = variance;
                    }
                    (means, covariance)
                };
                let (means, covariances) = members.iter().map(state).unzip();
                Emission::Gaussian { means, covariances }
            }
            Family::Categorical { symbols } => {
                let state = |rows: &Vec<&[f64]>| {
                    // Half random, since EM is slow to raise a probability from near 0.
                    let mut law = random_law(symbols, rng);
                    for symbol in rows.iter().map(|row| row[first]).filter(|v| !v.is_nan()) {
                        law[symbol as usize] += 1.0 / rows.len() as f64;
                    }
                    normalise(&mut law);
                    law
                };
                Emission::Categorical { probabilities: members.iter().map(state).collect() }
            }
            Family::Poisson => {
                let rate = |rows: &Vec<&[f64]>| self.level(first, rows, rng).0.abs() + 0.05;
                Emission::Poisson { rates: members.iter().map(rate).collect() }
            }
            Family::Reward { actions } => {
                let row = |_| members.iter().map(|_| self.random_value(first, rng)).collect();
                let means = (0..actions).map(row).collect();
                Emission::Reward { means, sigma: self.variances[first].sqrt() }
            }
        }
    }
}

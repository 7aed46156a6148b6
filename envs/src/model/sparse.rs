//! Sparse rows of probabilities.

use rand::RngExt;

use crate::rng::Rng;

/// A probability distribution: the indices that have mass, in increasing order, and their mass.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Distribution<'a> {
    /// The outcomes with a probability above zero.
    pub indices: &'a [u32],
    /// The probability of each.
    pub probabilities: &'a [f64],
}

impl<'a> Distribution<'a> {
    /// Each possible outcome with its probability.
    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = (usize, f64)> + Clone + 'a {
        self.indices.iter().zip(self.probabilities).map(|(&index, &mass)| (index as usize, mass))
    }

    /// The probability of one outcome.
    #[inline]
    pub fn probability(self, index: usize) -> f64 {
        self.indices.binary_search(&(index as u32)).map_or(0.0, |at| self.probabilities[at])
    }

    /// The mean of `values[outcome]`.
    #[inline]
    pub fn expect(self, values: &[f64]) -> f64 {
        self.iter().map(|(index, mass)| mass * values[index]).sum()
    }

    /// A random outcome.
    #[inline]
    pub fn sample(self, rng: &mut Rng) -> usize {
        self.indices[self.sample_position(rng)] as usize
    }

    #[inline]
    pub(super) fn sample_position(self, rng: &mut Rng) -> usize {
        let last = self.indices.len() - 1;
        if last == 0 {
            return 0;
        }
        let mut rest = rng.random::<f64>();
        let reached = |mass: &f64| {
            rest -= mass;
            rest < 0.0
        };
        self.probabilities[..last].iter().position(reached).unwrap_or(last)
    }
}

/// Distributions stored one after another (compressed sparse rows).
#[derive(Debug, PartialEq)]
pub(super) struct Table {
    pub starts: Vec<u32>,
    pub indices: Vec<u32>,
    pub probabilities: Vec<f64>,
}

impl Table {
    pub fn new() -> Self {
        Self { starts: vec![0], indices: Vec::new(), probabilities: Vec::new() }
    }

    pub fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn row(&self, row: usize) -> Distribution<'_> {
        let span = self.starts[row] as usize..self.starts[row + 1] as usize;
        Distribution {
            indices: &self.indices[span.clone()],
            probabilities: &self.probabilities[span],
        }
    }

    /// Checks that `row` is a distribution over `0..width`, appends it and leaves it empty.
    /// An error is the end of a sentence that starts "the probabilities of ...".
    pub fn push(&mut self, row: &mut Row, width: usize) -> Result<(), String> {
        for &(index, mass) in &row.entries {
            if index >= width {
                return Err(format!("include outcome {index}, but there are only {width}"));
            }
            if mass < 0.0 || !mass.is_finite() {
                return Err(format!("include {mass}"));
            }
        }
        row.entries.sort_by_key(|entry| entry.0);
        row.entries.dedup_by(|later, earlier| {
            let same = later.0 == earlier.0;
            earlier.1 += if same { later.1 } else { 0.0 };
            same
        });
        let sum: f64 = row.entries.iter().map(|entry| entry.1).sum();
        // Files print about six digits, so each entry may be off by half a millionth.
        if (sum - 1.0).abs() > (5e-7 * row.entries.len() as f64).clamp(1e-4, 1e-2) {
            return Err(format!("sum to {}, not 1", (sum + 0.0) as f32));
        }
        // Dividing a row that is already right would change its last bits at every reload.
        let scale = if (sum - 1.0).abs() > 1e-12 { sum } else { 1.0 };
        for (index, mass) in row.entries.drain(..) {
            self.indices.push(index as u32);
            self.probabilities.push(mass / scale);
        }
        self.starts.push(self.indices.len() as u32);
        Ok(())
    }
}

/// One distribution of a model, while it is being written.
#[derive(Debug, Default)]
pub struct Row {
    pub(super) entries: Vec<(usize, f64)>,
    /// The last line of a model file that contributed, for messages.
    pub(super) line: Option<usize>,
}

impl Row {
    /// Adds `probability` to the outcome `index`.
    pub fn add(&mut self, index: usize, probability: f64) {
        if probability != 0.0 {
            self.entries.push((index, probability));
        }
    }

    /// Adds `probabilities[i]` to each outcome `i`.
    pub fn add_all(&mut self, probabilities: &[f64]) {
        for (index, &probability) in probabilities.iter().enumerate() {
            self.add(index, probability);
        }
    }

    /// Shares a probability of 1 equally among `outcomes`.
    pub fn add_uniform(&mut self, outcomes: impl IntoIterator<Item = usize, IntoIter: Clone>) {
        let outcomes = outcomes.into_iter();
        let share = 1.0 / outcomes.clone().count() as f64;
        outcomes.for_each(|index| self.add(index, share));
    }
}

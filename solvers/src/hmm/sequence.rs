//! One run of observations.

use std::ops::Range;

use halflight_envs::{Error, Result};

/// Observations in time order: one row of numbers a step, with NaN for a missing value.
///
/// A categorical column holds the index of its symbol. Errors count steps from 0.
#[derive(Clone, Debug)]
pub struct Sequence {
    columns: usize,
    values: Vec<f64>,
    actions: Vec<usize>,
    origin: Option<Origin>,
}

/// The file that a sequence came from, and the line of each step.
#[derive(Clone, Debug)]
struct Origin {
    file: String,
    lines: Vec<u32>,
}

impl Sequence {
    /// A sequence from its rows, one after the other: `[steps, columns]`.
    pub fn new(columns: usize, values: Vec<f64>) -> Result<Self> {
        if values.is_empty() || !values.len().is_multiple_of(columns) {
            let count = values.len();
            return Err(Error::input(format!("{count} values do not fill rows of {columns}")));
        }
        if let Some(index) = values.iter().position(|value| value.is_infinite()) {
            return Err(Error::input(format!("step {}: a value is infinite", index / columns)));
        }
        Ok(Self { columns, values, actions: Vec::new(), origin: None })
    }

    /// Adds the action of each step, which picks the transition out of that step.
    pub fn with_actions(mut self, actions: Vec<usize>) -> Result<Self> {
        crate::dense::check_length(actions.len(), self.steps()).map_err(|e| e.at("actions"))?;
        self.actions = actions;
        Ok(self)
    }

    /// The number of steps, which is at least 1.
    pub fn steps(&self) -> usize {
        self.values.len() / self.columns
    }

    /// The number of values in a step.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// All rows, one after the other.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// One step's values.
    #[inline]
    pub fn row(&self, step: usize) -> &[f64] {
        &self.values[step * self.columns..][..self.columns]
    }

    /// One step's action; 0 in a sequence without actions.
    #[inline]
    pub fn action(&self, step: usize) -> usize {
        self.actions.get(step).copied().unwrap_or(0)
    }

    /// The line of one step, if the sequence was read from a file.
    pub fn line(&self, step: usize) -> Option<u32> {
        self.origin.as_ref().map(|origin| origin.lines[step])
    }

    pub(super) fn read_from(mut self, file: &str, lines: Vec<u32>) -> Self {
        self.origin = Some(Origin { file: file.into(), lines });
        self
    }

    /// The row and action of each of `steps`.
    pub(super) fn rows(&self, steps: Range<usize>) -> impl Iterator<Item = (&[f64], usize)> {
        steps.map(|step| (self.row(step), self.action(step)))
    }

    /// How an error names `step`.
    pub(super) fn place(&self, step: usize) -> String {
        match &self.origin {
            Some(origin) => format!("{}, line {} (step {step})", origin.file, origin.lines[step]),
            None => format!("step {step}"),
        }
    }
}

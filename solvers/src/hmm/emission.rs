//! The laws of an observation given the hidden state.

use halflight_envs::{Error, Result, rng::Rng};
use nalgebra::DVector;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::{
    dense::{Matrix, check_finite, check_law, check_rows, check_symmetric, draw, normal, require},
    linalg::{cholesky, from_rows},
};

/// The most columns in one Gaussian: a step's missing values are a bit set.
const MAX_JOINT_COLUMNS: usize = 64;
pub(super) const MAX_SYMBOLS: usize = 65_536;
/// Larger counts are not exact in an `f64`.
const MAX_COUNT: f64 = 1e15;

/// The law of some columns in each state.
///
/// A model's emissions take the columns of a step in order, and are independent given the state.
/// So a diagonal covariance is one Gaussian for each column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
#[non_exhaustive]
pub enum Emission {
    /// One or several reals.
    Gaussian {
        /// `[states][columns]`.
        means: Matrix,
        /// `[states][columns][columns]`.
        covariances: Vec<Matrix>,
    },
    /// The index of a symbol.
    Categorical {
        /// `[states][symbols]`.
        probabilities: Matrix,
    },
    /// A count.
    Poisson {
        /// `[states]`.
        rates: Vec<f64>,
    },
    /// A Gaussian real whose mean also depends on the step's action.
    Reward {
        /// `[actions][states]`.
        means: Matrix,
        /// The standard deviation, shared by all states and actions.
        sigma: f64,
    },
}

/// The shape of an [`Emission`], without its numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Family {
    /// Reals with a full covariance.
    Gaussian {
        /// How many.
        columns: usize,
    },
    /// One of some symbols.
    Categorical {
        /// How many.
        symbols: usize,
    },
    /// A count.
    Poisson,
    /// A real that depends on the action too.
    Reward {
        /// The number of actions.
        actions: usize,
    },
}

impl Family {
    /// The number of columns that it describes.
    pub fn columns(self) -> usize {
        match self {
            Self::Gaussian { columns } => columns,
            _ => 1,
        }
    }

    pub(super) fn free_parameters(self, states: usize) -> usize {
        match self {
            Self::Gaussian { columns } => states * (columns + columns * (columns + 1) / 2),
            Self::Categorical { symbols } => states * (symbols - 1),
            Self::Poisson => states,
            Self::Reward { actions } => states * actions + 1,
        }
    }

    pub(super) fn validate(self) -> Result<()> {
        let (count, name, most) = match self {
            Self::Gaussian { columns } => (columns, "columns in one Gaussian", MAX_JOINT_COLUMNS),
            Self::Categorical { symbols } => (symbols, "symbols", MAX_SYMBOLS),
            Self::Reward { actions } => (actions, "actions", super::model::MAX_ACTIONS),
            Self::Poisson => return Ok(()),
        };
        if (1..=most).contains(&count) {
            return Ok(());
        }
        Err(Error::input(format!("there are {count} {name}; from 1 to {most} are allowed")))
    }

    /// Refuses a value that no parameters could produce.
    pub(super) fn check_value(self, value: f64) -> Result<()> {
        let below = |limit: f64| (0.0..limit).contains(&value) && value.fract() == 0.0;
        let expected = match self {
            _ if value.is_nan() => return Ok(()),
            Self::Categorical { symbols } if !below(symbols as f64) => {
                format!("a symbol from 0 to {}", symbols - 1)
            }
            Self::Poisson if !below(MAX_COUNT) => "a count (a whole number from 0)".into(),
            _ if value.abs() > 1e100 => {
                return Err(Error::input(format!("{value:e} is too large; rescale the column")));
            }
            _ => return Ok(()),
        };
        Err(Error::input(format!("{value} is not {expected}")))
    }
}

/// The family of each column.
pub(super) fn by_column(families: &[Family]) -> impl Iterator<Item = Family> {
    families.iter().flat_map(|&family| std::iter::repeat_n(family, family.columns()))
}

/// Refuses a step that does not fit `families`.
pub(super) fn check_row(families: &[Family], row: &[f64]) -> Result<()> {
    let columns: usize = families.iter().map(|family| family.columns()).sum();
    if row.len() != columns {
        return Err(Error::input(format!("{} values, but the model has {columns}", row.len())));
    }
    by_column(families).zip(row).try_for_each(|(family, &value)| family.check_value(value))
}

impl Emission {
    /// A Gaussian over one column.
    pub fn gaussian(means: &[f64], variances: &[f64]) -> Self {
        Self::Gaussian {
            means: means.iter().map(|&mean| vec![mean]).collect(),
            covariances: variances.iter().map(|&variance| vec![vec![variance]]).collect(),
        }
    }

    /// Its shape.
    pub fn family(&self) -> Family {
        let width = |matrix: &Matrix| matrix.first().map_or(0, Vec::len);
        match self {
            Self::Gaussian { means, .. } => Family::Gaussian { columns: width(means) },
            Self::Categorical { probabilities } => {
                Family::Categorical { symbols: width(probabilities) }
            }
            Self::Poisson { .. } => Family::Poisson,
            Self::Reward { means, .. } => Family::Reward { actions: means.len() },
        }
    }

    pub(super) fn validate(&self, states: usize) -> Result<()> {
        self.family().validate()?;
        match self {
            Self::Gaussian { means, covariances } => {
                let columns = means[0].len();
                check_rows("means", means, states, |row| check_finite(row, columns))?;
                check_rows("covariances", covariances, states, |matrix| {
                    check_symmetric(matrix, columns)?;
                    let pivots = cholesky(from_rows(matrix)).map(|it| it.l_dirty().diagonal());
                    let definite = pivots.is_some_and(|pivots| pivots.min() > 1e-150);
                    definite.then_some(()).ok_or_else(|| Error::input("is not positive definite"))
                })
            }
            Self::Categorical { probabilities: rows } => {
                check_rows("probabilities", rows, states, |row| check_law(row, rows[0].len()))
            }
            Self::Poisson { rates } => check_rows("rates", rates, states, |rate| {
                require((0.0..=MAX_COUNT).contains(rate), "rates", "from 0 to 1e15")
            }),
            Self::Reward { means, sigma } => {
                check_rows("means", means, means.len(), |row| check_finite(row, states))?;
                require((1e-150..1e150).contains(sigma), "sigma", "positive and finite")
            }
        }
    }

    /// Appends one draw to `row`.
    pub(super) fn sample(&self, state: usize, action: usize, rng: &mut Rng, row: &mut Vec<f64>) {
        match self {
            Self::Gaussian { means, covariances } => {
                let factor = cholesky(from_rows(&covariances[state]));
                let lower = factor.expect("the model was validated").unpack();
                let noise = &lower * DVector::from_fn(lower.nrows(), |_, _| normal(rng));
                row.extend(means[state].iter().zip(&noise).map(|(mean, noise)| mean + noise));
            }
            Self::Categorical { probabilities } => {
                row.push(draw(&probabilities[state], rng) as f64);
            }
            // The only valid rate that the distribution refuses is 0.
            Self::Poisson { rates } => {
                row.push(rand_distr::Poisson::new(rates[state]).map_or(0.0, |law| rng.sample(law)));
            }
            Self::Reward { means, sigma } => row.push(means[action][state] + sigma * normal(rng)),
        }
    }

    /// The expected value of the first column, by which fitted states are sorted.
    pub(super) fn level(&self, state: usize) -> f64 {
        match self {
            Self::Gaussian { means, .. } => means[state][0],
            Self::Categorical { probabilities } => {
                probabilities[state].iter().enumerate().map(|(symbol, p)| symbol as f64 * p).sum()
            }
            Self::Poisson { rates } => rates[state],
            Self::Reward { means, .. } => means[0][state],
        }
    }

    /// The same law with state `order[i]` renamed to `i`.
    pub(super) fn reordered(&self, order: &[usize]) -> Self {
        match self {
            Self::Gaussian { means, covariances } => {
                Self::Gaussian { means: pick(means, order), covariances: pick(covariances, order) }
            }
            Self::Categorical { probabilities } => {
                Self::Categorical { probabilities: pick(probabilities, order) }
            }
            Self::Poisson { rates } => Self::Poisson { rates: pick(rates, order) },
            Self::Reward { means, sigma } => Self::Reward {
                means: means.iter().map(|row| pick(row, order)).collect(),
                sigma: *sigma,
            },
        }
    }
}

pub(super) fn pick<T: Clone>(items: &[T], order: &[usize]) -> Vec<T> {
    order.iter().map(|&index| items[index].clone()).collect()
}

//! A Gaussian over several columns, any of which may be missing.
//!
//! With the observed columns ordered first, one Cholesky factor `[L11 0; L21 L22]` gives all that
//! is needed: `z = L11⁻¹ (y - mean)` for the density, and for EM the missing residuals' mean
//! `L21 z` and covariance `L22 L22ᵀ`.

use std::collections::HashMap;

use nalgebra::DMatrix;

use super::{
    density::HALF_LN_TAU,
    lanes::{Block, LANES, flat},
};
use crate::{
    dense::Matrix,
    linalg::{cholesky_with_floor, to_rows},
};

/// The factors kept for patterns of missing columns may take about this many blocks: 32 MB.
const CACHED_BLOCKS: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(super) struct JointGaussian {
    columns: usize,
    covariances: Vec<Matrix>,
    /// `[blocks][columns]`.
    means: Vec<Block>,
    complete: Factor,
    partial: HashMap<u64, Factor>,
    whitened: Vec<Block>,
    /// Sums over steps of the weight, `[blocks]`.
    weights: Vec<Block>,
    /// Of the weighted residuals, `[blocks][columns]`.
    sums: Vec<Block>,
    /// Of their products, `[blocks][columns][columns]`; the lower triangle only.
    products: Vec<Block>,
}

#[derive(Clone, Debug)]
struct Factor {
    /// The columns, those observed first.
    order: Vec<usize>,
    observed: usize,
    /// `[blocks][columns][columns]`.
    lower: Vec<Block>,
    /// The reciprocal of the diagonal, `[blocks][columns]`.
    reciprocals: Vec<Block>,
    /// The log density at the mean, `[blocks]`.
    peaks: Vec<Block>,
}

/// `[blocks][entries]` from `value(state, entry)`. The last state fills the padding.
fn table(states: usize, entries: usize, value: impl Fn(usize, usize) -> f64) -> Vec<Block> {
    let block = |index: usize| {
        let state = |lane: usize| (index / entries * LANES + lane).min(states - 1);
        Block(std::array::from_fn(|lane| value(state(lane), index % entries)))
    };
    (0..states.div_ceil(LANES) * entries).map(block).collect()
}

impl Factor {
    fn new(covariances: &[Matrix], missing: u64) -> Self {
        let (states, columns) = (covariances.len(), covariances[0].len());
        let mut order: Vec<usize> = (0..columns).collect();
        order.sort_by_key(|column| missing >> column & 1);
        let observed = columns - missing.count_ones() as usize;
        let factorise = |matrix: &Matrix| {
            let ordered = DMatrix::from_fn(columns, columns, |i, j| matrix[order[i]][order[j]]);
            // Rounding can cancel a pivot in one order of the columns and not in another.
            let floors: Vec<f64> = order.iter().map(|&i| matrix[i][i] * f64::EPSILON).collect();
            cholesky_with_floor(ordered, &floors)
        };
        let lower: Vec<_> = covariances.iter().map(factorise).collect();
        let peak = |s: usize, _| (0..observed).map(|i| -lower[s][(i, i)].ln() - HALF_LN_TAU).sum();
        Self {
            lower: table(states, columns * columns, |s, at| lower[s][(at / columns, at % columns)]),
            reciprocals: table(states, columns, |s, i| 1.0 / lower[s][(i, i)]),
            peaks: table(states, 1, peak),
            order,
            observed,
        }
    }

    /// Writes `z` for one block of states, with zeros for the missing columns.
    #[inline(always)]
    fn whiten(&self, block: usize, values: &[f64], means: &[Block], whitened: &mut [Block]) {
        let columns = values.len();
        for (i, &column) in self.order[..self.observed].iter().enumerate() {
            let mut rest = Block::splat(values[column]) - means[block * columns + column];
            for (&entry, &z) in self.row(block, i).iter().zip(&whitened[..i]) {
                rest = rest - entry * z;
            }
            whitened[i] = rest * self.reciprocals[block * columns + i];
        }
        whitened[self.observed..].fill(Block::ZERO);
    }

    #[inline(always)]
    fn row(&self, block: usize, i: usize) -> &[Block] {
        let columns = self.order.len();
        &self.lower[(block * columns + i) * columns..][..columns]
    }
}

#[inline(always)]
fn dot(left: &[Block], right: &[Block]) -> Block {
    left.iter().zip(right).fold(Block::ZERO, |sum, (&a, &b)| sum + a * b)
}

impl JointGaussian {
    pub fn new(means: &Matrix, covariances: &[Matrix]) -> Self {
        let (states, columns) = (means.len(), means[0].len());
        let zeros = |entries| vec![Block::ZERO; states.div_ceil(LANES) * entries];
        Self {
            columns,
            covariances: covariances.to_vec(),
            means: table(states, columns, |state, column| means[state][column]),
            complete: Factor::new(covariances, 0),
            partial: HashMap::new(),
            whitened: vec![Block::ZERO; columns],
            weights: zeros(1),
            sums: zeros(columns),
            products: zeros(columns * columns),
        }
    }

    /// The missing columns as a bit set, whose factor is then in the cache.
    #[inline(always)]
    fn prepare(&mut self, values: &[f64]) -> u64 {
        let missing = values.iter().rfold(0, |bits, value| bits << 1 | u64::from(value.is_nan()));
        if missing != 0 && !self.partial.contains_key(&missing) {
            if self.partial.len() * self.complete.lower.len() > CACHED_BLOCKS {
                self.partial.clear();
            }
            self.partial.insert(missing, Factor::new(&self.covariances, missing));
        }
        missing
    }

    #[inline(always)]
    pub fn add_log_density(&mut self, values: &[f64], row: &mut [Block]) {
        let values = &values[..self.columns];
        let missing = self.prepare(values);
        let factor = if missing == 0 { &self.complete } else { &self.partial[&missing] };
        for (block, total) in row.iter_mut().enumerate() {
            factor.whiten(block, values, &self.means, &mut self.whitened);
            // A distance that overflowed to NaN is infinite.
            let distance = dot(&self.whitened, &self.whitened).map(|d| d.min(f64::INFINITY));
            *total += factor.peaks[block] - Block::splat(0.5) * distance;
        }
    }

    #[inline(always)]
    pub fn accumulate(&mut self, values: &[f64], weights: &[Block]) {
        let (columns, values) = (self.columns, &values[..self.columns]);
        let missing = self.prepare(values);
        if missing.count_ones() as usize == columns {
            return;
        }
        let factor = if missing == 0 { &self.complete } else { &self.partial[&missing] };
        for (block, &weight) in weights.iter().enumerate() {
            let (order, observed) = (&factor.order, factor.observed);
            let residuals = &mut self.whitened;
            if missing != 0 {
                factor.whiten(block, values, &self.means, residuals);
                for i in observed..columns {
                    residuals[i] = dot(&factor.row(block, i)[..observed], residuals);
                }
            }
            for (residual, &column) in residuals.iter_mut().zip(&order[..observed]) {
                *residual = Block::splat(values[column]) - self.means[block * columns + column];
            }
            self.weights[block] += weight;
            for (i, &first) in order.iter().enumerate() {
                self.sums[block * columns + first] += weight * residuals[i];
                for (j, &second) in order[..=i].iter().enumerate() {
                    let mut product = residuals[i] * residuals[j];
                    if j >= observed {
                        let unseen = |row| &factor.row(block, row)[observed..];
                        product += dot(unseen(i), unseen(j));
                    }
                    let row = block * columns + first.max(second);
                    self.products[row * columns + first.min(second)] += weight * product;
                }
            }
        }
    }

    /// The M-step. `floors` holds each column's least variance.
    pub fn maximise(&self, means: &mut Matrix, covariances: &mut [Matrix], floors: &[f64]) {
        let columns = self.columns;
        for (state, &weight) in flat(&self.weights)[..means.len()].iter().enumerate() {
            if weight < super::density::UNVISITED {
                continue;
            }
            let (first, lane) = (state / LANES * columns, state % LANES);
            let shift = |i: usize| self.sums[first + i].0[lane] / weight;
            let entry = |i: usize, j: usize| {
                self.products[(first + i) * columns + j].0[lane] / weight - shift(i) * shift(j)
            };
            let lower = cholesky_with_floor(DMatrix::from_fn(columns, columns, entry), floors);
            // Unlike `*`, `tr_mul` gives the same bits on every CPU.
            let upper = lower.transpose();
            covariances[state] = to_rows(&upper.tr_mul(&upper));
            means[state].iter_mut().enumerate().for_each(|(i, mean)| *mean += shift(i));
        }
    }
}

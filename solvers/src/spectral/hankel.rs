//! The Hankel matrix (Equations 1 to 4), and the predictive state representation in it (5 to 7).

use halflight_envs::{Error, Result};
use nalgebra::{DMatrix, DVector};

use super::{Operators, Record, SpectralConfig, Symbol, config::MAX_STATES, record::Pair};

const MAX_CELLS: usize = 1 << 22;
/// The fewest windows from which the law of one sequence of actions is estimated.
const LEAST_WINDOWS: f64 = 10.0;

pub(super) fn check_size(rows: usize, columns: usize) -> Result<()> {
    if rows.saturating_mul(columns) <= MAX_CELLS {
        return Ok(());
    }
    Err(Error::input(format!(
        "`history_length`: the Hankel matrix would have more than {MAX_CELLS} entries; lower this \
         or `test_length`"
    )))
}

/// The strings that occur, as a tree. The first is the empty one.
struct Strings(Vec<Prefix>);

#[derive(Default)]
struct Prefix {
    weight: f64,
    longer: Vec<(Pair, u32)>,
}

impl Strings {
    fn new() -> Self {
        Self(vec![Prefix::default()])
    }

    fn find(&self, from: usize, pair: Pair) -> Option<usize> {
        self.0[from].longer.iter().find(|(other, _)| *other == pair).map(|found| found.1 as usize)
    }

    fn extend(&mut self, from: usize, pair: Pair) -> Result<usize> {
        if let Some(known) = self.find(from, pair) {
            return Ok(known);
        }
        let fresh = self.0.len();
        check_size(fresh, 1)?;
        self.0[from].longer.push((pair, fresh as u32));
        self.0.push(Prefix::default());
        Ok(fresh)
    }

    /// Adds 1 to a string and to each of its prefixes.
    fn count(&mut self, string: impl Iterator<Item = Pair>) -> Result<()> {
        let mut node = 0;
        self.0[0].weight += 1.0;
        for pair in string {
            node = self.extend(node, pair)?;
            self.0[node].weight += 1.0;
        }
        Ok(())
    }

    /// The strings of up to `length` steps with their nodes, the shortest first.
    fn up_to(&self, length: usize) -> Vec<(Vec<Pair>, usize)> {
        let (mut found, mut next) = (vec![(Vec::new(), 0)], 0);
        while let Some((string, node)) = found.get(next).filter(|of| of.0.len() < length).cloned() {
            let extended =
                |&(pair, to): &(Pair, u32)| ([&string[..], &[pair]].concat(), to as usize);
            found.extend(self.0[node].longer.iter().map(extended));
            next += 1;
        }
        found
    }
}

/// The probability of each history followed by each test, given their actions.
pub struct Hankel {
    symbols: Vec<Symbol>,
    actions: usize,
    /// The shortest first.
    histories: Vec<Vec<Pair>>,
    /// `[history, test]`. The first of each is empty.
    matrix: DMatrix<f64>,
}

impl Hankel {
    /// The matrix that endless random play in `model` would give.
    pub fn exact(model: &Operators, config: &SpectralConfig) -> Result<Self> {
        let mut strings = Strings::new();
        let mut open = vec![(0, model.start.clone(), config.history_length + config.test_length)];
        while let Some((node, mass, steps_left)) = open.pop() {
            strings.0[node].weight = mass.dot(&model.end);
            for (action, steps) in model.steps.iter().enumerate().filter(|_| steps_left > 0) {
                for (symbol, step) in steps.iter().enumerate() {
                    let next = step.tr_mul(&mass);
                    if next.dot(&model.end) > 1e-15 {
                        let pair = (action as u8, symbol as u8);
                        open.push((strings.extend(node, pair)?, next, steps_left - 1));
                    }
                }
            }
        }
        Self::new(&strings, &model.symbols, model.actions(), config)
    }

    /// The estimate from every window of `record`.
    pub fn count(record: &Record, config: &SpectralConfig) -> Result<Self> {
        let length = config.history_length + config.test_length;
        let (mut strings, mut plans) = (Strings::new(), Strings::new());
        // Only whole windows count, so that all entries share one law of the first state.
        for window in record.runs.iter().flat_map(|run| run.windows(length)) {
            strings.count(window.iter().copied())?;
            plans.count(window.iter().map(|&(action, _)| (action, 0)))?;
        }
        let (all, wanted) = (plans.up_to(length), (record.actions as f64).powi(length as i32));
        let is_known = |(plan, node): &&(Vec<Pair>, usize)| {
            plan.len() == length && plans.0[*node].weight >= LEAST_WINDOWS
        };
        let known = all.iter().filter(is_known).count();
        if (known as f64) < wanted {
            return Err(Error::input(format!(
                "too little data: in {} steps, only {known} of the {wanted} sequences of {length} \
                 actions occur {LEAST_WINDOWS} times; take {} or more random steps in episodes of \
                 at least {length}, or lower `history_length` or `test_length`",
                record.steps(),
                1000.0 * wanted
            )));
        }
        let mut open = vec![(0, 0)];
        while let Some((node, plan)) = open.pop() {
            strings.0[node].weight /= plans.0[plan].weight;
            let longer = strings.0[node].longer.iter();
            open.extend(
                longer.filter_map(|&((a, _), to)| Some((to as usize, plans.find(plan, (a, 0))?))),
            );
        }
        Self::new(&strings, &record.symbols, record.actions, config)
    }

    fn new(
        strings: &Strings,
        symbols: &[Symbol],
        actions: usize,
        config: &SpectralConfig,
    ) -> Result<Self> {
        let [histories, tests] =
            [config.history_length, config.test_length].map(|n| strings.up_to(n));
        check_size(histories.len(), tests.len())?;
        let matrix = DMatrix::from_fn(histories.len(), tests.len(), |history, test| {
            let mut pairs = tests[test].0.iter();
            let joined =
                pairs.try_fold(histories[history].1, |node, &pair| strings.find(node, pair));
            joined.map_or(0.0, |node| strings.0[node].weight)
        });
        let histories = histories.into_iter().map(|(string, _)| string).collect();
        Ok(Self { symbols: symbols.into(), actions, histories, matrix })
    }

    /// The entries, `[history][test]`.
    pub fn entries(&self) -> crate::Matrix {
        self.matrix.row_iter().map(|row| row.iter().copied().collect()).collect()
    }

    /// The leading singular values as shares of the largest, and the PSR of those that count.
    pub(super) fn factorise(&self, config: &SpectralConfig) -> Result<(Vec<f64>, Operators)> {
        let failed = || Error::run("the singular value decomposition did not converge");
        let svd = self
            .matrix
            .clone()
            .try_svd(false, true, 5.0 * f64::EPSILON, 100_000)
            .ok_or_else(failed)?;
        let largest = svd.singular_values[0];
        let ratios: Vec<_> =
            svd.singular_values.iter().take(MAX_STATES).map(|s| s / largest).collect();
        let rank = ratios.iter().filter(|&&ratio| ratio >= config.rank_threshold).count();
        // A = U Σ = H V: a predictive state for each history.
        let states = &self.matrix * svd.v_t.ok_or_else(failed)?.rows(0, rank).transpose();
        let short = self.histories.partition_point(|history| history.len() < config.history_length);
        let unfit = || {
            Error::input(format!(
                "`history_length`: shorter histories do not reach all {rank} states; raise this, \
                 or `rank_threshold` for fewer states"
            ))
        };
        let inverse = left_inverse(states.rows(0, short).into()).ok_or_else(unfit)?;
        let mut steps = vec![vec![DMatrix::zeros(rank, rank); self.symbols.len()]; self.actions];
        let rows: std::collections::HashMap<_, _> =
            self.histories.iter().map(|h| &h[..]).zip(0..).collect();
        for (row, history) in self.histories.iter().enumerate() {
            let Some((&(action, symbol), before)) = history.split_last() else { continue };
            steps[action as usize][symbol as usize] +=
                inverse.column(rows[before]) * states.row(row);
        }
        let start = states.row(0).transpose();
        let end: DVector<f64> = left_inverse(states).ok_or_else(unfit)? * self.matrix.column(0);
        Ok((ratios, Operators { symbols: self.symbols.clone(), start, end, steps }))
    }
}

/// The pseudo-inverse of a matrix whose columns are independent.
fn left_inverse(matrix: DMatrix<f64>) -> Option<DMatrix<f64>> {
    let (orthogonal, upper) = (matrix.nrows() >= matrix.ncols()).then(|| matrix.qr())?.unpack();
    let pivots = upper.diagonal().abs();
    upper
        .solve_upper_triangular(&orthogonal.transpose())
        .filter(|_| pivots.min() > 1e-12 * pivots.max())
}

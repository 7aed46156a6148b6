//! Emissions laid out for speed: their log densities, and the sums that EM needs of them.

use std::ops::Range;

use super::{
    joint::JointGaussian,
    lanes::{Block, LANES, flat, pack},
};
use crate::hmm::{Emission, Hmm, Sequence};

/// `ln(2π) / 2`.
pub(crate) const HALF_LN_TAU: f64 = 0.918_938_533_204_672_8;
/// A state with less expected time than this keeps its parameters.
pub(super) const UNVISITED: f64 = 1e-100;
/// EM keeps a positive probability at least this, which keeps its model on the scaled path.
const LEAST_PROBABILITY: f64 = 1e-30;

/// All of a model's emissions.
#[derive(Clone, Debug)]
pub(crate) struct Densities {
    /// Each emission, with its first column.
    parts: Vec<(usize, Part)>,
    /// The log density of a step with nothing observed: 0, and `-inf` in the padding.
    blank: Vec<Block>,
}

#[derive(Clone, Debug)]
enum Part {
    /// `[actions][blocks]`, with one row if the action does not matter.
    Normal(Vec<Normal>),
    Joint(Box<JointGaussian>),
    /// Both `[symbols][blocks]`.
    Table {
        log_probabilities: Vec<Block>,
        counts: Vec<Block>,
    },
    /// `[blocks]`.
    Poisson(Vec<Poisson>),
}

#[derive(Clone, Copy, Debug, Default)]
struct Normal {
    mean: Block,
    /// The log density at the mean.
    peak: Block,
    /// `-1 / (2 variance)`.
    curvature: Block,
    weight: Block,
    /// Of residuals about `mean`, which loses no digits when the data lie far from 0.
    sum: Block,
    squares: Block,
}

#[derive(Clone, Copy, Debug, Default)]
struct Poisson {
    rate: Block,
    log_rate: Block,
    weight: Block,
    sum: Block,
}

fn normals(
    states: usize,
    mean: impl Fn(usize) -> f64,
    variance: impl Fn(usize) -> f64,
) -> Vec<Normal> {
    let normal = |(mean, variance): (Block, Block)| Normal {
        mean,
        peak: variance.map(|v| -0.5 * v.ln() - HALF_LN_TAU),
        curvature: variance.map(|v| -0.5 / v),
        ..Normal::default()
    };
    pack(states, 0.0, mean).into_iter().zip(pack(states, 1.0, variance)).map(normal).collect()
}

impl Part {
    fn new(emission: &Emission, states: usize) -> Self {
        match emission {
            Emission::Gaussian { means, covariances } if means[0].len() == 1 => {
                Self::Normal(normals(states, |s| means[s][0], |s| covariances[s][0][0]))
            }
            Emission::Gaussian { means, covariances } => {
                Self::Joint(Box::new(JointGaussian::new(means, covariances)))
            }
            Emission::Reward { means, sigma } => Self::Normal(
                means
                    .iter()
                    .flat_map(|row| normals(states, |s| row[s], |_| sigma * sigma))
                    .collect(),
            ),
            Emission::Categorical { probabilities } => {
                let column = |symbol| pack(states, 0.0, |s| f64::ln(probabilities[s][symbol]));
                let table: Vec<Block> = (0..probabilities[0].len()).flat_map(column).collect();
                Self::Table { counts: vec![Block::ZERO; table.len()], log_probabilities: table }
            }
            Emission::Poisson { rates } => {
                let block = |rate: Block| Poisson {
                    rate,
                    log_rate: rate.map(f64::ln),
                    ..Poisson::default()
                };
                Self::Poisson(pack(states, 1.0, |s| rates[s]).into_iter().map(block).collect())
            }
        }
    }
}

impl Densities {
    pub fn new(model: &Hmm) -> Self {
        let mut next_column = 0;
        let part = |emission: &Emission| {
            let column = next_column;
            next_column += emission.family().columns();
            (column, Part::new(emission, model.states()))
        };
        Self {
            parts: model.emissions.iter().map(part).collect(),
            blank: pack(model.states(), f64::NEG_INFINITY, |_| 0.0),
        }
    }

    /// The log density of one step in each state, followed by padding.
    pub fn of_step(&mut self, sequence: &Sequence, step: usize) -> Vec<f64> {
        let mut row = self.blank.clone();
        self.write(sequence, step..step + 1, row.len(), &mut row);
        flat(&row).to_vec()
    }

    /// Writes the log densities of `steps` into `rows`, `[steps][blocks]`.
    #[inline(always)]
    pub(super) fn write(
        &mut self,
        sequence: &Sequence,
        steps: Range<usize>,
        blocks: usize,
        rows: &mut [Block],
    ) {
        for row in rows.chunks_exact_mut(blocks) {
            row.copy_from_slice(&self.blank[..blocks]);
        }
        for (column, part) in &mut self.parts {
            for step in steps.clone() {
                let (values, action) = (sequence.row(step), sequence.action(step));
                let row = &mut rows[(step - steps.start) * blocks..][..blocks];
                let value = values[*column];
                match part {
                    Part::Joint(joint) => joint.add_log_density(&values[*column..], row),
                    _ if value.is_nan() => {}
                    Part::Normal(normals) => {
                        let first = (action * blocks).min(normals.len() - blocks);
                        for (total, normal) in row.iter_mut().zip(&normals[first..][..blocks]) {
                            let residual = Block::splat(value) - normal.mean;
                            *total += normal.peak + normal.curvature * residual * residual;
                        }
                    }
                    Part::Table { log_probabilities: table, .. } => {
                        let entries = &table[value as usize * blocks..][..blocks];
                        row.iter_mut().zip(entries).for_each(|(total, &entry)| *total += entry);
                    }
                    Part::Poisson(laws) => {
                        let constant = Block::splat(ln_factorial(value));
                        for (total, law) in row.iter_mut().zip(&laws[..blocks]) {
                            // A rate of 0 gives a count of 0 surely, where 0 · ln 0 would be NaN.
                            let log_rate = if value > 0.0 { law.log_rate } else { Block::ZERO };
                            *total += Block::splat(value) * log_rate - law.rate - constant;
                        }
                    }
                }
            }
        }
    }

    /// Adds a sequence to the sums, given the smoothed law of each step, `[steps][blocks]`.
    #[inline(always)]
    pub(super) fn accumulate(&mut self, sequence: &Sequence, blocks: usize, laws: &[Block]) {
        for (column, part) in &mut self.parts {
            for (step, law) in laws.chunks_exact(blocks).enumerate() {
                let (values, action) = (sequence.row(step), sequence.action(step));
                let value = values[*column];
                match part {
                    Part::Joint(joint) => joint.accumulate(&values[*column..], law),
                    _ if value.is_nan() => {}
                    Part::Normal(normals) => {
                        let first = (action * blocks).min(normals.len() - blocks);
                        for (normal, &weight) in normals[first..][..blocks].iter_mut().zip(law) {
                            let residual = Block::splat(value) - normal.mean;
                            normal.weight += weight;
                            normal.sum += weight * residual;
                            normal.squares += weight * residual * residual;
                        }
                    }
                    Part::Table { counts, .. } => {
                        let counts = &mut counts[value as usize * blocks..][..blocks];
                        counts.iter_mut().zip(law).for_each(|(count, &weight)| *count += weight);
                    }
                    Part::Poisson(sums) => {
                        for (sums, &weight) in sums[..blocks].iter_mut().zip(law) {
                            sums.weight += weight;
                            sums.sum += weight * Block::splat(value);
                        }
                    }
                }
            }
        }
    }

    /// The M-step of `model`'s emissions. `floors` holds each column's least variance.
    pub fn maximise(&self, model: &mut Hmm, floors: &[f64]) {
        let (states, blocks) = (model.states(), self.blank.len());
        for ((column, part), emission) in self.parts.iter().zip(&mut model.emissions) {
            match (part, emission) {
                (Part::Joint(joint), Emission::Gaussian { means, covariances }) => {
                    joint.maximise(means, covariances, &floors[*column..]);
                }
                (Part::Normal(normals), Emission::Gaussian { means, covariances }) => {
                    for (state, weight, mean, scatter) in moments(normals, states) {
                        means[state][0] = mean;
                        covariances[state][0][0] = (scatter / weight).max(floors[*column]);
                    }
                }
                (Part::Normal(normals), Emission::Reward { means, sigma }) => {
                    let (mut total_weight, mut total_scatter) = (UNVISITED, 0.0);
                    for (means, normals) in means.iter_mut().zip(normals.chunks(blocks)) {
                        for (state, weight, mean, scatter) in moments(normals, states) {
                            means[state] = mean;
                            total_weight += weight;
                            total_scatter += scatter;
                        }
                    }
                    *sigma = (total_scatter / total_weight).max(floors[*column]).sqrt();
                }
                (Part::Table { counts, .. }, Emission::Categorical { probabilities }) => {
                    for (state, law) in probabilities.iter_mut().enumerate() {
                        let counts: Vec<_> =
                            counts.chunks(blocks).map(|c| flat(c)[state]).collect();
                        estimate_law(law, &counts);
                    }
                }
                (Part::Poisson(sums), Emission::Poisson { rates }) => {
                    for (state, rate) in rates.iter_mut().enumerate() {
                        let (sums, lane) = (&sums[state / LANES], state % LANES);
                        if sums.weight.0[lane] > UNVISITED && *rate > 0.0 {
                            *rate = (sums.sum.0[lane] / sums.weight.0[lane]).max(LEAST_PROBABILITY);
                        }
                    }
                }
                _ => unreachable!("the parts were built from these emissions"),
            }
        }
    }
}

/// Each visited state with its weight, its new mean and the sum of squares about that mean.
fn moments(normals: &[Normal], states: usize) -> impl Iterator<Item = (usize, f64, f64, f64)> {
    (0..states).filter_map(move |state| {
        let Normal { mean, weight, sum, squares, .. } = normals[state / LANES];
        let [mean, weight, sum, squares] = [mean, weight, sum, squares].map(|b| b.0[state % LANES]);
        let shift = sum / weight;
        (weight > UNVISITED).then_some((state, weight, mean + shift, squares - shift * sum))
    })
}

/// Replaces `law` by the frequencies in `counts`, if there are any. Zeros stay zeros, and no
/// other entry becomes one.
pub(crate) fn estimate_law(law: &mut [f64], counts: &[f64]) {
    let total: f64 = counts.iter().sum();
    for (probability, count) in law.iter_mut().zip(counts) {
        if total > UNVISITED && *probability > 0.0 {
            *probability = (count / total).max(LEAST_PROBABILITY);
        }
    }
}

fn ln_factorial(count: f64) -> f64 {
    static SMALL: std::sync::LazyLock<[f64; 1024]> =
        std::sync::LazyLock::new(|| std::array::from_fn(|n| libm::lgamma(n as f64 + 1.0)));
    SMALL.get(count as usize).copied().unwrap_or_else(|| libm::lgamma(count + 1.0))
}

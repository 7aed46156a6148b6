//! Sums, draws and checks on slices of `f64`.

use halflight_envs::{Error, Result, rng::Rng};
use rand::RngExt;

/// A matrix as a list of its rows.
pub type Matrix = Vec<Vec<f64>>;

pub(crate) fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

pub(crate) fn max(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
}

/// The index of the first of the greatest values.
pub(crate) fn argmax(values: &[f64]) -> usize {
    (0..values.len()).fold(0, |best, index| if values[index] > values[best] { index } else { best })
}

/// The index of a greatest value, with ties broken at random.
pub(crate) fn draw_best(values: &[f64], rng: &mut Rng) -> usize {
    let best = max(values);
    let mut ties = (0..values.len()).filter(|&index| values[index] == best);
    match ties.clone().count() {
        0 | 1 => ties.next(),
        count => ties.nth(rng.random_range(0..count)),
    }
    .unwrap_or(0)
}

/// `target += weight * values`.
pub(crate) fn add_scaled(target: &mut [f64], weight: f64, values: &[f64]) {
    target.iter_mut().zip(values).for_each(|(sum, value)| *sum += weight * value);
}

/// `Mᵀ v`: the law that follows `law` under the row-stochastic `matrix`.
pub(crate) fn propagate(law: &[f64], matrix: &Matrix) -> Vec<f64> {
    let mut next = vec![0.0; matrix[0].len()];
    law.iter().zip(matrix).for_each(|(&mass, row)| add_scaled(&mut next, mass, row));
    next
}

/// Divides `weights` by their sum, and returns the sum.
pub(crate) fn normalise(weights: &mut [f64]) -> f64 {
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    total
}

/// Turns log weights into probabilities, and returns the log of the weights' sum.
pub(crate) fn softmax(values: &mut [f64]) -> f64 {
    let peak = max(values);
    if peak == f64::NEG_INFINITY {
        return peak;
    }
    values.iter_mut().for_each(|value| *value = (*value - peak).exp());
    peak + normalise(values).ln()
}

/// An index drawn in proportion to `weights`. One of weight zero is never drawn, unless all are.
pub(crate) fn draw(weights: &[f64], rng: &mut Rng) -> usize {
    let mut left = rng.random::<f64>() * weights.iter().sum::<f64>();
    let mut chosen = 0;
    for (index, &weight) in weights.iter().enumerate().filter(|(_, weight)| **weight > 0.0) {
        chosen = index;
        left -= weight;
        if left < 0.0 {
            break;
        }
    }
    chosen
}

/// `count` indices in proportion to `weights`, which sum to 1, by evenly spaced draws.
pub(crate) fn resample<'a>(
    weights: &'a [f64],
    count: usize,
    rng: &mut Rng,
) -> impl Iterator<Item = usize> + use<'a> {
    let offset = 1.0 - rng.random::<f64>();
    at_points(weights, (0..count).map(move |index| (index as f64 + offset) / count as f64))
}

/// The index whose share of `weights` covers each of the rising `points` in `(0, 1]`.
pub(crate) fn at_points(
    weights: &[f64],
    points: impl Iterator<Item = f64>,
) -> impl Iterator<Item = usize> {
    let last = weights.iter().rposition(|&weight| weight > 0.0).unwrap_or(0);
    let (mut index, mut covered) = (0, weights[0]);
    points.map(move |point| {
        while covered < point && index < last {
            index += 1;
            covered += weights[index];
        }
        index
    })
}

pub(crate) fn normal(rng: &mut Rng) -> f64 {
    rng.sample(rand_distr::StandardNormal)
}

pub(crate) fn check_length(found: usize, expected: usize) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    Err(Error::input(format!("has {found} entries, but needs {expected}")))
}

/// Requires `length` finite numbers.
pub(crate) fn check_finite(values: &[f64], length: usize) -> Result<()> {
    check_length(values.len(), length)?;
    match values.iter().find(|value| !value.is_finite()) {
        Some(value) => Err(Error::input(format!("holds {value}, which is not a finite number"))),
        None => Ok(()),
    }
}

/// Requires `length` probabilities that sum to 1.
pub(crate) fn check_law(law: &[f64], length: usize) -> Result<()> {
    check_finite(law, length)?;
    if let Some(value) = law.iter().find(|value| **value < 0.0) {
        return Err(Error::input(format!("holds the negative probability {value}")));
    }
    match law.iter().sum::<f64>() {
        total if (total - 1.0).abs() <= 1e-6 => Ok(()),
        total => Err(Error::input(format!("sums to {}, not 1", total as f32))),
    }
}

/// Requires `count` rows that pass `check`. An error names the row as `name[index]`.
pub(crate) fn check_rows<T>(
    name: &str,
    rows: &[T],
    count: usize,
    check: impl Fn(&T) -> Result<()>,
) -> Result<()> {
    check_length(rows.len(), count).map_err(|error| error.at(name))?;
    rows.iter()
        .enumerate()
        .try_for_each(|(index, row)| check(row).map_err(|e| e.at(format!("{name}[{index}]"))))
}

/// Requires a symmetric `size × size` matrix of finite numbers.
pub(crate) fn check_symmetric(matrix: &Matrix, size: usize) -> Result<()> {
    check_length(matrix.len(), size)?;
    matrix.iter().try_for_each(|row| check_finite(row, size))?;
    for (i, j) in (0..size).flat_map(|i| (0..i).map(move |j| (i, j))) {
        let scale = matrix[i][i].abs().sqrt() * matrix[j][j].abs().sqrt();
        if (matrix[i][j] - matrix[j][i]).abs() > 1e-9 * scale {
            return Err(Error::input(format!("is not symmetric at row {i}, column {j}")));
        }
    }
    Ok(())
}

/// Refuses the setting `key` unless `valid`, saying what it `must` be.
pub(crate) fn require(valid: bool, key: &str, must: impl std::fmt::Display) -> Result<()> {
    if valid { Ok(()) } else { Err(Error::input(format!("`{key}` must be {must}"))) }
}

/// Gives the setting `key` its default. Where the planner has none it would ignore the key, which is refused.
pub(crate) fn settle<T: Copy>(
    key: &str,
    value: &mut Option<T>,
    default: Option<T>,
) -> Result<Option<T>> {
    require(default.is_some() || value.is_none(), key, "left out for this planner")?;
    *value = value.or(default);
    Ok(*value)
}

/// `e^x` for `x` from -700 to 0, without branches, to a relative 1e-14.
#[inline(always)]
pub(crate) fn exp(x: f64) -> f64 {
    // Adding 1.5 · 2^52 rounds to a whole number, and leaves it in the low bits.
    const ROUND: f64 = 6_755_399_441_055_744.0;
    // ln 2 in two parts, the first short enough that its multiples are exact.
    const LN_2_HIGH: f64 = 0.693_145_751_953_125;
    const LN_2_LOW: f64 = 1.428_606_820_309_417_3e-6;
    let rounded = x * std::f64::consts::LOG2_E + ROUND;
    let power = rounded - ROUND;
    let r = (x - power * LN_2_HIGH) - power * LN_2_LOW;
    // Taylor's series to r^11, grouped by Estrin's scheme.
    let pair = |even: f64, odd: f64| 1.0 / even + r * (1.0 / odd);
    let (r2, r4) = (r * r, (r * r) * (r * r));
    let low = pair(1.0, 1.0) + r2 * pair(2.0, 6.0);
    let middle = pair(24.0, 120.0) + r2 * pair(720.0, 5040.0);
    let high = pair(40_320.0, 362_880.0) + r2 * pair(3_628_800.0, 39_916_800.0);
    (low + r4 * (middle + r4 * high)) * f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52)
}

#[cfg(test)]
mod tests {
    #[test]
    fn exp_matches_the_standard_library() {
        for x in (0..100_000).map(|index| f64::from(index) * -0.007) {
            assert!((super::exp(x) / x.exp() - 1.0).abs() < 1e-14, "at {x}");
        }
    }
}

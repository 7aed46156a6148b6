//! Ops that treat each row on its own.

use std::ops::Range;

use crate::{Isa, math::dot};

/// Added to the mean square in [`rms_norm`].
pub const RMS_EPSILON: f32 = 1e-5;

/// Each row of `left` followed by the same row of `right`.
pub fn join([left, right]: [&[f32]; 2], widths: [usize; 2]) -> Vec<f32> {
    let mut y = Vec::with_capacity(left.len() + right.len());
    for (left, right) in left.chunks_exact(widths[0]).zip(right.chunks_exact(widths[1])) {
        y.extend_from_slice(left);
        y.extend_from_slice(right);
    }
    y
}

/// The gradients of [`join`]'s inputs. One that is not `wanted` is left empty.
pub fn join_backward(dy: &[f32], [left, right]: [usize; 2], wanted: [bool; 2]) -> [Vec<f32>; 2] {
    [(0..left, wanted[0]), (left..left + right, wanted[1])].map(|(columns, wanted)| {
        let rows = dy.chunks_exact(left + right).filter(|_| wanted);
        rows.map(|row| &row[columns.clone()]).collect::<Vec<_>>().concat()
    })
}

/// Replaces each of the consecutive `groups` of logits in each row by its log-softmax.
pub fn log_softmax(x: &[f32], groups: &[usize]) -> Vec<f32> {
    let mut y = x.to_vec();
    for_groups(x.len(), groups, |group| {
        let highest = x[group.clone()].iter().copied().fold(f32::NEG_INFINITY, f32::max);
        y[group].iter_mut().for_each(|logit| *logit -= highest);
    });
    // Groups are short, so only a loop over all of them fills the vectors.
    let powers = probabilities(&y);
    for_groups(x.len(), groups, |group| {
        let log_sum = powers[group.clone()].iter().sum::<f32>().ln();
        y[group].iter_mut().for_each(|logit| *logit -= log_sum);
    });
    y
}

/// Shows `visit` the places of each of the repeating `groups` among `length` floats.
#[inline(always)]
fn for_groups(length: usize, groups: &[usize], mut visit: impl FnMut(Range<usize>)) {
    let mut start = 0;
    while start < length {
        for count in groups {
            visit(start..start + count);
            start += count;
        }
    }
}

/// The exponential of each of `logs`.
fn probabilities(logs: &[f32]) -> Vec<f32> {
    let mut all = logs.to_vec();
    Isa::current().vectorize(
        #[inline(always)]
        |math| {
            for value in &mut all {
                // A masked action has probability zero; a tiny one would only breed denormals.
                *value = if *value < -60.0 { 0.0 } else { math.exp(*value) };
            }
        },
    );
    all
}

/// The gradient of [`log_softmax`]'s input.
pub fn log_softmax_backward(y: &[f32], dy: &[f32], groups: &[usize]) -> Vec<f32> {
    let mut dx = probabilities(y);
    for_groups(y.len(), groups, |group| {
        let total: f32 = dy[group.clone()].iter().sum();
        let both = dx[group.clone()].iter_mut().zip(&dy[group]);
        both.for_each(|(slot, dy)| *slot = dy - *slot * total);
    });
    dx
}

/// `Σ a b` over each row of `width` floats.
pub fn row_dots(a: &[f32], b: &[f32], width: usize) -> Vec<f32> {
    a.chunks_exact(width).zip(b.chunks_exact(width)).map(|(a, b)| dot(a, b)).collect()
}

/// Each row of `x` times its one of `factors`.
pub fn scale_rows(mut x: Vec<f32>, factors: &[f32]) -> Vec<f32> {
    let width = x.len() / factors.len();
    for (row, factor) in x.chunks_exact_mut(width).zip(factors) {
        row.iter_mut().for_each(|value| *value *= factor);
    }
    x
}

/// `-Σ p ln p` for each row of `width` log-probabilities.
pub fn entropy(logs: &[f32], width: usize) -> Vec<f32> {
    row_dots(&probabilities(logs), logs, width).into_iter().map(|sum| -sum).collect()
}

/// The gradient of [`entropy`]'s input.
pub fn entropy_backward(logs: &[f32], dy: &[f32]) -> Vec<f32> {
    let mut slopes = probabilities(logs);
    slopes.iter_mut().zip(logs).for_each(|(slope, log)| *slope *= -1.0 - log);
    scale_rows(slopes, dy)
}

#[inline(always)]
fn inverse_rms(row: &[f32]) -> f32 {
    (dot(row, row) / row.len() as f32 + RMS_EPSILON).sqrt().recip()
}

/// Divides each row of `width` floats by its root mean square.
pub fn rms_norm(x: &[f32], width: usize) -> Vec<f32> {
    let mut y = x.to_vec();
    Isa::current().vectorize(
        #[inline(always)]
        |_| {
            for row in y.chunks_exact_mut(width) {
                let scale = inverse_rms(row);
                for value in row {
                    *value *= scale;
                }
            }
        },
    );
    y
}

/// The gradient of [`rms_norm`]'s input.
pub fn rms_norm_backward(x: &[f32], dy: &[f32], width: usize) -> Vec<f32> {
    let mut dx = dy.to_vec();
    Isa::current().vectorize(
        #[inline(always)]
        |_| {
            for (x, dx) in x.chunks_exact(width).zip(dx.chunks_exact_mut(width)) {
                let scale = inverse_rms(x);
                let along = dot(dx, x) * scale * scale / width as f32;
                for (dx, x) in dx.iter_mut().zip(x) {
                    *dx = scale * (*dx - along * x);
                }
            }
        },
    );
    dx
}

/// Each row less its mean. This map is its own backward pass.
pub fn centred(x: &[f32], width: usize) -> Vec<f32> {
    let (mut y, ones) = (x.to_vec(), vec![1.0; width]);
    Isa::current().vectorize(
        #[inline(always)]
        |_| {
            for row in y.chunks_exact_mut(width) {
                let mean = dot(row, &ones) / width as f32;
                for value in row {
                    *value -= mean;
                }
            }
        },
    );
    y
}

/// `weight |x - target|²` for each row.
pub fn squared_error(x: &[f32], target: &[f32], weights: &[f32]) -> Vec<f32> {
    let errors: Vec<_> = x.iter().zip(target).map(|(x, target)| x - target).collect();
    let rows = errors.chunks_exact(x.len() / weights.len()).zip(weights);
    rows.map(|(error, weight)| weight * dot(error, error)).collect()
}

/// The gradient of [`squared_error`]'s `x`.
pub fn squared_error_backward(x: &[f32], target: &[f32], weights: &[f32], dy: &[f32]) -> Vec<f32> {
    let mut dx: Vec<_> = x.iter().zip(target).map(|(x, target)| x - target).collect();
    for ((row, weight), dy) in dx.chunks_exact_mut(x.len() / weights.len()).zip(weights).zip(dy) {
        row.iter_mut().for_each(|error| *error *= 2.0 * weight * dy);
    }
    dx
}

/// The cross-entropy of `counts` Bernoulli draws, `hits` of them ones, under each of the logits `x`.
pub fn logistic_loss(x: &[f32], hits: &[f32], counts: &[f32]) -> Vec<f32> {
    let mut y = x.to_vec();
    Isa::current().vectorize(
        #[inline(always)]
        |math| {
            for (x, (hits, count)) in y.iter_mut().zip(hits.iter().zip(counts)) {
                *x = count * math.softplus(*x) - hits * *x;
            }
        },
    );
    y
}

/// The gradient of [`logistic_loss`]'s `x`.
pub fn logistic_loss_backward(x: &[f32], hits: &[f32], counts: &[f32], dy: &[f32]) -> Vec<f32> {
    let mut dx = dy.to_vec();
    Isa::current().vectorize(
        #[inline(always)]
        |math| {
            for ((dx, x), (hits, count)) in dx.iter_mut().zip(x).zip(hits.iter().zip(counts)) {
                // The floor keeps the gradient of a confident logit from breeding denormals.
                *dx *= count * math.sigmoid(x.max(-30.0)) - hits;
            }
        },
    );
    dx
}

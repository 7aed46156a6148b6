//! The gradient's norm, Adam's step and a target network's, with nothing read back.

use burn::tensor::Tensor;
use cubecl::prelude::*;
use halflight_kernels::adam::{AdamStep, BETA_1, BETA_2};

use super::{
    launch::{SIDE, UNITS, cubes, launch, run, run_any, unit, units},
    sums::{across, column_sums},
};

/// The most cubes that share one gradient's squares.
const MOST_CUBES: usize = 64;

/// The Euclidean norm over all `gradients`, of which there is at least one.
pub(in crate::nn) fn norm(gradients: &[&Tensor<2>]) -> Tensor<2> {
    let counts: Vec<_> = gradients.iter().map(|of| of.shape().num_elements()).collect();
    let square = run_any(&gradients[0].device(), gradients, vec![[1, 1]], move |gpu, gradients| {
        let cubes_for = |count: usize| count.div_ceil(SIDE * UNITS).min(MOST_CUBES);
        let lines = SIDE * counts.iter().copied().map(cubes_for).sum::<usize>();
        let (sums, total, mut first) = (gpu.empty([lines, 1]), gpu.empty([1, 1]), 0);
        for (gradient, &count) in gradients.iter().zip(&counts) {
            launch!(gpu, squares, cubes(cubes_for(count)), [gradient, sums], count, first);
            first += SIDE * cubes_for(count);
        }
        column_sums(gpu, &sums, [lines, 1], &total);
        vec![total]
    });
    square[0].clone().sqrt()
}

/// Each line of units writes one sum, from the place `first` on.
#[cube(launch)]
fn squares(x: &[f32], sums: &mut [f32], count: usize, first: usize) {
    let mut at = unit();
    let mut sum = 0.0f32;
    while at < count {
        sum += x[at] * x[at];
        at += CUBE_COUNT * UNITS;
    }
    let total = across(sum, true);
    if UNIT_POS_X == 0 {
        sums[first + CUBE_POS * SIDE + UNIT_POS_Y as usize] = total;
    }
}

/// The next value and moments of a parameter. Its gradient is scaled down if `norm` exceeds
/// `max_norm`, and nothing changes if `norm` is not finite.
pub(in crate::nn) fn adam_step(
    AdamStep { weight_decay, step_size, variance_scale, epsilon, .. }: AdamStep,
    (norm, max_norm): (&Tensor<2>, f32),
    [value, mean, square]: [Tensor<2>; 3],
    gradient: &Tensor<2>,
) -> [Tensor<2>; 3] {
    let (count, max_norm) = (value.shape().num_elements(), max_norm.min(LARGEST));
    run(
        [norm, gradient, &value, &mean, &square],
        [value.dims(); 3],
        move |gpu, [norm, gradient, value, mean, square], [next_value, next_mean, next_square]| {
            #[rustfmt::skip]
            launch!(
                gpu, adam, units(count), [norm, gradient, value, mean, square, next_value, next_mean, next_square],
                count, max_norm, weight_decay, step_size, variance_scale, epsilon,
            );
        },
    )
}

const LARGEST: f32 = 3e38;

#[cube(launch)]
fn adam(
    norm: &[f32],
    gradient: &[f32],
    value: &[f32],
    mean: &[f32],
    square: &[f32],
    next_value: &mut [f32],
    next_mean: &mut [f32],
    next_square: &mut [f32],
    count: usize,
    max_norm: f32,
    weight_decay: f32,
    step_size: f32,
    variance_scale: f32,
    epsilon: f32,
) {
    let at = unit();
    if at < count {
        let scale = select(norm[0] > max_norm, max_norm / norm[0], 1.0);
        let slope = gradient[at] * scale + value[at] * weight_decay;
        let first = mean[at] * BETA_1 + slope * (1.0 - BETA_1);
        let second = square[at] * BETA_2 + slope * slope * (1.0 - BETA_2);
        let moved = value[at] - first * step_size / ((second * variance_scale).sqrt() + epsilon);
        let is_finite = norm[0] < LARGEST;
        next_value[at] = select(is_finite, moved, value[at]);
        next_mean[at] = select(is_finite, first, mean[at]);
        next_square[at] = select(is_finite, second, square[at]);
    }
}

/// `old`, moved the share `rate` of the way to `new`.
pub(in crate::nn) fn mix(old: &Tensor<2>, new: &Tensor<2>, rate: f32) -> Tensor<2> {
    let count = old.shape().num_elements();
    let [mixed] = run([old, new], [old.dims()], move |gpu, [old, new], [mixed]| {
        launch!(gpu, between, units(count), [old, new, mixed], count, rate);
    });
    mixed
}

#[cube(launch)]
fn between(old: &[f32], new: &[f32], mixed: &mut [f32], count: usize, rate: f32) {
    let at = unit();
    if at < count {
        mixed[at] = old[at] * (1.0 - rate) + new[at] * rate;
    }
}

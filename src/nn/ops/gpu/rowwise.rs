//! Ops that treat each row alone. Where they sum over it, a line of 16 units shares the row.

use burn::tensor::Tensor;
use cubecl::prelude::*;
use halflight_kernels::rowwise::RMS_EPSILON;

use super::{
    graph::{Pass, attach},
    launch::{SIDE, cubes, launch, run, unit, units},
    sums::{across, column_sums},
};

/// A line of units for each of `rows`.
fn lines(rows: usize) -> (CubeCount, CubeDim) {
    cubes(rows.div_ceil(SIDE))
}

#[cube]
fn row() -> usize {
    CUBE_POS * SIDE + UNIT_POS_Y as usize
}

/// How many of a row's `width` elements are this unit's. They lie 16 apart.
#[cube]
fn share(rows: usize, width: usize) -> usize {
    select(row() < rows, (width + SIDE - 1 - UNIT_POS_X as usize) / SIDE, 0)
}

/// The place of this unit's element `index`, in rows of `pitch`.
#[cube]
fn place(pitch: usize, index: usize) -> usize {
    row() * pitch + index * SIDE + UNIT_POS_X as usize
}

pub(in crate::nn::ops) fn join(inputs: [Tensor<2>; 2]) -> Tensor<2> {
    let shapes @ [[rows, left], [_, right]] = inputs.each_ref().map(Tensor::dims);
    let count = rows * (left + right);
    let [y] = run(inputs.each_ref(), [[rows, left + right]], move |gpu, [a, b], [y]| {
        launch!(gpu, side_by_side, units(count), [a, b, y], count, left, right, false);
    });
    attach(inputs, y, move |pass| {
        run([&pass.dy], shapes, move |gpu, [dy], [a, b]| {
            launch!(gpu, side_by_side, units(count), [a, b, dy], count, left, right, true);
        })
        .map(Some)
    })
}

#[cube(launch)]
fn side_by_side(
    a: &mut [f32],
    b: &mut [f32],
    both: &mut [f32],
    count: usize,
    left: usize,
    right: usize,
    #[comptime] splits: bool,
) {
    let at = unit();
    let (row, column) = (at / (left + right), at % (left + right));
    if at < count {
        if splits {
            if column < left {
                a[row * left + column] = both[at];
            } else {
                b[row * right + column - left] = both[at];
            }
        } else if column < left {
            both[at] = a[row * left + column];
        } else {
            both[at] = b[row * right + column - left];
        }
    }
}

pub(in crate::nn::ops) fn rms_norm(x: Tensor<2>) -> Tensor<2> {
    let [rows, width] = x.dims();
    let [y] = run([&x], [x.dims()], move |gpu, [x], [y]| {
        launch!(gpu, normalise, lines(rows), [x, y], rows, width);
    });
    attach([x], y, move |Pass { inputs: [x], dy, .. }| {
        run([&x, &dy], [x.dims()], move |gpu, [x, dy], [dx]| {
            launch!(gpu, normalise_back, lines(rows), [x, dy, dx], rows, width);
        })
        .map(Some)
    })
}

#[cube]
fn dot(a: &[f32], b: &[f32], rows: usize, width: usize) -> f32 {
    let mut sum = 0.0f32;
    for index in 0..share(rows, width) {
        sum += a[place(width, index)] * b[place(width, index)];
    }
    across(sum, true)
}

#[cube(launch)]
fn normalise(x: &[f32], y: &mut [f32], rows: usize, width: usize) {
    let root = (dot(x, x, rows, width) / width as f32 + RMS_EPSILON).sqrt();
    for index in 0..share(rows, width) {
        y[place(width, index)] = x[place(width, index)] / root;
    }
}

#[cube(launch)]
fn normalise_back(x: &[f32], dy: &[f32], dx: &mut [f32], rows: usize, width: usize) {
    let square = dot(x, x, rows, width) / width as f32 + RMS_EPSILON;
    let along = dot(x, dy, rows, width) / width as f32 / square;
    for index in 0..share(rows, width) {
        let at = place(width, index);
        dx[at] = (dy[at] - x[at] * along) / square.sqrt();
    }
}

pub(in crate::nn::ops) fn log_softmax(x: Tensor<2>, groups: &[usize]) -> Tensor<2> {
    let ([rows, pitch], mut end) = (x.dims(), 0);
    let span = |&width: &usize| {
        end += width;
        (end - width, width)
    };
    let spans: Vec<_> = groups.iter().map(span).collect();
    let forward_spans = spans.clone();
    let [y] = run([&x], [x.dims()], move |gpu, [x], [y]| {
        for &(first, width) in &forward_spans {
            launch!(gpu, logs, lines(rows), [x, y], rows, pitch, first, width);
        }
    });
    attach([x], y, move |Pass { y, dy, .. }| {
        run([&y, &dy], [y.dims()], move |gpu, [y, dy], [dx]| {
            for &(first, width) in &spans {
                launch!(gpu, logs_back, lines(rows), [y, dy, dx], rows, pitch, first, width);
            }
        })
        .map(Some)
    })
}

#[cube(launch)]
fn logs(x: &[f32], y: &mut [f32], rows: usize, pitch: usize, first: usize, width: usize) {
    let mut most = f32::new(-3e38f32);
    for index in 0..share(rows, width) {
        most = most.max(x[first + place(pitch, index)]);
    }
    let most = across(most, false);
    let mut sum = 0.0f32;
    for index in 0..share(rows, width) {
        sum += (x[first + place(pitch, index)] - most).exp();
    }
    let log_sum = across(sum, true).ln();
    for index in 0..share(rows, width) {
        let at = first + place(pitch, index);
        y[at] = x[at] - most - log_sum;
    }
}

#[cube(launch)]
fn logs_back(
    y: &[f32],
    dy: &[f32],
    dx: &mut [f32],
    rows: usize,
    pitch: usize,
    first: usize,
    width: usize,
) {
    let mut sum = 0.0f32;
    for index in 0..share(rows, width) {
        sum += dy[first + place(pitch, index)];
    }
    let total = across(sum, true);
    for index in 0..share(rows, width) {
        let at = first + place(pitch, index);
        dx[at] = dy[at] - y[at].exp() * total;
    }
}

pub(in crate::nn::ops) fn row_dots(inputs: [Tensor<2>; 2]) -> Tensor<2> {
    let [rows, width] = inputs[0].dims();
    let [y] = run(inputs.each_ref(), [[rows, 1]], move |gpu, [a, b], [y]| {
        launch!(gpu, dots, lines(rows), [a, b, y], rows, width);
    });
    attach(inputs, y, |Pass { inputs, dy, wanted, .. }| {
        [0, 1].map(|side| wanted[side].then(|| inputs[1 - side].clone() * dy.clone()))
    })
}

#[cube(launch)]
fn dots(a: &[f32], b: &[f32], y: &mut [f32], rows: usize, width: usize) {
    let sum = dot(a, b, rows, width);
    if row() < rows && UNIT_POS_X == 0 {
        y[row()] = sum;
    }
}

pub(in crate::nn::ops) fn entropy(logs: Tensor<2>) -> Tensor<2> {
    let [rows, width] = logs.dims();
    let [y] = run([&logs], [[rows, 1]], move |gpu, [logs], [y]| {
        launch!(gpu, entropies, lines(rows), [logs, y], rows, width);
    });
    attach([logs], y, move |Pass { inputs: [logs], dy, .. }| {
        run([&logs, &dy], [logs.dims()], move |gpu, [logs, dy], [dx]| {
            launch!(gpu, entropies_back, units(rows * width), [logs, dy, dx], rows, width);
        })
        .map(Some)
    })
}

#[cube(launch)]
fn entropies(logs: &[f32], y: &mut [f32], rows: usize, width: usize) {
    let mut sum = 0.0f32;
    for index in 0..share(rows, width) {
        let log = logs[place(width, index)];
        sum -= log.exp() * log;
    }
    let total = across(sum, true);
    if row() < rows && UNIT_POS_X == 0 {
        y[row()] = total;
    }
}

#[cube(launch)]
fn entropies_back(logs: &[f32], dy: &[f32], dx: &mut [f32], rows: usize, width: usize) {
    let at = unit();
    if at < rows * width {
        dx[at] = -dy[at / width] * logs[at].exp() * (logs[at] + 1.0);
    }
}

pub(in crate::nn::ops) fn squared_error(
    prediction: Tensor<2>,
    target: Tensor<2>,
    weights: Tensor<2>,
) -> Tensor<1> {
    let [rows, width] = prediction.dims();
    assert_eq!([target.dims(), weights.dims()], [[rows, width], [rows, 1]], "a target and weights");
    let [y] = run(
        [&prediction, &target, &weights],
        [[1, 1]],
        move |gpu, [prediction, target, weights], [y]| {
            let each = gpu.empty([rows, 1]);
            launch!(gpu, errors, lines(rows), [prediction, target, weights, each], rows, width);
            column_sums(gpu, &each, [rows, 1], &y);
        },
    );
    attach([prediction], y, move |Pass { inputs: [prediction], dy, .. }| {
        let inputs = [&prediction, &target, &weights, &dy];
        run(inputs, [[rows, width]], move |gpu, [prediction, target, weights, dy], [dx]| {
            launch!(
                gpu,
                errors_back,
                units(rows * width),
                [prediction, target, weights, dy, dx],
                rows,
                width
            );
        })
        .map(Some)
    })
    .reshape([1])
}

#[cube(launch)]
fn errors(
    prediction: &[f32],
    target: &[f32],
    weights: &[f32],
    y: &mut [f32],
    rows: usize,
    width: usize,
) {
    let mut sum = 0.0f32;
    for index in 0..share(rows, width) {
        let error = prediction[place(width, index)] - target[place(width, index)];
        sum += error * error;
    }
    let total = across(sum, true);
    if row() < rows && UNIT_POS_X == 0 {
        y[row()] = total * weights[row()];
    }
}

#[cube(launch)]
fn errors_back(
    prediction: &[f32],
    target: &[f32],
    weights: &[f32],
    dy: &[f32],
    dx: &mut [f32],
    rows: usize,
    width: usize,
) {
    let at = unit();
    if at < rows * width {
        dx[at] = 2.0 * (prediction[at] - target[at]) * weights[at / width] * dy[0];
    }
}

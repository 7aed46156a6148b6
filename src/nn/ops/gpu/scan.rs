//! The linear recurrences. A unit carries one column of one sequence through all its steps, so a
//! scan is one launch however long it is.

use burn::tensor::Tensor;
use cubecl::prelude::*;
use halflight_kernels::Sequences;

use super::{
    graph::{Pass, attach},
    launch::{launch, run, unit, units},
    math::sigmoid,
    sums::column_sums,
    upload::{is_reset, layout},
};
use crate::nn::ops::{LRU_EPSILON, Unrolled};

pub(in crate::nn::ops) fn min_gru(
    x: Tensor<2>,
    sequences: &Sequences,
    initial: Tensor<2>,
) -> Unrolled {
    let ([count, size], layout) = (initial.dims(), layout(sequences, &x.device()));
    let shapes = [[sequences.rows(), size], [count, size]];
    let [y, state] =
        run([&layout, &x, &initial], shapes, move |gpu, [layout, x, initial], [y, state]| {
            launch!(gpu, gated, units(count * size), [layout, x, initial, y, state], count, size);
        });
    let y = attach([x], y, move |Pass { inputs: [x], y, dy, .. }| {
        run(
            [&layout, &x, &initial, &y, &dy],
            [x.dims()],
            move |gpu, [layout, x, initial, y, dy], [dx]| {
                launch!(
                    gpu,
                    gated_back,
                    units(count * size),
                    [layout, x, initial, y, dy, dx],
                    count,
                    size
                );
            },
        )
        .map(Some)
    });
    (y, state)
}

#[cube(launch)]
fn gated(
    layout: &[u32],
    x: &[f32],
    initial: &[f32],
    y: &mut [f32],
    state: &mut [f32],
    count: usize,
    size: usize,
) {
    let (sequence, column) = (unit() / size, unit() % size);
    if sequence < count {
        let mut h = initial[sequence * size + column];
        for row in layout[sequence] as usize..layout[sequence + 1] as usize {
            let (before, at) =
                (select(is_reset(layout, count, row), 0.0, h), 2 * row * size + column);
            h = before + sigmoid(x[at]) * (x[at + size] - before);
            y[row * size + column] = h;
        }
        state[sequence * size + column] = h;
    }
}

/// Column `column` of the state before `row`, given the state `after` each row.
#[cube]
pub(super) fn before(
    layout: &[u32],
    initial: &[f32],
    after: &[f32],
    count: usize,
    width: usize,
    sequence: usize,
    row: usize,
    column: usize,
) -> f32 {
    let mut value = 0.0f32;
    if !is_reset(layout, count, row) {
        if row == layout[sequence] as usize {
            value = initial[sequence * width + column];
        } else {
            value = after[(row - 1) * width + column];
        }
    }
    value
}

#[cube(launch)]
fn gated_back(
    layout: &[u32],
    x: &[f32],
    initial: &[f32],
    y: &[f32],
    dy: &[f32],
    dx: &mut [f32],
    count: usize,
    size: usize,
) {
    let (sequence, column) = (unit() / size, unit() % size);
    if sequence < count {
        let (first, end) = (layout[sequence] as usize, layout[sequence + 1] as usize);
        let mut carried = 0.0f32;
        for back in 0..end - first {
            let row = end - 1 - back;
            let h = before(layout, initial, y, count, size, sequence, row, column);
            let (dh, at) = (carried + dy[row * size + column], 2 * row * size + column);
            let gate = sigmoid(x[at]);
            dx[at] = dh * (x[at + size] - h) * gate * (1.0 - gate);
            dx[at + size] = dh * gate;
            carried = select(is_reset(layout, count, row), 0.0, dh * (1.0 - gate));
        }
    }
}

pub(in crate::nn::ops) fn lru(
    inputs: [Tensor<2>; 2],
    sequences: &Sequences,
    initial: Tensor<2>,
) -> Unrolled {
    let ([count, width], [x, lambda]) = (initial.dims(), &inputs);
    let (size, layout) = (width / 2, layout(sequences, &x.device()));
    let shapes = [x.dims(), [count, width]];
    let [y, state] = run(
        [&layout, x, lambda, &initial],
        shapes,
        move |gpu, [layout, x, lambda, initial], [y, state]| {
            launch!(
                gpu,
                turning,
                units(count * size),
                [layout, x, lambda, initial, y, state],
                count,
                size
            );
        },
    );
    let y = attach(inputs, y, move |Pass { inputs: [_, lambda], y, dy, .. }| {
        let (inputs, shapes) = ([&layout, &lambda, &initial, &y, &dy], [y.dims(), lambda.dims()]);
        run(inputs, shapes, move |gpu, [layout, lambda, initial, y, dy], [dx, dlambda]| {
            let each = gpu.empty([count, width]);
            launch!(
                gpu,
                turning_back,
                units(count * size),
                [layout, lambda, initial, y, dy, dx, each],
                count,
                size
            );
            column_sums(gpu, &each, [count, width], &dlambda);
        })
        .map(Some)
    });
    (y, state)
}

#[cube(launch)]
fn turning(
    layout: &[u32],
    x: &[f32],
    lambda: &[f32],
    initial: &[f32],
    y: &mut [f32],
    state: &mut [f32],
    count: usize,
    size: usize,
) {
    let (sequence, column) = (unit() / size, unit() % size);
    if sequence < count {
        let (a, b, own) = (lambda[column], lambda[size + column], 2 * sequence * size + column);
        let mut re = initial[own];
        let mut im = initial[own + size];
        for row in layout[sequence] as usize..layout[sequence + 1] as usize {
            let (reset, at) = (is_reset(layout, count, row), 2 * row * size + column);
            let (turned_re, turned_im) = (re * a - im * b, im * a + re * b);
            re = select(reset, 0.0, turned_re) + x[at];
            im = select(reset, 0.0, turned_im) + x[at + size];
            y[at] = re;
            y[at + size] = im;
        }
        state[own] = re;
        state[own + size] = im;
    }
}

/// `dlambda` gets a row for each sequence.
#[cube(launch)]
fn turning_back(
    layout: &[u32],
    lambda: &[f32],
    initial: &[f32],
    y: &[f32],
    dy: &[f32],
    dx: &mut [f32],
    dlambda: &mut [f32],
    count: usize,
    size: usize,
) {
    let (sequence, column) = (unit() / size, unit() % size);
    if sequence < count {
        let (a, b) = (lambda[column], lambda[size + column]);
        let (first, end) = (layout[sequence] as usize, layout[sequence + 1] as usize);
        let mut carried_re = 0.0f32;
        let mut carried_im = 0.0f32;
        let mut da = 0.0f32;
        let mut db = 0.0f32;
        for back in 0..end - first {
            let row = end - 1 - back;
            let (reset, at) = (is_reset(layout, count, row), 2 * row * size + column);
            let (d_re, d_im) = (carried_re + dy[at], carried_im + dy[at + size]);
            let re = before(layout, initial, y, count, 2 * size, sequence, row, column);
            let im = before(layout, initial, y, count, 2 * size, sequence, row, size + column);
            dx[at] = d_re;
            dx[at + size] = d_im;
            da += d_re * re + d_im * im;
            db += d_im * re - d_re * im;
            carried_re = select(reset, 0.0, d_re * a + d_im * b);
            carried_im = select(reset, 0.0, d_im * a - d_re * b);
        }
        dlambda[2 * sequence * size + column] = da;
        dlambda[2 * sequence * size + size + column] = db;
    }
}

pub(in crate::nn::ops) fn lru_factors(inputs: [Tensor<2>; 2]) -> [Tensor<2>; 2] {
    let size = inputs[0].dims()[1];
    let found = run(
        inputs.each_ref(),
        [[1, 2 * size]; 2],
        move |gpu, [log_decay, phase], [lambda, gain]| {
            launch!(gpu, factors, units(size), [log_decay, phase, lambda, gain], size);
        },
    );
    let mut is_gain = 0..2;
    found.map(|factor| {
        let is_gain = is_gain.next().expect("two factors");
        attach(inputs.clone(), factor, move |Pass { inputs: [log_decay, phase], dy, .. }| {
            run(
                [&log_decay, &phase, &dy],
                [[1, size]; 2],
                move |gpu, [log_decay, phase, dy], [dlog_decay, dphase]| {
                    launch!(
                        gpu,
                        factors_back,
                        units(size),
                        [log_decay, phase, dy, dlog_decay, dphase],
                        size,
                        is_gain
                    );
                },
            )
            .map(Some)
        })
    })
}

#[cube(launch)]
fn factors(log_decay: &[f32], phase: &[f32], lambda: &mut [f32], gain: &mut [f32], size: usize) {
    let at = unit();
    if at < size {
        let radius = (-log_decay[at].exp()).exp();
        lambda[at] = radius * phase[at].cos();
        lambda[at + size] = radius * phase[at].sin();
        let root = (1.0 + LRU_EPSILON - radius * radius).sqrt();
        gain[at] = root;
        gain[at + size] = root;
    }
}

#[cube(launch)]
fn factors_back(
    log_decay: &[f32],
    phase: &[f32],
    dy: &[f32],
    dlog_decay: &mut [f32],
    dphase: &mut [f32],
    size: usize,
    is_gain: u32,
) {
    let at = unit();
    if at < size {
        let (decay, cos, sin) = (log_decay[at].exp(), phase[at].cos(), phase[at].sin());
        let (radius, re, im) = ((-decay).exp(), dy[at], dy[at + size]);
        let root = (1.0 + LRU_EPSILON - radius * radius).sqrt();
        let dradius = select(is_gain == 1, -(re + im) * radius / root, re * cos + im * sin);
        dlog_decay[at] = -dradius * radius * decay;
        dphase[at] = select(is_gain == 1, 0.0, radius * (im * cos - re * sin));
    }
}

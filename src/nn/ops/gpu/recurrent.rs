//! The LSTM and the GRU. The inputs of all steps are multiplied at once. Then a step is one launch,
//! forward or backward, in which a cube has 16 units of 16 sequences.

use burn::tensor::Tensor;
use cubecl::prelude::*;
use halflight_kernels::{Sequences, dense::Activation::Identity, recurrent::Cell};

use super::{
    dense::{layer, parameter_gradients},
    graph::{Pass, attach},
    launch::{SIDE, UNITS, cubes, launch, run},
    math::{sigmoid, tanh},
    upload::{is_reset, layout},
};
use crate::nn::ops::Unrolled;

pub(in crate::nn::ops) fn recurrent(
    [x, input_weight, state_weight, bias]: [Tensor<2>; 4],
    cell: Cell,
    sequences: &Sequences,
    initial: Tensor<2>,
) -> Unrolled {
    let ([count, width], [size, gates], rows) =
        (initial.dims(), state_weight.dims(), sequences.rows());
    let (layout, is_lstm) = (layout(sequences, &x.device()), cell == Cell::Lstm);
    let longest = sequences.lengths().iter().copied().max().unwrap_or(0);
    let grid = move || cubes(count.div_ceil(SIDE) * size.div_ceil(SIDE));
    // The LSTM has no bias on its state's side, and its kernels ignore this one.
    let [input_bias, state_bias] = match is_lstm {
        true => [bias.clone(), bias.without_autodiff()],
        false => [0, 1].map(|row| bias.clone().narrow(0, row, 1)),
    };
    let inputs = [layer([x, input_weight, input_bias], Identity), state_weight, state_bias];
    let [y, state, before, tape] = run(
        [&layout, &inputs[0], &inputs[1], &inputs[2], &initial],
        [[rows, size], [count, width], [rows, size], [rows, TAPE * size]],
        move |gpu, [layout, sums, weight, bias, initial], [y, last, before, tape]| {
            // A step reads the state that the last one wrote, so two buffers take turns.
            let (states, mut from) = ([last, gpu.empty([count, width])], initial);
            for time in 0..longest {
                let to = &states[(longest - 1 - time) % 2];
                launch!(
                    gpu,
                    step,
                    grid(),
                    [layout, sums, weight, bias, from, to, y, before, tape],
                    count,
                    size,
                    time,
                    is_lstm
                );
                from = to.clone();
            }
        },
    );
    let y = attach(inputs, y, move |Pass { inputs: [_, weight, _], dy, .. }| {
        let shapes = [[rows, gates], [if is_lstm { 1 } else { rows }, gates]];
        let [dsums, dstate] = run(
            [&layout, &weight, &tape, &dy],
            shapes,
            move |gpu, [layout, weight, tape, dy], [dsums, dstate]| {
                let carried = gpu.empty([count, size]);
                for time in (0..longest).rev() {
                    launch!(
                        gpu,
                        step_back,
                        grid(),
                        [layout, weight, tape, dy, carried, dsums, dstate],
                        count,
                        size,
                        time,
                        is_lstm
                    );
                }
            },
        );
        let [dweight, dbias] = parameter_gradients(&before, if is_lstm { &dsums } else { &dstate });
        [dsums, dweight, dbias].map(Some)
    });
    (y, state)
}

/// The blocks that a step keeps for the backward pass. An LSTM's are its gates `i, f, g, o` and the
/// cell before. A GRU's are `r, z, n`, the state's part of `n`, and the state before.
const TAPE: usize = 5;

#[cube(launch)]
fn step(
    layout: &[u32],
    sums: &[f32],
    weight: &[f32],
    bias: &[f32],
    from: &[f32],
    to: &mut [f32],
    y: &mut [f32],
    before: &mut [f32],
    tape: &mut [f32],
    count: usize,
    size: usize,
    time: usize,
    #[comptime] is_lstm: bool,
) {
    let gates = comptime!(if is_lstm { 4usize } else { 3usize });
    let width = size * comptime!(if is_lstm { 2usize } else { 1usize });
    let (x, line, across) = (UNIT_POS_X as usize, UNIT_POS_Y as usize, (size + SIDE - 1) / SIDE);
    let (sequence, column) = (CUBE_POS / across * SIDE + line, CUBE_POS % across * SIDE + x);
    let mut row = 0usize;
    let mut runs = false;
    let mut remembers = false;
    if sequence < count {
        row = layout[sequence] as usize + time;
        runs = row < layout[sequence + 1] as usize;
        if runs {
            remembers = !is_reset(layout, count, row);
        }
    }

    let mut states = Shared::<[f32]>::new_slice(UNITS);
    let mut weights = Shared::<[f32]>::new_slice(comptime!(gates * UNITS));
    let mut products = Array::<f32>::new(4usize);
    #[unroll]
    for gate in 0..4usize {
        products[gate] = 0.0;
    }
    for tile in 0..across {
        let (first, own) = (tile * SIDE, UNIT_POS as usize);
        let mut h = 0.0f32;
        if remembers && first + x < size {
            h = from[sequence * width + first + x];
        }
        states[own] = h;
        #[unroll]
        for gate in 0..gates {
            let mut value = 0.0f32;
            if first + line < size && column < size {
                value = weight[((first + line) * gates + gate) * size + column];
            }
            weights[gate * UNITS + own] = value;
        }
        sync_cube();
        if remembers {
            for k in 0..SIDE {
                let h = states[line * SIDE + k];
                #[unroll]
                for gate in 0..gates {
                    products[gate] += h * weights[gate * UNITS + k * SIDE + x];
                }
            }
        }
        sync_cube();
    }

    let own = sequence * width + column;
    if runs && column < size {
        let (at, kept) = (row * gates * size + column, row * TAPE * size + column);
        let h = select(remembers, from[own], 0.0);
        before[row * size + column] = h;
        if is_lstm {
            let c = select(remembers, from[own + size], 0.0);
            let i = sigmoid(sums[at] + products[0]);
            let f = sigmoid(sums[at + size] + products[1]);
            let g = tanh(sums[at + 2 * size] + products[2]);
            let o = sigmoid(sums[at + 3 * size] + products[3]);
            let output = o * tanh(f * c + i * g);
            write(tape, kept, size, i, f, g, o, c);
            y[row * size + column] = output;
            to[own] = output;
            to[own + size] = f * c + i * g;
        } else {
            let r = sigmoid(sums[at] + products[0] + bias[column]);
            let z = sigmoid(sums[at + size] + products[1] + bias[size + column]);
            let from_state = products[2] + bias[2 * size + column];
            let n = tanh(sums[at + 2 * size] + r * from_state);
            write(tape, kept, size, r, z, n, from_state, h);
            y[row * size + column] = n + z * (h - n);
            to[own] = n + z * (h - n);
        }
    } else if sequence < count && column < size {
        to[own] = from[own];
        if is_lstm {
            to[own + size] = from[own + size];
        }
    }
}

#[cube]
fn write(tape: &mut [f32], at: usize, size: usize, a: f32, b: f32, c: f32, d: f32, e: f32) {
    tape[at] = a;
    tape[at + size] = b;
    tape[at + 2 * size] = c;
    tape[at + 3 * size] = d;
    tape[at + 4 * size] = e;
}

/// `dsums` is the gradient of the sums from the input, and `dstate` that of a GRU's from the state.
/// `carried` is the part of the state's gradient that passes no weight.
#[cube(launch)]
fn step_back(
    layout: &[u32],
    weight: &[f32],
    tape: &[f32],
    dy: &[f32],
    carried: &mut [f32],
    dsums: &mut [f32],
    dstate: &mut [f32],
    count: usize,
    size: usize,
    time: usize,
    #[comptime] is_lstm: bool,
) {
    let width = size * comptime!(if is_lstm { 4usize } else { 3usize });
    let (x, line, across) = (UNIT_POS_X as usize, UNIT_POS_Y as usize, (size + SIDE - 1) / SIDE);
    let (sequence, left) = (CUBE_POS / across * SIDE + line, CUBE_POS % across * SIDE);
    let mut row = 0usize;
    let mut runs = false;
    let mut goes_on = false;
    if sequence < count {
        row = layout[sequence] as usize + time;
        runs = row < layout[sequence + 1] as usize;
        if row + 1 < layout[sequence + 1] as usize {
            goes_on = !is_reset(layout, count, row + 1);
        }
    }

    // Four tiles at a time, with an odd pitch for the weights, which are read transposed.
    let (depth, pitch) = (comptime!(4 * SIDE), comptime!(4 * SIDE + 1));
    let mut later = Shared::<[f32]>::new_slice(comptime!(4 * UNITS));
    let mut weights = Shared::<[f32]>::new_slice(comptime!(4 * UNITS + SIDE));
    let mut dh = 0.0f32;
    for tile in 0..(width + depth - 1) / depth {
        #[unroll]
        for part in 0..4usize {
            let k = tile * depth + part * SIDE + x;
            let mut slope = 0.0f32;
            let mut value = 0.0f32;
            if goes_on && k < width {
                if is_lstm {
                    slope = dsums[(row + 1) * width + k];
                } else {
                    slope = dstate[(row + 1) * width + k];
                }
            }
            if left + line < size && k < width {
                value = weight[(left + line) * width + k];
            }
            later[line * depth + part * SIDE + x] = slope;
            weights[line * pitch + part * SIDE + x] = value;
        }
        sync_cube();
        if goes_on {
            for k in 0..depth {
                dh += later[line * depth + k] * weights[x * pitch + k];
            }
        }
        sync_cube();
    }

    let column = left + x;
    if runs && column < size {
        let (at, kept, own) =
            (row * width + column, row * TAPE * size + column, sequence * size + column);
        let passed = select(goes_on, carried[own], 0.0);
        dh += dy[row * size + column];
        if is_lstm {
            let (i, f, g) = (tape[kept], tape[kept + size], tape[kept + 2 * size]);
            let (o, c) = (tape[kept + 3 * size], tape[kept + 4 * size]);
            let squashed = tanh(f * c + i * g);
            let dc = passed + dh * o * (1.0 - squashed * squashed);
            dsums[at] = dc * g * i * (1.0 - i);
            dsums[at + size] = dc * c * f * (1.0 - f);
            dsums[at + 2 * size] = dc * i * (1.0 - g * g);
            dsums[at + 3 * size] = dh * squashed * o * (1.0 - o);
            carried[own] = dc * f;
        } else {
            let (r, z, n) = (tape[kept], tape[kept + size], tape[kept + 2 * size]);
            let (from_state, h) = (tape[kept + 3 * size], tape[kept + 4 * size]);
            dh += passed;
            let dn = dh * (1.0 - z) * (1.0 - n * n);
            let (dr, dz) = (dn * from_state * r * (1.0 - r), dh * (h - n) * z * (1.0 - z));
            dsums[at] = dr;
            dsums[at + size] = dz;
            dsums[at + 2 * size] = dn;
            dstate[at] = dr;
            dstate[at + size] = dz;
            dstate[at + 2 * size] = dn * r;
            carried[own] = dh * z;
        }
    }
}

//! The fused ops in ordinary tensor ops. They are the definition; the kernels are the fast form.

use burn::tensor::{
    Tensor,
    activation::{self, sigmoid},
    module::{conv_transpose2d, conv2d},
    ops::{ConvOptions, ConvTransposeOptions},
};
use halflight_kernels::{Sequences, dense::Activation, recurrent::Cell, rowwise::RMS_EPSILON};

use super::{Form, Unrolled};
use crate::nn::{Matrix, column, matrix, select_rows, values};

pub(super) fn dense<const N: usize>(inputs: [Matrix; N], activations: &[Activation]) -> Matrix {
    let layers = inputs[1..].as_chunks().0.iter().cloned().zip(activations);
    layers.fold(inputs[0].clone(), |x, ([weight, bias], &then)| {
        activate(x.matmul(weight) + bias, then)
    })
}

pub(super) fn convolution([x, weight, bias]: [Matrix; 3], form: Form) -> Matrix {
    let (rows, outputs, patches) = (x.dims()[0], bias.dims()[1], form.patches);
    let ([height, width, channels], [down, across]) = (patches.image, patches.grid());
    let (kernel, stride) = (patches.kernel, [patches.stride; 2]);
    let depth = weight.shape().num_elements() / patches.size();
    // Burn has the channels first.
    let sum = if form.transposed {
        let x = x.reshape([rows, down, across, depth]).permute([0, 3, 1, 2]);
        let weight = weight.reshape([depth, kernel, kernel, channels]).permute([0, 3, 1, 2]);
        let options = ConvTransposeOptions::new(stride, [0; 2], [0; 2], [1; 2], 1);
        conv_transpose2d(x, weight, None, options).narrow(2, 0, height).narrow(3, 0, width)
    } else {
        let mut x = x.reshape([rows, height, width, channels]).permute([0, 3, 1, 2]);
        for (axis, count) in [(2, down), (3, across)] {
            let mut overhang = x.dims();
            overhang[axis] = (count - 1) * patches.stride + kernel - overhang[axis];
            if overhang[axis] > 0 {
                let zeros = Tensor::zeros(overhang, &x.device());
                x = Tensor::cat(vec![x, zeros], axis);
            }
        }
        let weight = weight.reshape([kernel, kernel, channels, depth]).permute([3, 2, 0, 1]);
        conv2d(x, weight, None, ConvOptions::new(stride, [0; 2], [1; 2], 1))
    };
    let count = sum.shape().num_elements();
    let by_place = sum.permute([0, 2, 3, 1]).reshape([count / outputs, outputs]);
    activate(by_place + bias, form.activation).reshape([rows, count / rows])
}

pub(super) fn pair_sums(
    [left, right]: [Matrix; 2],
    pairs: &[[usize; 2]],
    activation: Activation,
) -> Matrix {
    let rows = |side: usize| pairs.iter().map(|pair| pair[side]).collect::<Vec<_>>();
    activate(select_rows(left, &rows(0)) + select_rows(right, &rows(1)), activation)
}

fn activate(sum: Matrix, activation: Activation) -> Matrix {
    match activation {
        Activation::Identity => sum,
        Activation::Relu => activation::relu(sum),
        Activation::Elu => activation::relu(sum.clone()) + (sum.clamp_max(0.0).exp() - 1.0),
        Activation::Tanh => sum.tanh(),
    }
}

/// `x` cut into `N` blocks of columns.
fn blocks<const N: usize>(x: Matrix) -> [Matrix; N] {
    let width = x.dims()[1] / N;
    std::array::from_fn(|index| x.clone().narrow(1, index * width, width))
}

/// Steps all sequences together. `step` maps a row of `x` and a state to the next state, whose
/// first `width` columns are the output.
fn scan(
    x: Matrix,
    sequences: &Sequences,
    initial: &[f32],
    width: usize,
    step: impl Fn(Matrix, Matrix) -> Matrix,
) -> Unrolled {
    let (device, lengths) = (x.device(), sequences.lengths());
    let mut state = matrix(initial.to_vec(), initial.len() / lengths.len(), &device);
    let starts: Vec<_> = (0..lengths.len()).map(|at| lengths[..at].iter().sum::<usize>()).collect();
    let mut outputs = Vec::new();
    for time in 0..lengths.iter().copied().max().unwrap_or(0) {
        // A finished sequence reads some valid row, and keeps its state.
        let rows: Vec<_> = starts.iter().map(|at| (at + time).min(sequences.rows() - 1)).collect();
        let running = column(lengths.iter().map(|&length| f32::from(time < length)), &device);
        let kept = column(rows.iter().map(|&row| f32::from(!sequences.resets()[row])), &device);
        let next = step(select_rows(x.clone(), &rows), state.clone() * kept);
        outputs.push(next.clone().narrow(1, 0, width));
        state = next * running.clone() + state * (1.0 - running);
    }
    let place = |(at, &length)| (0..length).map(move |time| time * lengths.len() + at);
    let order: Vec<_> = lengths.iter().enumerate().flat_map(place).collect();
    (select_rows(Tensor::cat(outputs, 0), &order), values(&state))
}

pub(super) fn recurrent(
    [x, input_weight, state_weight, bias]: [Matrix; 4],
    cell: Cell,
    sequences: &Sequences,
    initial: &[f32],
) -> Unrolled {
    let size = state_weight.dims()[0];
    let from_input = x.matmul(input_weight) + bias.clone().narrow(0, 0, 1);
    scan(from_input, sequences, initial, size, |from_input, state| match cell {
        Cell::Lstm => {
            let [h, c] = blocks(state);
            let [i, f, g, o] = blocks(from_input + h.matmul(state_weight.clone()));
            let c = sigmoid(f) * c + sigmoid(i) * g.tanh();
            Tensor::cat(vec![sigmoid(o) * c.clone().tanh(), c], 1)
        }
        Cell::Gru => {
            let from_state = state.clone().matmul(state_weight.clone());
            let [hr, hz, hn] = blocks(from_state + bias.clone().narrow(0, 1, 1));
            let [r, z, n] = blocks(from_input);
            let (z, n) = (sigmoid(z + hz), (n + sigmoid(r + hr) * hn).tanh());
            (1.0 - z.clone()) * n + z * state
        }
    })
}

pub(super) fn min_gru(x: Matrix, sequences: &Sequences, initial: &[f32]) -> Unrolled {
    let size = x.dims()[1] / 2;
    scan(x, sequences, initial, size, |x, h| {
        let [gate, candidate] = blocks(x);
        h.clone() + sigmoid(gate) * (candidate - h)
    })
}

pub(super) fn lru([x, lambda]: [Matrix; 2], sequences: &Sequences, initial: &[f32]) -> Unrolled {
    let width = x.dims()[1];
    scan(x, sequences, initial, width, |x, h| {
        let ([a, b], [re, im]) = (blocks(lambda.clone()), blocks(h));
        let real = re.clone() * a.clone() - im.clone() * b.clone();
        Tensor::cat(vec![real, im * a + re * b], 1) + x
    })
}

/// Each step's last `window` rows of `x`, oldest first, as `[rows * window, width]`, and whether
/// each lies within the episode. Those that do not are zeros.
///
/// A state is the last `window - 1` rows and then how many of them are filled.
pub(in crate::nn) fn windows(
    x: Matrix,
    window: usize,
    sequences: &Sequences,
    initial: &[f32],
) -> (Unrolled, Vec<bool>) {
    let ([rows, width], cached) = (x.dims(), window - 1);
    // The table to pick from: `x`, a row of zeros, then every sequence's cached rows.
    let blank = rows;
    let mut constants = vec![0.0; width];
    let (mut picks, mut last_picks, mut row) = (Vec::new(), Vec::new(), 0);
    for (state, &length) in initial.chunks(cached * width + 1).zip(sequences.lengths()) {
        let (first, empty) =
            (rows + constants.len() / width, cached - state[cached * width] as usize);
        let mut recent: Vec<_> =
            (0..cached).map(|at| if at < empty { blank } else { first + at }).collect();
        constants.extend_from_slice(&state[..cached * width]);
        for _ in 0..length {
            if sequences.resets()[row] {
                recent.fill(blank);
            }
            recent.push(row);
            picks.extend_from_slice(&recent);
            recent.remove(0);
            row += 1;
        }
        last_picks.push(recent);
    }
    let constants = matrix(constants, width, &x.device());
    let table = Tensor::cat(vec![x, constants], 0);
    let (table_values, mut state) = (values(&table), Vec::with_capacity(initial.len()));
    for recent in last_picks {
        recent.iter().for_each(|at| state.extend_from_slice(&table_values[at * width..][..width]));
        state.push(recent.iter().filter(|&&at| at != blank).count() as f32);
    }
    ((select_rows(table, &picks), state), picks.iter().map(|&at| at != blank).collect())
}

pub(super) fn attention(
    [x, bias]: [Matrix; 2],
    sequences: &Sequences,
    initial: &[f32],
) -> Unrolled {
    let ([rows, width], [heads, window], device) = (x.dims(), bias.dims(), x.device());
    let (size, span) = (width / 3, width / 3 / heads);
    let ((seen, state), filled) =
        windows(x.clone().narrow(1, size, 2 * size), window, sequences, initial);
    let [keys, contents] = blocks(seen).map(|of| of.reshape([rows, window, heads, span]));
    let queries = x.narrow(1, 0, size).reshape([rows, 1, heads, span]);
    let hidden = column(filled.iter().map(|&filled| if filled { 0.0 } else { -1e9 }), &device);
    let scores = (keys * queries).sum_dim(3) / (span as f32).sqrt()
        + bias.transpose().reshape([1, window, heads, 1])
        + hidden.reshape([rows, window, 1, 1]);
    ((contents * activation::softmax(scores, 1)).sum_dim(1).reshape([rows, size]), state)
}

pub(super) fn log_softmax(x: Matrix, groups: &[usize]) -> Matrix {
    let groups = x.split_with_sizes(groups.to_vec(), 1);
    Tensor::cat(groups.into_iter().map(|group| activation::log_softmax(group, 1)).collect(), 1)
}

pub(super) fn rms_norm(x: Matrix) -> Matrix {
    x.clone() / (x.square().mean_dim(1) + RMS_EPSILON).sqrt()
}

pub(super) fn squared_error(prediction: Matrix, target: Matrix, weights: &[f32]) -> Matrix {
    let weights = column(weights.iter().copied(), &prediction.device());
    (prediction - target).square().sum_dim(1) * weights
}

pub(super) fn logistic_loss(logits: Matrix, hits: Vec<f32>, counts: Vec<f32>) -> Matrix {
    let [hits, counts] = [hits, counts].map(|of| matrix(of, logits.dims()[1], &logits.device()));
    activation::log_sigmoid(logits.clone().neg()).neg() * counts - logits * hits
}

//! The fused ops in ordinary tensor ops. They are the definition; the kernels are the fast form.

use burn::tensor::{
    Tensor,
    activation::{self, sigmoid},
    module::{conv_transpose2d, conv2d},
    ops::{ConvOptions, ConvTransposeOptions},
};
use halflight_kernels::{Sequences, dense::Activation, recurrent::Cell, rowwise::RMS_EPSILON};

use super::{Form, LRU_EPSILON, Unrolled};
use crate::nn::{column, matrix, select_rows, values};

pub(super) fn dense<const N: usize>(
    inputs: [Tensor<2>; N],
    activations: &[Activation],
) -> Tensor<2> {
    let layers = inputs[1..].as_chunks().0.iter().cloned().zip(activations);
    layers.fold(inputs[0].clone(), |x, ([weight, bias], &then)| {
        activate(x.matmul(weight) + bias, then)
    })
}

pub(super) fn convolution([x, weight, bias]: [Tensor<2>; 3], form: Form) -> Tensor<2> {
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
    [left, right]: [Tensor<2>; 2],
    pairs: &[[usize; 2]],
    activation: Activation,
) -> Tensor<2> {
    let rows = |side: usize| pairs.iter().map(|pair| pair[side]).collect::<Vec<_>>();
    activate(select_rows(left, &rows(0)) + select_rows(right, &rows(1)), activation)
}

pub(super) fn activate(sum: Tensor<2>, activation: Activation) -> Tensor<2> {
    match activation {
        Activation::Identity => sum,
        Activation::Relu => activation::relu(sum),
        Activation::Elu => activation::relu(sum.clone()) + (sum.clamp_max(0.0).exp() - 1.0),
        Activation::Tanh => sum.tanh(),
    }
}

/// `x` cut into `N` blocks of columns.
fn blocks<const N: usize>(x: Tensor<2>) -> [Tensor<2>; N] {
    let width = x.dims()[1] / N;
    std::array::from_fn(|index| x.clone().narrow(1, index * width, width))
}

/// Runs a recurrence over `sequences`, all of them together, in ordinary tensor ops.
///
/// `step` maps a row of `x` and a state for each sequence to an output and the next state. The state
/// starts as `initial`, and is cleared where an episode starts. Returns the output for each row of
/// `x`, and each sequence's last state.
pub fn scan(
    x: Tensor<2>,
    sequences: &Sequences,
    initial: Tensor<2>,
    mut step: impl FnMut(Tensor<2>, Tensor<2>) -> (Tensor<2>, Tensor<2>),
) -> (Tensor<2>, Tensor<2>) {
    let (device, lengths) = (x.device(), sequences.lengths());
    let (count, longest) = (lengths.len(), lengths.iter().copied().max().unwrap_or(0));
    let mut end = 0;
    let starts: Vec<usize> = lengths
        .iter()
        .map(|length| {
            end += length;
            end - length
        })
        .collect();
    // A finished sequence reads some valid row, and keeps its state.
    let rows_at =
        |time: usize| starts.iter().map(move |start| (start + time).min(sequences.rows() - 1));
    let by_time: Vec<_> = (0..longest).flat_map(rows_at).collect();
    let flags = |flags: Vec<bool>| {
        flags.contains(&false).then(|| column(flags.into_iter().map(f32::from), &device))
    };
    let (mut state, mut outputs) = (initial, Vec::new());
    for (time, x) in slices(select_rows(x, &by_time), count).into_iter().enumerate() {
        let kept = flags(rows_at(time).map(|row| !sequences.resets()[row]).collect());
        let (output, next) = step(x, kept.into_iter().fold(state.clone(), Tensor::mul));
        outputs.push(output);
        state = match flags(lengths.iter().map(|&length| time < length).collect()) {
            Some(running) => next * running.clone() + state * (1.0 - running),
            None => next,
        };
    }
    let place = |(at, &length)| (0..length).map(move |time| time * count + at);
    let order: Vec<_> = lengths.iter().enumerate().flat_map(place).collect();
    (select_rows(Tensor::cat(outputs, 0), &order), state.without_autodiff())
}

/// `x` in slices of `rows` rows. The gradient of a slice is as large as what it was cut from, so
/// this halves again and again.
fn slices(x: Tensor<2>, rows: usize) -> Vec<Tensor<2>> {
    let (all, half) = (x.dims()[0], x.dims()[0] / rows / 2 * rows);
    if half == 0 {
        return vec![x];
    }
    let halves = [x.clone().narrow(0, 0, half), x.narrow(0, half, all - half)];
    halves.into_iter().flat_map(|half| slices(half, rows)).collect()
}

/// [`scan`] for a `step` that returns only the state, whose first `width` columns are the output.
fn scan_state(
    x: Tensor<2>,
    sequences: &Sequences,
    initial: Tensor<2>,
    width: usize,
    step: impl Fn(Tensor<2>, Tensor<2>) -> Tensor<2>,
) -> Unrolled {
    scan(x, sequences, initial, |x, state| {
        let next = step(x, state);
        (next.clone().narrow(1, 0, width), next)
    })
}

pub(super) fn recurrent(
    [x, input_weight, state_weight, bias]: [Tensor<2>; 4],
    cell: Cell,
    sequences: &Sequences,
    initial: Tensor<2>,
) -> Unrolled {
    let size = state_weight.dims()[0];
    let from_input = x.matmul(input_weight) + bias.clone().narrow(0, 0, 1);
    scan_state(from_input, sequences, initial, size, |from_input, state| match cell {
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

pub(super) fn min_gru(x: Tensor<2>, sequences: &Sequences, initial: Tensor<2>) -> Unrolled {
    let size = x.dims()[1] / 2;
    scan_state(x, sequences, initial, size, |x, h| {
        let [gate, candidate] = blocks(x);
        h.clone() + sigmoid(gate) * (candidate - h)
    })
}

pub(super) fn lru(
    [x, lambda]: [Tensor<2>; 2],
    sequences: &Sequences,
    initial: Tensor<2>,
) -> Unrolled {
    let width = x.dims()[1];
    scan_state(x, sequences, initial, width, |x, h| {
        let ([a, b], [re, im]) = (blocks(lambda.clone()), blocks(h));
        let real = re.clone() * a.clone() - im.clone() * b.clone();
        Tensor::cat(vec![real, im * a + re * b], 1) + x
    })
}

pub(super) fn lru_factors([log_decay, phase]: [Tensor<2>; 2]) -> [Tensor<2>; 2] {
    let radius = log_decay.exp().neg().exp();
    let lambda = vec![radius.clone() * phase.clone().cos(), radius.clone() * phase.sin()];
    let gain = (radius.square().neg() + (1.0 + LRU_EPSILON)).sqrt();
    [Tensor::cat(lambda, 1), Tensor::cat(vec![gain.clone(), gain], 1)]
}

pub(super) fn join(inputs: [Tensor<2>; 2]) -> Tensor<2> {
    Tensor::cat(inputs.into(), 1)
}

/// Each step's last `window` rows of `x`, oldest first, as `[rows * window, width]`, and whether
/// each lies within the episode. Those that do not are zeros.
///
/// A state is the last `window - 1` rows and then how many of them are filled.
pub(in crate::nn) fn windows(
    x: Tensor<2>,
    window: usize,
    sequences: &Sequences,
    initial: Tensor<2>,
) -> (Unrolled, Vec<bool>) {
    let ([rows, width], cached, initial) = (x.dims(), window - 1, values(&initial));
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
    let state = matrix(state, cached * width + 1, &table.device());
    ((select_rows(table, &picks), state), picks.iter().map(|&at| at != blank).collect())
}

pub(super) fn attention(
    [x, bias]: [Tensor<2>; 2],
    sequences: &Sequences,
    initial: Tensor<2>,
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

pub(super) fn log_softmax(x: Tensor<2>, groups: &[usize]) -> Tensor<2> {
    let groups = x.split_with_sizes(groups.to_vec(), 1);
    Tensor::cat(groups.into_iter().map(|group| activation::log_softmax(group, 1)).collect(), 1)
}

pub(super) fn rms_norm(x: Tensor<2>) -> Tensor<2> {
    x.clone() / (x.square().mean_dim(1) + RMS_EPSILON).sqrt()
}

pub(super) fn layer_norm(x: Tensor<2>) -> Tensor<2> {
    rms_norm(x.clone() - x.mean_dim(1))
}

pub(super) fn squared_error(
    prediction: Tensor<2>,
    target: Tensor<2>,
    weights: Tensor<2>,
) -> Tensor<2> {
    (prediction - target).square().sum_dim(1) * weights
}

pub(super) fn logistic_loss(logits: Tensor<2>, hits: Vec<f32>, counts: Vec<f32>) -> Tensor<2> {
    let [hits, counts] = [hits, counts].map(|of| matrix(of, logits.dims()[1], &logits.device()));
    activation::log_sigmoid(logits.clone().neg()).neg() * counts - logits * hits
}

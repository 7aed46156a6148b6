//! A whole LSTM or GRU unroll, with PyTorch's equations and gate order.
//!
//! Each thread takes its segments in groups, longest first, so that the segments still running at
//! a step are a prefix of the group and one matrix product serves them all.

mod cells;

use std::{cmp::Reverse, ops::Range};

use crate::{
    Isa, Sequences, Unrolled,
    gemm::{Left, Onto, gemm, transpose},
    math::{add_rows, add_scaled},
    parallel::rows,
    sequences::{self, Share},
};

/// Segments stepped together: enough to amortise reading the weights, few enough to stay in cache.
const GROUP: usize = 48;

/// The kind of recurrence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell {
    /// Four gates and one row of biases. The state is `h`, then `c`.
    Lstm,
    /// Three gates and two rows of biases, the input's and the state's. The state is `h`.
    Gru,
}

/// A layer's parameters.
#[derive(Clone, Copy)]
pub struct Recurrent<'a> {
    /// The kind of recurrence.
    pub cell: Cell,
    /// The number of units.
    pub size: usize,
    /// `[inputs, gates * size]`.
    pub input_weight: &'a [f32],
    /// `[size, gates * size]`.
    pub state_weight: &'a [f32],
    /// `[1 or 2, gates * size]`.
    pub bias: &'a [f32],
}

/// What [`Recurrent::backward`] needs of the forward pass.
pub struct Tape(Vec<(Share, Vec<Group>)>);

/// One group's activations, step after step.
struct Group {
    /// The segments' rows, longest first.
    segments: Vec<Range<usize>>,
    x: Vec<f32>,
    old_h: Vec<f32>,
    gates: Vec<f32>,
    extra: Vec<f32>,
}

/// How many of `segments`, longest first, reach `step`.
fn running(segments: &[Range<usize>], step: usize) -> usize {
    segments.partition_point(|segment| segment.len() > step)
}

#[inline(always)]
fn block(values: &mut [f32], first: usize, count: usize, width: usize) -> &mut [f32] {
    &mut values[first * width..][..count * width]
}

impl Recurrent<'_> {
    /// The widths of a row of the input, the gates, and the cell's extra values.
    fn widths(&self) -> (usize, usize, usize) {
        let gates = self.state_weight.len() / self.size;
        let extra = if self.cell == Cell::Lstm { 2 * self.size } else { gates };
        (self.input_weight.len() / gates, gates, extra)
    }

    /// `[rows, inputs]` to `[rows, size]`, from one `initial` state for each sequence. Unless
    /// `taped`, the result's tape is of no use.
    pub fn forward(
        &self,
        x: &[f32],
        sequences: &Sequences,
        initial: &[f32],
        taped: bool,
    ) -> Unrolled<Tape> {
        let (isa, inputs) = (Isa::current(), self.widths().0);
        let work = self.input_weight.len() + self.state_weight.len();
        let unrolled = sequences.unroll(initial, self.size, work, |share, states, y| {
            let x = rows(x, &share.rows, inputs);
            let mut order: Vec<_> = (0..share.segments.len()).collect();
            order.sort_by_key(|&index| Reverse(share.segments[index].len()));
            let group_size = order.len().div_ceil(order.len().div_ceil(GROUP));
            let groups = order.chunks(group_size);
            groups.map(|group| self.advance(isa, share, group, (x, y), states, taped)).collect()
        });
        Unrolled { output: unrolled.output, state: unrolled.state, tape: Tape(unrolled.tape) }
    }

    fn advance(
        &self,
        isa: Isa,
        share: &Share,
        members: &[usize],
        (x, y): (&[f32], &mut [f32]),
        states: &mut [f32],
        taped: bool,
    ) -> Group {
        let (size, (inputs, gate_width, extra_width)) = (self.size, self.widths());
        let state_width = states.len() / share.segments.len();
        let segments: Vec<_> = members.iter().map(|&index| share.segments[index].clone()).collect();
        let kept = if taped { segments.iter().map(Range::len).sum() } else { segments.len() };
        let [mut all_x, mut all_h, mut all_gates, mut all_extra] =
            [inputs, size, gate_width, extra_width].map(|width| vec![0.0; kept * width]);
        let mut first = 0;
        for step in 0..segments[0].len() {
            let count = running(&segments, step);
            let step_x = block(&mut all_x, first, count, inputs);
            let old_h = block(&mut all_h, first, count, size);
            let gates = block(&mut all_gates, first, count, gate_width);
            let extra = block(&mut all_extra, first, count, extra_width);
            for index in 0..count {
                let row = segments[index].start + step;
                block(step_x, index, 1, inputs).copy_from_slice(&x[row * inputs..][..inputs]);
                let state = &states[members[index] * state_width..];
                block(old_h, index, 1, size).copy_from_slice(&state[..size]);
            }
            let (bias, state_bias) = self.bias.split_at(gate_width);
            gemm(isa, Left::plain(step_x, inputs), self.input_weight, Onto::Bias(bias), gates);
            let old_h = Left::plain(old_h, size);
            match self.cell {
                Cell::Lstm => gemm(isa, old_h, self.state_weight, Onto::Output, gates),
                Cell::Gru => gemm(isa, old_h, self.state_weight, Onto::Bias(state_bias), extra),
            }
            isa.vectorize(
                #[inline(always)]
                || {
                    for index in 0..count {
                        let gates = block(gates, index, 1, gate_width);
                        let extra = block(extra, index, 1, extra_width);
                        let (h, c) =
                            block(states, members[index], 1, state_width).split_at_mut(size);
                        match self.cell {
                            Cell::Lstm => cells::lstm(gates, extra, h, c),
                            Cell::Gru => cells::gru(gates, extra, h),
                        }
                        block(y, segments[index].start + step, 1, size).copy_from_slice(h);
                    }
                },
            );
            first += if taped { count } else { 0 };
        }
        Group { segments, x: all_x, old_h: all_h, gates: all_gates, extra: all_extra }
    }

    /// The gradients of the input (empty unless `wants_input`), the two weights and the bias,
    /// given that of the output. The initial state gets none.
    pub fn backward(&self, tape: Tape, dy: &[f32], wants_input: bool) -> [Vec<f32>; 4] {
        let (isa, size, (inputs, gate_width, _)) = (Isa::current(), self.size, self.widths());
        let dx_width = if wants_input { inputs } else { 0 };
        let (dx, [a, b, c]) = sequences::backward(tape.0, dx_width, |share, groups, dx| {
            let to_state = transpose(self.state_weight, gate_width);
            let to_input = wants_input.then(|| transpose(self.input_weight, gate_width));
            let [mut dinput_weight, mut dstate_weight, mut dbias] =
                [self.input_weight, self.state_weight, self.bias].map(|of| vec![0.0; of.len()]);
            for mut group in groups {
                self.retreat(isa, &mut group, rows(dy, &share.rows, size), &to_state);
                // The weights' gradients are one product over all steps.
                let from_state = if self.cell == Cell::Lstm { &group.gates } else { &group.extra };
                let (x, h) =
                    (Left::transposed(&group.x, inputs), Left::transposed(&group.old_h, size));
                gemm(isa, x, &group.gates, Onto::Output, &mut dinput_weight);
                gemm(isa, h, from_state, Onto::Output, &mut dstate_weight);
                isa.vectorize(
                    #[inline(always)]
                    || {
                        let sums = dbias.chunks_exact_mut(gate_width);
                        for (sum, rows) in sums.zip([&group.gates, &group.extra]) {
                            add_rows(sum, rows);
                        }
                    },
                );
                if let Some(to_input) = &to_input {
                    let (dgates, zeros) =
                        (Left::plain(&group.gates, gate_width), vec![0.0; inputs]);
                    gemm(isa, dgates, to_input, Onto::Bias(&zeros), &mut group.x);
                    scatter(&group.x, &group.segments, inputs, dx);
                }
            }
            [dinput_weight, dstate_weight, dbias]
        });
        [dx, a, b, c]
    }

    /// Walks a group backwards, replacing its activations by the gradients of the gates' sums.
    fn retreat(&self, isa: Isa, group: &mut Group, dy: &[f32], to_state: &[f32]) {
        let (size, (_, gate_width, extra_width)) = (self.size, self.widths());
        let segments = &group.segments;
        let [mut dh, mut dc] = [0; 2].map(|_| vec![0.0; segments.len() * size]);
        let mut first = group.old_h.len() / size;
        for step in (0..segments[0].len()).rev() {
            let count = running(segments, step);
            first -= count;
            let gates = block(&mut group.gates, first, count, gate_width);
            let extra = block(&mut group.extra, first, count, extra_width);
            let old_h = &group.old_h[first * size..];
            isa.vectorize(
                #[inline(always)]
                || {
                    for (index, segment) in segments[..count].iter().enumerate() {
                        let gates = block(gates, index, 1, gate_width);
                        let extra = block(extra, index, 1, extra_width);
                        let (dh, dc) =
                            (block(&mut dh, index, 1, size), block(&mut dc, index, 1, size));
                        add_scaled(dh, 1.0, &dy[(segment.start + step) * size..][..size]);
                        match self.cell {
                            Cell::Lstm => cells::lstm_backward(gates, extra, dh, dc),
                            Cell::Gru => {
                                cells::gru_backward(gates, extra, dh, &old_h[index * size..])
                            }
                        }
                    }
                },
            );
            if step > 0 {
                let sums =
                    Left::plain(if self.cell == Cell::Lstm { gates } else { extra }, gate_width);
                gemm(isa, sums, to_state, Onto::Output, block(&mut dh, 0, count, size));
            }
        }
    }
}

/// Copies a group's rows from step order back to their places in the share.
fn scatter(by_step: &[f32], segments: &[Range<usize>], width: usize, target: &mut [f32]) {
    let places = (0..segments[0].len()).flat_map(|step| {
        segments[..running(segments, step)].iter().map(move |segment| segment.start + step)
    });
    for (place, row) in places.zip(by_step.chunks_exact(width)) {
        block(target, place, 1, width).copy_from_slice(row);
    }
}

//! A whole LSTM or GRU unroll, with PyTorch's equations and gate order.
//!
//! Each share takes its segments in groups, longest first, so that the segments still running at
//! a step are a prefix of the group and one matrix product serves them all.

mod cells;

use std::{cmp::Reverse, ops::Range};

use crate::{
    Isa, Sequences, Unrolled,
    gemm::{Left, MANY_ROWS, Onto, Right, gemm, gemm_into},
    math::add_scaled,
    parallel::{self, append, rows},
    sequences::{self, Share},
    sparse::{self, is_sparse},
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
pub struct Tape {
    shares: Vec<(Share, Vec<Group>)>,
    /// Whether the input is mostly zeros.
    sparse: bool,
}

/// One group's activations, step after step.
struct Group {
    /// The segments' rows, longest first.
    segments: Vec<Range<usize>>,
    /// Each row is the input, then the old `h`.
    joined: Vec<f32>,
    gates: Vec<f32>,
    extra: Vec<f32>,
}

/// The weights of the input and of the state, ready for products.
enum Weights<'a> {
    /// An LSTM only needs their sum, which is one product.
    Stacked(Right<'a>),
    /// Without the first, the input is sparse, and rows of its weight are looked up.
    Apart(Option<Right<'a>>, Right<'a>),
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
        // A share steps its segments together, so it needs enough of them to fill a product.
        let (total, segments) = (sequences.rows(), sequences.segment_count());
        let count = match taped {
            true => parallel::share_count(total, work).min(parallel::worth(segments, 8, 16)),
            false => {
                let most = (segments / MANY_ROWS).max(parallel::threads());
                parallel::free_count(total, work).min(most)
            }
        };
        let sparse = is_sparse(x, inputs);
        let weights = self.weights(isa, total, sparse);
        let unrolled = sequences.unroll_in(count, initial, self.size, |share, states, y| {
            let x = rows(x, &share.rows, inputs);
            let mut order: Vec<_> = (0..share.segments.len()).collect();
            order.sort_by_key(|&index| Reverse(share.segments[index].len()));
            let group_size = order.len().div_ceil(order.len().div_ceil(GROUP));
            let advance =
                |group| self.advance((isa, &weights), share, group, (x, y), states, taped);
            order.chunks(group_size).map(advance).collect()
        });
        let tape = Tape { shares: unrolled.tape, sparse };
        Unrolled { output: unrolled.output, state: unrolled.state, tape }
    }

    fn weights(&self, isa: Isa, rows: usize, sparse: bool) -> Weights<'_> {
        let (both, width) = ([self.input_weight, self.state_weight], self.widths().1);
        if self.cell == Cell::Lstm && rows >= MANY_ROWS && !sparse {
            return Weights::Stacked(Right::packed(isa, &both, width));
        }
        let ready = |weight| Right::serving(isa, weight, width, rows);
        Weights::Apart((!sparse).then(|| ready(self.input_weight)), ready(self.state_weight))
    }

    fn advance(
        &self,
        (isa, weights): (Isa, &Weights),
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
        let widths = [inputs + size, gate_width, extra_width];
        let [mut joined, mut all_gates, mut all_extra] =
            widths.map(|width| Vec::with_capacity(kept * width));
        let mut first = 0;
        for step in 0..segments[0].len() {
            let count = running(&segments, step);
            joined.truncate(first * widths[0]);
            for (segment, member) in segments[..count].iter().zip(members) {
                joined.extend_from_slice(&x[(segment.start + step) * inputs..][..inputs]);
                joined.extend_from_slice(&states[member * state_width..][..size]);
            }
            // Growing a step at a time clears only what is about to be in the cache anyway.
            all_extra.resize((first + count) * extra_width, 0.0);
            let extra = block(&mut all_extra, first, count, extra_width);
            let now = &joined[first * widths[0]..];
            let left = Left::plain(now, widths[0]);
            let (bias, state_bias) = self.bias.split_at(gate_width);
            all_gates.truncate(first * gate_width);
            append(&mut all_gates, count * gate_width, |to| match weights {
                Weights::Stacked(both) => _ = gemm_into(isa, left, both, Onto::Bias(bias), to),
                Weights::Apart(Some(of_input), _) => {
                    gemm_into(isa, left.columns(0..inputs), of_input, Onto::Bias(bias), to);
                }
                Weights::Apart(None, _) => {
                    let weight = (self.input_weight, gate_width);
                    sparse::multiply(isa, (now, widths[0]), weight, to.repeat(bias, count));
                }
            });
            let gates = block(&mut all_gates, first, count, gate_width);
            if let Weights::Apart(_, of_state) = weights {
                let old_h = left.columns(inputs..widths[0]);
                match self.cell {
                    Cell::Lstm => gemm(isa, old_h, of_state, Onto::Output, gates),
                    Cell::Gru => gemm(isa, old_h, of_state, Onto::Bias(state_bias), extra),
                }
            }
            isa.vectorize(
                #[inline(always)]
                |math| {
                    for index in 0..count {
                        let gates = block(gates, index, 1, gate_width);
                        let extra = block(extra, index, 1, extra_width);
                        let (h, c) =
                            block(states, members[index], 1, state_width).split_at_mut(size);
                        match self.cell {
                            Cell::Lstm => cells::lstm(math, gates, extra, h, c),
                            Cell::Gru => cells::gru(math, gates, extra, h),
                        }
                        block(y, segments[index].start + step, 1, size).copy_from_slice(h);
                    }
                },
            );
            first += if taped { count } else { 0 };
        }
        Group { segments, joined, gates: all_gates, extra: all_extra }
    }

    /// The gradients of the input (empty unless `wants_input`), the two weights and the bias,
    /// given that of the output. The initial state gets none.
    pub fn backward(&self, tape: Tape, dy: &[f32], wants_input: bool) -> [Vec<f32>; 4] {
        let (isa, size, (inputs, gate_width, _)) = (Isa::current(), self.size, self.widths());
        let dx_width = if wants_input { inputs } else { 0 };
        let to_state = Right::transposed(isa, self.state_weight, gate_width);
        let to_input = wants_input.then(|| Right::transposed(isa, self.input_weight, gate_width));
        let (dx, [mut dweights, dbias]) =
            sequences::backward(tape.shares, dx_width, |share, groups, dx| {
                let mut dweights = vec![0.0; (inputs + size) * gate_width];
                let mut dbias = vec![0.0; self.bias.len()];
                for mut group in groups {
                    self.retreat(
                        isa,
                        &mut group,
                        rows(dy, &share.rows, size),
                        &to_state,
                        &mut dbias,
                    );
                    // The weights' gradients are one product over all steps.
                    let joined = Left::plain(&group.joined, inputs + size);
                    let correlate = |columns, dsums: &[f32], dweight: &mut [f32]| {
                        let (left, right) =
                            (joined.columns(columns), Right::plain(dsums, gate_width));
                        gemm(isa, left.transpose(), &right, Onto::Output, dweight);
                    };
                    if self.cell == Cell::Lstm && !tape.sparse {
                        correlate(0..inputs + size, &group.gates, &mut dweights);
                    } else {
                        let (of_input, of_state) = dweights.split_at_mut(inputs * gate_width);
                        if tape.sparse {
                            let x = (&group.joined[..], inputs + size);
                            sparse::correlate(isa, x, (&group.gates, gate_width), of_input);
                        } else {
                            correlate(0..inputs, &group.gates, of_input);
                        }
                        let dsums =
                            if self.cell == Cell::Lstm { &group.gates } else { &group.extra };
                        correlate(inputs..inputs + size, dsums, of_state);
                    }
                    if let Some(to_input) = &to_input {
                        let by_step = &mut group.joined[..group.gates.len() / gate_width * inputs];
                        gemm(
                            isa,
                            Left::plain(&group.gates, gate_width),
                            to_input,
                            Onto::Zero,
                            by_step,
                        );
                        scatter(by_step, &group.segments, inputs, dx);
                    }
                }
                [dweights, dbias]
            });
        let dstate_weight = dweights.split_off(inputs * gate_width);
        [dx, dweights, dstate_weight, dbias]
    }

    /// Walks a group backwards, replacing its activations by the gradients of the gates' sums.
    fn retreat(
        &self,
        isa: Isa,
        group: &mut Group,
        dy: &[f32],
        to_state: &Right,
        dbias: &mut [f32],
    ) {
        let (size, (inputs, gate_width, extra_width)) = (self.size, self.widths());
        let segments = &group.segments;
        let [mut dh, mut dc] = [0; 2].map(|_| vec![0.0; segments.len() * size]);
        let mut first = group.gates.len() / gate_width;
        for step in (0..segments[0].len()).rev() {
            let count = running(segments, step);
            first -= count;
            let gates = block(&mut group.gates, first, count, gate_width);
            let extra = block(&mut group.extra, first, count, extra_width);
            let old_h = |index: usize| &group.joined[(first + index) * (inputs + size) + inputs..];
            isa.vectorize(
                #[inline(always)]
                |_| {
                    for (index, segment) in segments[..count].iter().enumerate() {
                        let gates = block(gates, index, 1, gate_width);
                        let extra = block(extra, index, 1, extra_width);
                        let (dh, dc) =
                            (block(&mut dh, index, 1, size), block(&mut dc, index, 1, size));
                        add_scaled(dh, 1.0, &dy[(segment.start + step) * size..][..size]);
                        match self.cell {
                            Cell::Lstm => cells::lstm_backward(gates, extra, dh, dc),
                            Cell::Gru => cells::gru_backward(gates, extra, dh, old_h(index)),
                        }
                        for (sum, row) in dbias.chunks_exact_mut(gate_width).zip([gates, extra]) {
                            add_scaled(sum, 1.0, row);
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

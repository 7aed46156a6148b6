//! The recurrences that need no matrix product: the minimal GRU and the linear recurrent unit.

use crate::{
    Isa, Sequences, Unrolled,
    math::{Math, parts},
    parallel::rows,
    sequences::{self, Share},
};

/// Roughly the cost of one element of a scan, in multiply-adds of a matrix product.
const ELEMENT_WORK: usize = 40;

/// What a scan's backward pass needs besides its input and output: each segment's first state.
pub struct Tape(Vec<(Share, Vec<f32>)>);

/// `step(x_t, state)` along every segment. The output is the state after each step.
#[inline(always)]
fn forward(
    x: &[f32],
    sequences: &Sequences,
    initial: &[f32],
    step: impl Fn(Math, &[f32], &mut [f32]) + Sync,
) -> Unrolled<Tape> {
    let (isa, inputs) = (Isa::current(), x.len() / sequences.rows());
    let width = initial.len() / sequences.lengths().len();
    let unrolled = sequences.unroll(initial, width, ELEMENT_WORK * width, |share, states, y| {
        let (x, first_states) = (rows(x, &share.rows, inputs), states.to_vec());
        isa.vectorize(
            #[inline(always)]
            |math| {
                for (segment, state) in share.segments.iter().zip(states.chunks_exact_mut(width)) {
                    for row in segment.clone() {
                        step(math, &x[row * inputs..][..inputs], state);
                        y[row * width..][..width].copy_from_slice(state);
                    }
                }
            },
        );
        first_states
    });
    Unrolled { output: unrolled.output, state: unrolled.state, tape: Tape(unrolled.tape) }
}

/// One row of a backward scan.
struct Back<'a> {
    x: &'a [f32],
    old: &'a [f32],
    /// The gradient of the new state, to turn into that of the old one.
    dstate: &'a mut [f32],
    dx: &'a mut [f32],
    /// The running gradient of the scan's parameter, if it has one.
    dparameter: &'a mut [f32],
}

#[inline(always)]
fn backward(
    tape: Tape,
    [x, y, dy]: [&[f32]; 3],
    parameters: usize,
    step: impl Fn(Math, Back) + Sync,
) -> [Vec<f32>; 2] {
    let total: usize = tape.0.iter().map(|(share, _)| share.rows.len()).sum();
    let (isa, inputs, width) = (Isa::current(), x.len() / total, y.len() / total);
    let (dx, [dparameter]) = sequences::backward(tape.0, inputs, |share, first_states, dx| {
        let (x, [y, dy]) =
            (rows(x, &share.rows, inputs), [y, dy].map(|of| rows(of, &share.rows, width)));
        let (mut dparameter, mut dstate) = (vec![0.0; parameters], vec![0.0; width]);
        isa.vectorize(
            #[inline(always)]
            |math| {
                for (segment, first) in share.segments.iter().zip(first_states.chunks_exact(width))
                {
                    dstate.fill(0.0);
                    for row in segment.clone().rev() {
                        crate::math::add_scaled(&mut dstate, 1.0, &dy[row * width..][..width]);
                        step(
                            math,
                            Back {
                                x: &x[row * inputs..][..inputs],
                                old: if row == segment.start {
                                    first
                                } else {
                                    &y[(row - 1) * width..][..width]
                                },
                                dstate: &mut dstate,
                                dx: &mut dx[row * inputs..][..inputs],
                                dparameter: &mut dparameter,
                            },
                        );
                    }
                }
            },
        );
        [dparameter]
    });
    [dx, dparameter]
}

#[inline(always)]
fn halves(row: &[f32], size: usize) -> (&[f32], &[f32]) {
    (&row[..size], &row[size..][..size])
}

/// `h += σ(gate) (candidate - h)`, where a row of `x` is `gate`, then `candidate`.
pub fn min_gru(x: &[f32], sequences: &Sequences, initial: &[f32]) -> Unrolled<Tape> {
    forward(
        x,
        sequences,
        initial,
        #[inline(always)]
        |math, x, h| {
            let (gate, candidate) = halves(x, h.len());
            for k in 0..h.len() {
                h[k] += math.sigmoid(gate[k]) * (candidate[k] - h[k]);
            }
        },
    )
}

/// The gradient of [`min_gru`]'s input.
pub fn min_gru_backward(tape: Tape, x: &[f32], y: &[f32], dy: &[f32]) -> Vec<f32> {
    let [dx, _] = backward(
        tape,
        [x, y, dy],
        0,
        #[inline(always)]
        |math, Back { x, old, dstate, dx, .. }| {
            let size = dstate.len();
            let ((gate, candidate), [dgate, dcandidate]) = (halves(x, size), parts(dx, size));
            let old = &old[..size];
            for k in 0..size {
                let open = math.sigmoid(gate[k]);
                dcandidate[k] = dstate[k] * open;
                dstate[k] *= 1.0 - open;
                dgate[k] = dstate[k] * open * (candidate[k] - old[k]);
            }
        },
    );
    dx
}

/// `h = λ h + x` in complex numbers. Every row, and `lambda`, holds real parts, then imaginary.
pub fn lru(x: &[f32], lambda: &[f32], sequences: &Sequences, initial: &[f32]) -> Unrolled<Tape> {
    let size = lambda.len() / 2;
    forward(
        x,
        sequences,
        initial,
        #[inline(always)]
        |_, x, h| {
            let ((a, b), (x_re, x_im), [re, im]) =
                (halves(lambda, size), halves(x, size), parts(h, size));
            for k in 0..size {
                (re[k], im[k]) =
                    (a[k] * re[k] - b[k] * im[k] + x_re[k], a[k] * im[k] + b[k] * re[k] + x_im[k]);
            }
        },
    )
}

/// The gradients of [`lru`]'s input and of `lambda`.
pub fn lru_backward(tape: Tape, x: &[f32], lambda: &[f32], y: &[f32], dy: &[f32]) -> [Vec<f32>; 2] {
    let size = lambda.len() / 2;
    backward(
        tape,
        [x, y, dy],
        lambda.len(),
        #[inline(always)]
        |_, back| {
            back.dx.copy_from_slice(back.dstate);
            let ((a, b), (old_re, old_im)) = (halves(lambda, size), halves(back.old, size));
            let ([re, im], [da, db]) = (parts(back.dstate, size), parts(back.dparameter, size));
            for k in 0..size {
                da[k] += re[k] * old_re[k] + im[k] * old_im[k];
                db[k] += im[k] * old_re[k] - re[k] * old_im[k];
            }
            for k in 0..size {
                (re[k], im[k]) = (a[k] * re[k] + b[k] * im[k], a[k] * im[k] - b[k] * re[k]);
            }
        },
    )
}

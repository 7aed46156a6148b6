//! Causal attention over a sliding window, with a key-value cache as its state.

use crate::{
    Isa, Sequences, Unrolled,
    math::{Math, add_scaled, dot},
    parallel::rows,
    sequences::{self, Share},
};

/// One attention layer.
///
/// A row of its input is a query, a key and a value of `size` floats each. Its state is the keys
/// and values of the last `window - 1` steps, oldest first, and then how many of those are filled.
#[derive(Clone, Copy)]
pub struct Attention<'a> {
    /// The width of a query, a key, a value and the output.
    pub size: usize,
    /// The number of heads, which divides `size`.
    pub heads: usize,
    /// `[heads, window]`, added to the scores. The last column is for the current step.
    pub position_bias: &'a [f32],
}

/// What [`Attention::backward`] needs of the forward pass.
pub struct Tape(Vec<(Share, Saved)>);

struct Saved {
    /// Each segment's first state.
    caches: Vec<f32>,
    /// `[rows, heads, window]`.
    weights: Vec<f32>,
}

/// A segment's rows of the input behind its cache. Step `t` looks at places `t..t + window`.
#[derive(Clone, Copy)]
struct Context<'a> {
    cache: &'a [f32],
    x: &'a [f32],
    size: usize,
    cached: usize,
}

impl<'a> Context<'a> {
    #[inline(always)]
    fn key_and_value(&self, place: usize) -> &'a [f32] {
        match place.checked_sub(self.cached) {
            Some(step) => &self.x[(3 * step + 1) * self.size..][..2 * self.size],
            None => &self.cache[2 * place * self.size..][..2 * self.size],
        }
    }

    /// How many places at the start of the window of `step` lie before the episode.
    #[inline(always)]
    fn empty(&self, step: usize) -> usize {
        self.cached.saturating_sub(self.cache[2 * self.cached * self.size] as usize + step)
    }
}

impl Attention<'_> {
    /// The window, the width of a head, and the factor on the scores.
    fn shape(&self) -> (usize, usize, f32) {
        let span = self.size / self.heads;
        (self.position_bias.len() / self.heads, span, (span as f32).sqrt().recip())
    }

    /// `[rows, 3 * size]` to `[rows, size]`.
    pub fn forward(&self, x: &[f32], sequences: &Sequences, initial: &[f32]) -> Unrolled<Tape> {
        let (isa, size, (window, ..)) = (Isa::current(), self.size, self.shape());
        let (cached, row_weights) = (window - 1, self.position_bias.len());
        let width = 2 * cached * size + 1;
        let unrolled = sequences.unroll(initial, size, 8 * window * size, |share, states, y| {
            let (x, caches) = (rows(x, &share.rows, 3 * size), states.to_vec());
            let mut weights = vec![0.0; share.rows.len() * row_weights];
            let states = states.chunks_exact_mut(width).zip(caches.chunks_exact(width));
            for (segment, (state, cache)) in share.segments.iter().zip(states) {
                let context = Context { cache, x: rows(x, segment, 3 * size), size, cached };
                isa.vectorize(
                    #[inline(always)]
                    |math| {
                        for (step, row) in segment.clone().enumerate() {
                            let weights = &mut weights[row * row_weights..][..row_weights];
                            self.attend(math, context, step, weights, &mut y[row * size..][..size]);
                        }
                    },
                );
                for (place, slot) in state.chunks_exact_mut(2 * size).enumerate() {
                    slot.copy_from_slice(context.key_and_value(segment.len() + place));
                }
                state[width - 1] = (cached - context.empty(segment.len())) as f32;
            }
            Saved { caches, weights }
        });
        Unrolled { output: unrolled.output, state: unrolled.state, tape: Tape(unrolled.tape) }
    }

    #[inline(always)]
    fn attend(
        &self,
        math: Math,
        context: Context,
        step: usize,
        weights: &mut [f32],
        y: &mut [f32],
    ) {
        let (size, (window, span, scale), empty) = (self.size, self.shape(), context.empty(step));
        for (head, y) in y.chunks_exact_mut(span).enumerate() {
            let query = &context.x[3 * step * size + head * span..][..span];
            let bias = &self.position_bias[head * window..][empty..window];
            let weights = &mut weights[head * window..][empty..window];
            let seen = |index| &context.key_and_value(step + empty + index)[head * span..];
            let mut highest = f32::NEG_INFINITY;
            for (index, score) in weights.iter_mut().enumerate() {
                *score = scale * dot(query, &seen(index)[..span]) + bias[index];
                highest = highest.max(*score);
            }
            for score in &mut *weights {
                *score = math.exp(*score - highest);
            }
            let normaliser = weights.iter().sum::<f32>().recip();
            for (index, weight) in weights.iter_mut().enumerate() {
                *weight *= normaliser;
                add_scaled(y, *weight, &seen(index)[size..][..span]);
            }
        }
    }

    /// The gradients of the input and the position bias. The cache gets none.
    pub fn backward(&self, tape: Tape, x: &[f32], y: &[f32], dy: &[f32]) -> [Vec<f32>; 2] {
        let (isa, size, cached) = (Isa::current(), self.size, self.shape().0 - 1);
        let row_weights = self.position_bias.len();
        let (dx, [dbias]) = sequences::backward(tape.0, 3 * size, |share, saved, dx| {
            let x = rows(x, &share.rows, 3 * size);
            let mut dbias = vec![0.0; row_weights];
            let caches = saved.caches.chunks_exact(2 * cached * size + 1);
            for (segment, cache) in share.segments.iter().zip(caches) {
                let context = Context { cache, x: rows(x, segment, 3 * size), size, cached };
                let dx = &mut dx[segment.start * 3 * size..];
                isa.vectorize(
                    #[inline(always)]
                    |_| {
                        for (step, row) in segment.clone().enumerate() {
                            let weights = &saved.weights[row * row_weights..][..row_weights];
                            let output =
                                [y, dy].map(|of| &of[(share.rows.start + row) * size..][..size]);
                            self.attend_backward(context, step, weights, output, dx, &mut dbias);
                        }
                    },
                );
            }
            [dbias]
        });
        [dx, dbias]
    }

    #[inline(always)]
    fn attend_backward(
        &self,
        context: Context,
        step: usize,
        weights: &[f32],
        [y, dy]: [&[f32]; 2],
        dx: &mut [f32],
        dbias: &mut [f32],
    ) {
        let (size, (window, span, scale)) = (self.size, self.shape());
        for (head, (y, dy)) in y.chunks_exact(span).zip(dy.chunks_exact(span)).enumerate() {
            let query_at = 3 * step * size + head * span;
            let query = &context.x[query_at..][..span];
            // The softmax's backward pass needs Σ weight · dweight, which is dy · y.
            let mean = dot(dy, y);
            for index in context.empty(step)..window {
                let seen = &context.key_and_value(step + index)[head * span..];
                let weight = weights[head * window + index];
                let dscore = weight * (dot(dy, &seen[size..][..span]) - mean);
                dbias[head * window + index] += dscore;
                add_scaled(&mut dx[query_at..][..span], scale * dscore, &seen[..span]);
                if let Some(source) = (step + index).checked_sub(context.cached) {
                    let key_at = (3 * source + 1) * size + head * span;
                    add_scaled(&mut dx[key_at..][..span], scale * dscore, query);
                    add_scaled(&mut dx[key_at + size..][..span], weight, dy);
                }
            }
        }
    }
}

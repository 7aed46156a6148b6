//! The layers of a pretrained language model whose weights stay as they are.

use std::ops::Range;

use crate::{
    Isa,
    gemm::{Left, Onto, Right, gemm},
    math::{Math, dot},
    parallel::{self, rows},
};

/// These weights were trained in f32, and are not rounded.
fn isa() -> Isa {
    Isa::current().with_bf16(false)
}

/// Lets `fill` write each thread's share of `count` rows of `width` floats, which cost `work` each.
fn by_rows(
    count: usize,
    width: usize,
    work: usize,
    fill: impl Fn(Range<usize>, &mut [f32]) + Sync,
) -> Vec<f32> {
    parallel::build(
        parallel::split(count, parallel::free_count(count, work))
            .map(|share| (share.len() * width, share)),
        fill,
    )
    .0
}

/// `x · weight + bias`, with the weight packed once for each direction.
pub struct Frozen {
    forward: Right<'static>,
    backward: Right<'static>,
    bias: Vec<f32>,
}

impl Frozen {
    /// `weight` is `[inputs, outputs]`.
    pub fn new(weight: &[f32], bias: Vec<f32>) -> Self {
        let (forward, backward) = (
            Right::packed(isa(), &[weight], bias.len()),
            Right::transposed(isa(), weight, bias.len()),
        );
        Self { forward, backward, bias }
    }

    fn product(x: &[f32], weight: &Right, outputs: usize, onto: Onto) -> Vec<f32> {
        let (isa, inputs) = (isa(), weight.depth);
        by_rows(x.len() / inputs, outputs, inputs * outputs, |share, y| {
            gemm(isa, Left::plain(rows(x, &share, inputs), inputs), weight, onto, y)
        })
    }

    /// `[rows, inputs]` to `[rows, outputs]`.
    pub fn forward(&self, x: &[f32]) -> Vec<f32> {
        Self::product(x, &self.forward, self.bias.len(), Onto::Bias(&self.bias))
    }

    /// The gradient of the input.
    pub fn backward(&self, dy: &[f32]) -> Vec<f32> {
        Self::product(dy, &self.backward, self.forward.depth, Onto::Zero)
    }
}

/// Layer normalisation with a fixed gain and bias.
pub struct LayerNorm {
    /// One for each column.
    pub gain: Vec<f32>,
    /// One for each column.
    pub bias: Vec<f32>,
    /// Added to the variance.
    pub epsilon: f32,
}

impl LayerNorm {
    /// Calls `finish` with each row's number, its standardised values to change, and their scale.
    #[inline(always)]
    fn standardised(&self, x: &[f32], finish: impl Fn(usize, &mut [f32], f32) + Sync) -> Vec<f32> {
        let (isa, width, ones) = (isa(), self.gain.len(), vec![1.0; self.gain.len()]);
        by_rows(x.len() / width, width, 50 * width, |share, y| {
            isa.vectorize(
                #[inline(always)]
                |_| {
                    for (row, y) in share.zip(y.chunks_exact_mut(width)) {
                        let x = &x[row * width..][..width];
                        let mean = dot(x, &ones) / width as f32;
                        y.iter_mut().zip(x).for_each(|(y, x)| *y = x - mean);
                        let scale = (dot(y, y) / width as f32 + self.epsilon).sqrt().recip();
                        y.iter_mut().for_each(|y| *y *= scale);
                        finish(row, y, scale);
                    }
                },
            )
        })
    }

    /// Normalises each row.
    pub fn forward(&self, x: &[f32]) -> Vec<f32> {
        self.standardised(x, |_, y, _| {
            y.iter_mut()
                .zip(&self.gain)
                .zip(&self.bias)
                .for_each(|((y, gain), bias)| *y = *y * gain + bias)
        })
    }

    /// The gradient of the input.
    pub fn backward(&self, x: &[f32], dy: &[f32]) -> Vec<f32> {
        let width = self.gain.len();
        self.standardised(x, |row, unit, scale| {
            let dy = &dy[row * width..][..width];
            let pulled: Vec<f32> = dy.iter().zip(&self.gain).map(|(dy, gain)| dy * gain).collect();
            let (mean, along) =
                (dot(dy, &self.gain) / width as f32, dot(&pulled, unit) / width as f32);
            unit.iter_mut()
                .zip(pulled)
                .for_each(|(unit, pulled)| *unit = scale * (pulled - mean - *unit * along));
        })
    }
}

/// √(2/π), and the weight of the cube, in GELU's tanh form.
pub const GELU: [f32; 2] = [0.797_884_6, 0.044_715];

#[inline(always)]
fn elementwise([a, b]: [&[f32]; 2], combine: impl Fn(Math, f32, f32) -> f32 + Sync) -> Vec<f32> {
    let isa = isa();
    by_rows(a.len(), 1, 50, |share, y| {
        isa.vectorize(
            #[inline(always)]
            |math| {
                for ((y, &a), &b) in y.iter_mut().zip(&a[share.clone()]).zip(&b[share]) {
                    *y = combine(math, a, b);
                }
            },
        )
    })
}

#[inline(always)]
fn gate(math: Math, x: f32) -> f32 {
    math.sigmoid(2.0 * GELU[0] * (x + GELU[1] * x * x * x))
}

/// GELU in its tanh form.
pub fn gelu(x: &[f32]) -> Vec<f32> {
    elementwise(
        [x, x],
        #[inline(always)]
        |math, x, _| x * gate(math, x),
    )
}

/// The gradient of [`gelu`]'s input.
pub fn gelu_backward(x: &[f32], dy: &[f32]) -> Vec<f32> {
    elementwise(
        [x, dy],
        #[inline(always)]
        |math, x, dy| {
            // A closed gate would breed denormals.
            let open = gate(math, x.max(-6.0));
            dy * open
                * (1.0
                    + x.max(-6.0)
                        * (1.0 - open)
                        * 2.0
                        * GELU[0]
                        * (1.0 + 3.0 * GELU[1] * x.max(-6.0).powi(2)))
        },
    )
}

/// Causal attention over whole sequences. A row of its input is a query, a key and a value of `size`
/// floats each.
#[derive(Clone, Copy)]
pub struct Causal {
    /// The width of a query, a key, a value and the output.
    pub size: usize,
    /// The number of heads, which divides `size`.
    pub heads: usize,
}

/// The attention weights of each sequence and head.
pub struct Weights(Vec<Vec<Vec<f32>>>);

fn spans(lengths: &[usize]) -> impl Iterator<Item = Range<usize>> {
    lengths.iter().scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end))
}

impl Causal {
    fn span(self) -> usize {
        self.size / self.heads
    }

    /// One head's columns of the block `part`, in rows of `parts` blocks.
    fn gather(self, x: &[f32], parts: usize, part: usize, head: usize) -> Vec<f32> {
        let columns = x
            .chunks_exact(parts * self.size)
            .map(|row| &row[part * self.size + head * self.span()..][..self.span()]);
        columns.collect::<Vec<_>>().concat()
    }

    /// Writes `left · right` to the same place.
    fn scatter(
        self,
        isa: Isa,
        (left, right): (Left, &[f32]),
        y: &mut [f32],
        parts: usize,
        part: usize,
        head: usize,
    ) {
        let mut product = vec![0.0; y.len() / parts / self.heads];
        gemm(isa, left, &Right::plain(right, self.span()), Onto::Zero, &mut product);
        for (row, own) in
            y.chunks_exact_mut(parts * self.size).zip(product.chunks_exact(self.span()))
        {
            row[part * self.size + head * self.span()..][..self.span()].copy_from_slice(own);
        }
    }

    /// The product of each row of `left` with each of `right`.
    fn pairs(self, isa: Isa, left: &[f32], right: &[f32]) -> Vec<f32> {
        let mut products = vec![0.0; left.len() / self.span() * (right.len() / self.span())];
        gemm(
            isa,
            Left::plain(left, self.span()),
            &Right::transposed(isa, right, self.span()),
            Onto::Zero,
            &mut products,
        );
        products
    }

    /// `[rows, 3 * size]` to `[rows, size]`, for sequences of these `lengths`. Each follows its `past`,
    /// which has a key and a value in each row.
    pub fn forward(self, x: &[f32], lengths: &[usize], past: &[&[f32]]) -> (Vec<f32>, Weights) {
        let (isa, scale) = (isa(), (self.span() as f32).sqrt().recip());
        let jobs = spans(lengths)
            .zip(past)
            .map(|(own, past)| (own.len() * self.size, (rows(x, &own, 3 * self.size), past)));
        let (y, weights) = parallel::build(jobs, |(x, past), y| {
            let attend = |head| {
                let [keys, values] = [0, 1].map(|part| {
                    [self.gather(past, 2, part, head), self.gather(x, 3, part + 1, head)].concat()
                });
                let (mut weights, seen) =
                    (self.pairs(isa, &self.gather(x, 3, 0, head), &keys), keys.len() / self.span());
                isa.vectorize(
                    #[inline(always)]
                    |math| {
                        for (row, step) in
                            weights.chunks_exact_mut(seen).zip(past.len() / (2 * self.size)..)
                        {
                            let (visible, hidden) = row.split_at_mut(step + 1);
                            let highest = visible.iter().copied().fold(f32::NEG_INFINITY, f32::max);
                            // Smaller weights change nothing, and would breed denormals.
                            visible.iter_mut().for_each(|score| {
                                *score = math.exp((scale * (*score - highest)).max(-30.0))
                            });
                            let normaliser = visible.iter().sum::<f32>().recip();
                            visible.iter_mut().for_each(|weight| *weight *= normaliser);
                            hidden.fill(0.0);
                        }
                    },
                );
                self.scatter(isa, (Left::plain(&weights, seen), &values), y, 1, 0, head);
                weights
            };
            (0..self.heads).map(attend).collect()
        });
        (y, Weights(weights))
    }

    /// The gradient of the input, for sequences without a past.
    pub fn backward(
        self,
        Weights(weights): Weights,
        x: &[f32],
        lengths: &[usize],
        dy: &[f32],
    ) -> Vec<f32> {
        let (isa, scale) = (isa(), (self.span() as f32).sqrt().recip());
        let jobs = spans(lengths).zip(weights).map(|job| (job.0.len() * 3 * self.size, job));
        let fill = |(own, weights): (Range<usize>, Vec<Vec<f32>>), dx: &mut [f32]| {
            let (x, length) = (rows(x, &own, 3 * self.size), own.len());
            for (head, weights) in weights.iter().enumerate() {
                let ([queries, keys, values], dy) = (
                    [0, 1, 2].map(|part| self.gather(x, 3, part, head)),
                    self.gather(rows(dy, &own, self.size), 1, 0, head),
                );
                let mut dscores = self.pairs(isa, &dy, &values);
                for (row, weights) in
                    dscores.chunks_exact_mut(length).zip(weights.chunks_exact(length))
                {
                    let mean = dot(row, weights);
                    row.iter_mut()
                        .zip(weights)
                        .for_each(|(slope, weight)| *slope = scale * weight * (*slope - mean));
                }
                self.scatter(isa, (Left::plain(&dscores, length), &keys), dx, 3, 0, head);
                self.scatter(isa, (Left::transposed(&dscores, length), &queries), dx, 3, 1, head);
                self.scatter(isa, (Left::transposed(weights, length), &dy), dx, 3, 2, head);
            }
        };
        parallel::build(jobs, fill).0
    }
}

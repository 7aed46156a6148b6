//! The layout of a batch of sequences, and how it is shared between threads.

use std::{
    any::Any,
    ops::Range,
    sync::{Arc, OnceLock},
};

use crate::parallel;

/// Sequences of any lengths, stored one after another with one row for each step and no padding.
///
/// A reset mask marks the rows at which a sequence's state returns to zero. The kernels see only
/// *segments*, the runs of rows between resets, so none of them handles the mask itself.
#[derive(Clone, Debug)]
pub struct Sequences {
    lengths: Vec<usize>,
    resets: Vec<bool>,
    segments: Vec<Segment>,
    on_device: OnceLock<Arc<dyn Any + Send + Sync>>,
}

#[derive(Clone, Debug)]
struct Segment {
    rows: Range<usize>,
    sequence: usize,
    /// Whether it starts from zeros, not from the sequence's initial state.
    reset: bool,
}

/// The result of running a memory over [`Sequences`].
pub struct Unrolled<Tape> {
    /// One row for each step.
    pub output: Vec<f32>,
    /// Each sequence's state after its last step.
    pub state: Vec<f32>,
    /// What the backward pass needs.
    pub tape: Tape,
}

/// The consecutive segments that one thread works on.
pub(crate) struct Share {
    pub(crate) rows: Range<usize>,
    /// Counted from the share's first row.
    pub(crate) segments: Vec<Range<usize>>,
}

impl Sequences {
    /// Sequences without resets. A length may be zero.
    pub fn new(lengths: Vec<usize>) -> Self {
        let rows = lengths.iter().sum();
        Self::with_resets(lengths, vec![false; rows])
    }

    /// Sequences whose state is cleared before each row at which `resets` is true.
    pub fn with_resets(lengths: Vec<usize>, resets: Vec<bool>) -> Self {
        assert_eq!(resets.len(), lengths.iter().sum::<usize>());
        let (mut segments, mut start) = (Vec::with_capacity(lengths.len()), 0);
        for (sequence, length) in lengths.iter().enumerate() {
            for run in resets[start..start + length].chunk_by(|_, &reset| !reset) {
                segments.push(Segment { rows: start..start + run.len(), sequence, reset: run[0] });
                start += run.len();
            }
        }
        Self { lengths, resets, segments, on_device: OnceLock::new() }
    }

    /// The length of each sequence.
    pub fn lengths(&self) -> &[usize] {
        &self.lengths
    }

    /// The reset mask, with one entry for each row.
    pub fn resets(&self) -> &[bool] {
        &self.resets
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.resets.len()
    }

    /// Keeps a GPU's copy of this layout, so that it is uploaded only once.
    #[doc(hidden)]
    pub fn keep_on_device(&self, layout: impl Any + Send + Sync) {
        self.on_device.get_or_init(|| Arc::new(layout));
    }

    /// That copy.
    #[doc(hidden)]
    pub fn on_device<T: Any>(&self) -> Option<&T> {
        self.on_device.get()?.downcast_ref()
    }

    /// Runs `advance` on each share of the rows. It gets one state for each segment, to carry to the
    /// segment's end, and the share's rows of the output.
    pub(crate) fn unroll<T: Send>(
        &self,
        initial: &[f32],
        output_width: usize,
        row_work: usize,
        advance: impl Fn(&Share, &mut [f32], &mut [f32]) -> T + Sync,
    ) -> Unrolled<Vec<(Share, T)>> {
        self.unroll_in(parallel::share_count(self.rows(), row_work), initial, output_width, advance)
    }

    /// The runs of rows between resets.
    pub(crate) fn segment_count(&self) -> usize {
        self.segments.len()
    }

    /// [`unroll`](Self::unroll) in at most `count` shares.
    pub(crate) fn unroll_in<T: Send>(
        &self,
        count: usize,
        initial: &[f32],
        output_width: usize,
        advance: impl Fn(&Share, &mut [f32], &mut [f32]) -> T + Sync,
    ) -> Unrolled<Vec<(Share, T)>> {
        let width = initial.len() / self.lengths.len();
        let mut states = vec![0.0; self.segments.len() * width];
        for (segment, state) in self.segments.iter().zip(states.chunks_exact_mut(width)) {
            if !segment.reset {
                state.copy_from_slice(&initial[segment.sequence * width..][..width]);
            }
        }
        let mut rest = &mut states[..];
        let jobs = self.shares(count).into_iter().map(|share| {
            let states = rest.split_off_mut(..share.segments.len() * width);
            (share.rows.len() * output_width, (share, states.expect("shares cover the segments")))
        });
        let (output, tape) = parallel::build(jobs, |(share, states), output| {
            let tape = advance(&share, states, output);
            (share, tape)
        });
        let mut state = initial.to_vec();
        for (segment, last) in self.segments.iter().zip(states.chunks_exact(width)) {
            state[segment.sequence * width..][..width].copy_from_slice(last);
        }
        Unrolled { output, state, tape }
    }

    /// Each segment goes to the share in which its middle row falls.
    fn shares(&self, count: usize) -> Vec<Share> {
        let owner = |of: &Segment| (of.rows.start + of.rows.end) * count / (2 * self.rows());
        let share = |segments: &[Segment]| {
            let rows = segments[0].rows.start..segments[segments.len() - 1].rows.end;
            let local = |of: &Segment| of.rows.start - rows.start..of.rows.end - rows.start;
            Share { segments: segments.iter().map(local).collect(), rows }
        };
        self.segments.chunk_by(|a, b| owner(a) == owner(b)).map(share).collect()
    }
}

/// Runs a backward pass on the shares of a forward one. `back` writes the share's rows of the
/// input's gradient and returns its part of the gradients of `N` parameters.
pub(crate) fn backward<T: Send, const N: usize>(
    tape: Vec<(Share, T)>,
    input_width: usize,
    back: impl Fn(&Share, T, &mut [f32]) -> [Vec<f32>; N] + Sync,
) -> (Vec<f32>, [Vec<f32>; N]) {
    let jobs = tape.into_iter().map(|job| (job.0.rows.len() * input_width, job));
    let (input, shares) = parallel::build(jobs, |(share, tape), input| back(&share, tape, input));
    (input, parallel::sum_shares(shares))
}

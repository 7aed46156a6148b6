//! Replayed windows as tensors, with everything that their n-step targets need.

use burn::tensor::{Device, Tensor};
use halflight_envs::{Result, dataset::Dataset, rng::Rng};
use halflight_kernels::Sequences;

use super::{
    Drawn, Outcomes, Recorded, Replay, ReplayConfig, Windows,
    gather::{Gathered, total},
};
use crate::{
    agent::settings::{in_range, positive},
    device::is_cpu,
    nn::{
        Encoder, Inputs, Mask, State, filled, host_matrix, ops::ByteImages, select_rows, upload,
        values,
    },
};

/// An f32 counts exactly this far.
const EXACT_ROWS: usize = 1 << 24;

/// How targets are formed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Targets {
    /// The rewards in a target.
    pub n_step: usize,
    /// γ.
    pub discount: f64,
    /// Multiplies every reward.
    pub reward_scale: f64,
    /// Whether a batch has its [`Outcomes`]. Copying the next observation is costly for images.
    pub predicts: bool,
}

impl Targets {
    /// For a loss that reads no rewards.
    pub(crate) const UNUSED: Self = Self::new(1, 0.0);

    /// Sums `n_step` rewards as they are.
    pub const fn new(n_step: usize, discount: f64) -> Self {
        Self { n_step, discount, reward_scale: 1.0, predicts: false }
    }

    pub(crate) fn validate(self) -> Result<()> {
        in_range("agent.discount", self.discount, 0.0..=1.0)?;
        in_range("agent.n_step", self.n_step, 1..=1024)?;
        positive("agent.reward_scale", self.reward_scale)
    }
}

/// One part of every window.
struct Part {
    /// The columns that `images` do not stand for. `None` if there are none, or no rows.
    inputs: Option<Tensor<2>>,
    images: Option<ByteImages>,
    sequences: Sequences,
}

/// Windows of consecutive steps. Each has a burn-in that refreshes the memory, the steps to learn
/// from, and the steps ahead that their targets need. The public fields have one row for each
/// learned step, with no padding.
pub struct Batch {
    /// The coded actions.
    pub actions: Tensor<2>,
    /// A column with each step's share of the mean, times its window's importance weight.
    pub weights: Tensor<2>,
    /// The allowed actions.
    pub mask: Mask,
    /// The allowed actions at the step that the target bootstraps from.
    pub later_mask: Mask,
    /// What followed, if [`Targets::predicts`] asked for it.
    pub outcomes: Option<Outcomes>,
    /// The rewards in the step's target, and the factor on the value after them.
    returns: Tensor<2>,
    factors: Tensor<2>,
    /// The bootstrap step, among the learned rows followed by the rows ahead.
    later_rows: Vec<usize>,
    /// The same as a column, which comes to another device with the batch.
    later_column: Option<Tensor<2>>,
    /// The coded privileged state at each step and at its bootstrap step, if critics read any.
    pub(crate) privileged: [Option<Tensor<2>>; 2],
    pub(crate) drawn: Vec<Drawn>,
    /// The acting memory at each window's start.
    state: State,
    burn_in: Part,
    learned: Part,
    ahead: Part,
}

impl Batch {
    /// `size` windows of a data set, drawn uniformly.
    pub fn recorded(
        data: &Dataset,
        size: usize,
        config: &ReplayConfig,
        inputs: &Inputs,
        targets: Targets,
        rng: &mut Rng,
    ) -> Self {
        let source = Recorded { data, config, look_ahead: targets.n_step };
        Self::gather(&source, source.draw(size, rng), inputs, targets)
    }

    pub(crate) fn gather(
        source: &dyn Windows,
        drawn: Vec<Drawn>,
        inputs: &Inputs,
        targets: Targets,
    ) -> Self {
        let windows: Vec<_> = drawn.iter().map(|drawn| source.span(drawn.id)).collect();
        let spans: Vec<_> = windows.iter().map(|of| [of.burn_in, of.learned, of.ahead]).collect();
        let (totals, gathered) =
            (total(&spans), Gathered::of(source, (&drawn, &spans), inputs, targets));
        let Gathered {
            inputs: mut rows,
            mut images,
            pixels,
            outcomes,
            weights,
            masks,
            later_masks,
            returns,
            later_rows,
            privileged,
        } = gathered;
        let [burn_in, learned, ahead] = [0, 1, 2].map(|part| Part {
            inputs: (!rows[part].is_empty()).then(|| {
                let width = rows[part].len() / totals[part];
                host_matrix(std::mem::take(&mut rows[part]), width)
            }),
            images: pixels.map(|pixels| ByteImages {
                bytes: std::mem::take(&mut images[part]).into(),
                pixels,
            }),
            sequences: Sequences::new(spans.iter().map(|span| span[part]).collect()),
        });
        let width = windows.iter().map(|window| window.state.len()).max().unwrap_or(0);
        let mut state = vec![0.0; windows.len() * width];
        for (index, window) in windows.iter().enumerate() {
            state[index * width..][..window.state.len()].copy_from_slice(window.state);
        }
        let (sums, factors) = returns.into_iter().unzip();
        let has_column = !is_cpu(&inputs.device) && totals[1] + totals[2] <= EXACT_ROWS;
        let later_column = || host_matrix(later_rows.iter().map(|&row| row as f32).collect(), 1);
        let batch = Self {
            actions: host_matrix(outcomes.actions.clone(), inputs.actions.width()),
            weights: host_matrix(weights, 1),
            mask: inputs.host_mask(&masks),
            later_mask: inputs.host_mask(&later_masks),
            outcomes: outcomes.into_tensors(inputs),
            returns: host_matrix(sums, 1),
            factors: host_matrix(factors, 1),
            privileged: privileged.map(|rows| inputs.encode_privileged(&rows, totals[1])),
            later_column: has_column.then(later_column),
            later_rows,
            drawn,
            state: (width > 0).then(|| host_matrix(state, width)),
            burn_in,
            learned,
            ahead,
        };
        batch.uploaded(&inputs.device)
    }

    fn uploaded(mut self, device: &Device) -> Self {
        let (burn_in, learned, ahead) = (&mut self.burn_in, &mut self.learned, &mut self.ahead);
        let [now, later] = &mut self.privileged;
        let optional = [&mut burn_in.inputs, &mut learned.inputs, &mut ahead.inputs, now, later];
        let tensors = [&mut self.actions, &mut self.weights, &mut self.returns, &mut self.factors]
            .into_iter()
            .chain(optional.into_iter().chain([&mut self.state, &mut self.later_column]).flatten())
            .chain([self.mask.tensor(), self.later_mask.tensor()].into_iter().flatten())
            .chain(self.outcomes.iter_mut().flat_map(Outcomes::tensors));
        upload(tensors, &[&burn_in.sequences, &learned.sequences, &ahead.sequences], device);
        self
    }

    /// The summary `z` at each learned step, from `learner`, and at each step ahead. `frozen` has the
    /// same weights without autodiff, and runs the burn-in and the steps ahead.
    pub fn summaries(&self, learner: &Encoder, frozen: &Encoder) -> [Tensor<2>; 2] {
        let width = frozen.state_width();
        let mut state =
            self.state.clone().filter(|_| width > 0).map(|stored| match stored.dims() {
                [_, found] if found == width => stored,
                [rows, found] => {
                    let zeros = filled([rows, width - found], 0.0, &stored.device());
                    Tensor::cat(vec![stored, zeros], 1)
                }
            });
        if self.burn_in.sequences.rows() > 0 && width > 0 {
            state = self.burn_in.unroll(frozen, state).1;
        }
        let (z, state) = self.learned.unroll(learner, state);
        [z, self.ahead.unroll(frozen, state).0]
    }

    /// From rows for the learned steps and for those ahead, the row at each step's bootstrap step.
    pub fn later(&self, [learned, ahead]: [Tensor<2>; 2]) -> Tensor<2> {
        match self.reads_only_ahead() {
            true => self.later_ahead(ahead),
            false => self.select(Tensor::cat(vec![learned.without_autodiff(), ahead], 0), 0),
        }
    }

    fn reads_only_ahead(&self) -> bool {
        self.later_rows.iter().all(|&row| row >= self.later_rows.len())
    }

    fn later_ahead(&self, ahead: Tensor<2>) -> Tensor<2> {
        let first = self.later_rows.len();
        let is_all = self.later_rows.iter().copied().eq(first..first + ahead.dims()[0]);
        if is_all { ahead } else { self.select(ahead, first) }
    }

    /// The bootstrap rows among `rows`, which start at row `first`.
    fn select(&self, rows: Tensor<2>, first: usize) -> Tensor<2> {
        match self.later_column.clone() {
            Some(column) => rows.select(0, column.reshape([-1]).int() - first as i32),
            None => {
                select_rows(rows, &Vec::from_iter(self.later_rows.iter().map(|row| row - first)))
            }
        }
    }

    /// The summary at each learned step, and at its bootstrap step.
    pub fn unroll(&self, learner: &Encoder, frozen: &Encoder) -> (Tensor<2>, Tensor<2>) {
        let both = self.summaries(learner, frozen);
        (both[0].clone(), self.later(both))
    }

    /// Only the second of those, as for a target network.
    pub fn later_summaries(&self, encoder: &Encoder) -> Tensor<2> {
        match encoder.state_width() == 0 && self.reads_only_ahead() {
            true => self.later_ahead(self.ahead.unroll(encoder, None).0),
            false => self.unroll(encoder, encoder).1,
        }
    }

    /// The n-step targets, given a column with the value of each bootstrap step.
    pub fn targets(&self, later_values: Tensor<2>) -> Tensor<2> {
        self.returns.clone() + self.factors.clone() * later_values.without_autodiff()
    }

    /// Gives each window the mean of its steps' absolute `errors` as its priority, if `replay` has any.
    pub fn prioritize(&self, replay: &mut Replay, errors: Tensor<2>) {
        if replay.is_prioritized() {
            self.priorities(&errors).into_iter().for_each(|(id, of)| replay.prioritize(id, of));
        }
    }

    /// Those priorities, by the windows' ids.
    pub(super) fn priorities(&self, errors: &Tensor<2>) -> Vec<(u64, f64)> {
        let mut errors = values(errors).into_iter().map(f32::abs);
        let mean = |(drawn, &steps): (&Drawn, &usize)| {
            (drawn.id, f64::from(errors.by_ref().take(steps).sum::<f32>()) / steps as f64)
        };
        self.drawn.iter().zip(self.learned.sequences.lengths()).map(mean).collect()
    }
}

impl Part {
    fn unroll(&self, encoder: &Encoder, state: State) -> (Tensor<2>, State) {
        if let Some(images) = self.images.clone() {
            return encoder.unroll_bytes((images, self.inputs.clone()), &self.sequences, state);
        }
        let inputs = self.inputs.clone().expect("a window learns from a step and has one ahead");
        encoder.unroll(inputs, &self.sequences, state)
    }
}

//! Windows of consecutive steps, whether a replay buffer or a data set holds them.

use std::ops::Range;

use halflight_envs::{dataset::Dataset, rng::Rng};
use rand::RngExt;

use super::{Replay, ReplayConfig, Row};

/// A draw of one window.
#[derive(Clone, Copy)]
pub(crate) struct Drawn {
    pub(crate) id: u64,
    /// The importance weight, at most 1.
    pub(crate) weight: f32,
}

impl Drawn {
    pub(super) fn plain(id: u64) -> Self {
        Self { id, weight: 1.0 }
    }
}

/// The parts of a window, in rows.
pub(crate) struct Span<'a> {
    pub(crate) burn_in: usize,
    pub(crate) learned: usize,
    /// The rows after the learned ones, which only targets read. There is at least one.
    pub(crate) ahead: usize,
    /// The acting memory before the first row; empty means zeros.
    pub(crate) state: &'a [f32],
}

/// Episodes, cut into windows whose learned steps do not overlap.
pub(crate) trait Windows: Sync {
    fn span(&self, id: u64) -> Span<'_>;

    /// Shows `visit` the rows at `positions`, counted from the window's first. They may go on past
    /// the window, as far as its episode is known. Returns whether it terminated at the last one.
    fn read(&self, id: u64, positions: Range<usize>, visit: &mut dyn FnMut(Row)) -> bool;

    /// The buffer behind these, if it holds its observations as bytes and no bonus needs them as floats.
    fn as_bytes(&self) -> Option<&Replay> {
        None
    }

    /// What targets add to the reward of the step that led to `row`.
    fn bonus(&self, _row: &Row) -> Option<f32> {
        None
    }
}

/// The windows of a data set. An id is the number of the first learned step. No acting memory was
/// recorded, so every burn-in starts from zeros.
pub(crate) struct Recorded<'a> {
    pub(crate) data: &'a Dataset,
    pub(crate) config: &'a ReplayConfig,
    pub(crate) look_ahead: usize,
}

impl Recorded<'_> {
    /// `count` windows, uniformly and with replacement.
    pub(crate) fn draw(&self, count: usize, rng: &mut Rng) -> Vec<Drawn> {
        // Rounding down to a window's start would favour the long windows twice over.
        std::iter::repeat_with(|| rng.random_range(0..self.data.step_count()))
            .filter(|&step| self.data.locate(step).1.is_multiple_of(self.config.sequence_length))
            .take(count)
            .map(|step| Drawn::plain(step as u64))
            .collect()
    }
}

impl Windows for Recorded<'_> {
    fn span(&self, id: u64) -> Span<'_> {
        let (episode, time) = self.data.locate(id as usize);
        let left = self.data.episode(episode).steps() - time;
        let learned = left.min(self.config.sequence_length);
        let ahead = self.look_ahead.min(left + 1 - learned);
        Span { burn_in: time.min(self.config.burn_in), learned, ahead, state: &[] }
    }

    fn read(&self, id: u64, positions: Range<usize>, visit: &mut dyn FnMut(Row)) -> bool {
        let (episode, time) = self.data.locate(id as usize);
        let (episode, first) =
            (self.data.episode(episode), time.saturating_sub(self.config.burn_in));
        let end = (first + positions.end).min(episode.steps() + 1);
        let mut observation = vec![0.0; episode.observation_width()];
        for time in first + positions.start..end {
            episode.copy_observations(time, &mut observation);
            let previous =
                time.checked_sub(1).map(|last| (episode.action(last), episode.rewards()[last]));
            visit(Row {
                observation: &observation,
                mask: episode.mask(time),
                previous,
                privileged: &[],
                is_new: false,
            });
        }
        episode.terminated() && end > episode.steps()
    }
}

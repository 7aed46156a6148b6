//! What happened after each step of a batch.

use burn::tensor::Device;
use halflight_kernels::Sequences;

use crate::{
    methods::ais::Outcomes,
    nn::{Encoder, Matrix, matrix, select_rows, symlog},
};

/// How much of the future a latent needs.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    /// The steps to fetch beyond those that are learned from.
    pub(crate) look_ahead: usize,
    /// The steps whose rewards and returns are predicted.
    pub(crate) depth: usize,
}

/// Consecutive steps of one episode, of which the first `learned` are learned from.
#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub(crate) learned: usize,
    pub(crate) steps: usize,
}

pub(crate) struct Futures {
    /// Each stretch's next observations, the last one first.
    reversed: Matrix,
    sequences: Sequences,
    /// For each learned step `t`, the row of `reversed` that holds `s[t + 1]`.
    rows: Vec<usize>,
    /// Entry `l` describes step `t + l`.
    pub(super) later: Vec<Later>,
}

/// One later step for each learned step.
pub(super) struct Later {
    pub(super) actions: Matrix,
    /// The observed return and the reward, both through `symlog`, and whether the episode went on.
    pub(super) targets: Matrix,
    /// Whether the stretch has that step.
    pub(super) known: Vec<bool>,
}

impl Futures {
    /// `seen` holds the steps of `stretches`, end to end.
    pub(crate) fn new(
        seen: &Outcomes,
        stretches: &[Stretch],
        depth: usize,
        discount: f64,
        device: &Device,
    ) -> Self {
        let total = seen.rewards.len();
        let (width, action_width) = (seen.next.len() / total, seen.actions.len() / total);
        let (mut reversed, mut rows) = (Vec::with_capacity(seen.next.len()), Vec::new());
        // Each learned step, with the end of its stretch.
        let (mut learned, mut returns, mut start) = (Vec::new(), seen.rewards.clone(), 0);
        for stretch in stretches {
            let end = start + stretch.steps;
            reversed.extend(seen.next[start * width..end * width].chunks(width).rev().flatten());
            rows.extend((start..end).rev().take(stretch.learned));
            learned.extend((start..start + stretch.learned).map(|step| (step, end)));
            for step in (start..end - 1).rev() {
                returns[step] += discount as f32 * returns[step + 1];
            }
            start = end;
        }
        let later = |offset: usize| {
            let (mut actions, mut targets, mut known) = (Vec::new(), Vec::new(), Vec::new());
            for &(step, end) in &learned {
                let at = (step + offset).min(end - 1);
                actions.extend_from_slice(&seen.actions[at * action_width..][..action_width]);
                let goes_on = f32::from(!seen.terminated[at]);
                targets.extend([symlog(returns[at]), symlog(seen.rewards[at]), goes_on]);
                known.push(step + offset < end);
            }
            let actions = matrix(actions, action_width, device);
            Later { actions, targets: matrix(targets, 3, device), known }
        };
        Self {
            reversed: matrix(reversed, width, device),
            sequences: Sequences::new(stretches.iter().map(|stretch| stretch.steps).collect()),
            rows,
            later: (0..depth).map(later).collect(),
        }
    }

    /// Eq. 11: for each learned step, what `backward` makes of the observations after it.
    pub(super) fn encode(&self, backward: &Encoder) -> Matrix {
        let zeros = vec![0.0; self.sequences.lengths().len() * backward.state_width()];
        select_rows(backward.unroll(self.reversed.clone(), &self.sequences, &zeros).0, &self.rows)
    }
}

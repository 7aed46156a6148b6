//! What happened after each step of a batch.

use burn::tensor::{Device, Tensor};
use halflight_kernels::Sequences;

use crate::{
    experience::{Drawn, HostOutcomes, Minibatch, Targets, Windows},
    nn::{Encoder, Inputs, column, matrix, select_rows, symlog},
};

/// How much of the future a latent needs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reach {
    /// The steps to fetch beyond those that are learned from.
    pub(super) look_ahead: usize,
    /// The steps whose rewards and returns are predicted.
    pub(super) depth: usize,
}

/// Consecutive steps of one episode, of which the first `learned` are learned from.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub(super) learned: usize,
    pub(super) steps: usize,
}

pub(super) struct Futures {
    /// Each stretch's next observations, the last one first.
    reversed: Tensor<2>,
    sequences: Sequences,
    /// For each learned step `t`, the row of `reversed` that holds `s[t + 1]`.
    rows: Vec<usize>,
    /// Entry `l` describes step `t + l`.
    pub(super) later: Vec<Later>,
}

/// One later step for each learned step.
pub(super) struct Later {
    pub(super) actions: Tensor<2>,
    /// The observed return and the reward, both through `symlog`, and whether the episode went on.
    pub(super) targets: Tensor<2>,
    /// A column with 1 where the stretch has that step.
    pub(super) known: Tensor<2>,
}

impl Futures {
    /// Each step of `batch`, and the rest of its episode within the rollout.
    pub(super) fn of_rollout(batch: &Minibatch, reach: Reach, discount: f64) -> Self {
        let seen =
            HostOutcomes::of(batch.outcomes.as_ref().expect("they are recorded at every step"));
        let lanes = batch.sequences.resets().chunks(batch.sequences.lengths()[0]);
        let runs = lanes.flat_map(|lane| lane.chunk_by(|_, &first| !first));
        let stretches: Vec<_> =
            runs.map(|run| Stretch { learned: run.len(), steps: run.len() }).collect();
        Self::new(&seen, &stretches, reach.depth, discount, &batch.inputs.device())
    }

    /// The learned steps of each window, and the rest of its episode as far as that is known.
    pub(super) fn of_replay(
        source: &dyn Windows,
        drawn: &[Drawn],
        inputs: &Inputs,
        targets: Targets,
        reach: Reach,
    ) -> Self {
        let mut seen = HostOutcomes::default();
        let stretch = |drawn: &Drawn| {
            let (span, before) = (source.span(drawn.id), seen.rewards.len());
            let positions = span.burn_in + 1..span.burn_in + span.learned + reach.look_ahead;
            let terminal = source.read(drawn.id, positions, &mut |row| {
                let (action, reward) = row.previous.expect("only an episode's first row has none");
                inputs.actions.push(action, &mut seen.actions);
                inputs.features.push(row.observation, &mut seen.next);
                seen.rewards.push(reward * targets.reward_scale as f32);
            });
            seen.terminated.resize(seen.rewards.len() - 1, false);
            seen.terminated.push(terminal);
            Stretch { learned: span.learned, steps: seen.rewards.len() - before }
        };
        let stretches: Vec<_> = drawn.iter().map(stretch).collect();
        Self::new(&seen, &stretches, reach.depth, targets.discount, &inputs.device)
    }

    /// `seen` holds the steps of `stretches`, end to end.
    pub(super) fn new(
        seen: &HostOutcomes,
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
                known.push(f32::from(step + offset < end));
            }
            let actions = matrix(actions, action_width, device);
            Later { actions, targets: matrix(targets, 3, device), known: column(known, device) }
        };
        Self {
            reversed: matrix(reversed, width, device),
            sequences: Sequences::new(stretches.iter().map(|stretch| stretch.steps).collect()),
            rows,
            later: (0..depth).map(later).collect(),
        }
    }

    /// Eq. 11: for each learned step, what `backward` makes of the observations after it.
    pub(super) fn encode(&self, backward: &Encoder) -> Tensor<2> {
        select_rows(backward.unroll(self.reversed.clone(), &self.sequences, None).0, &self.rows)
    }
}

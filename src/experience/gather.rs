//! Reading windows into the rows of a batch, on the host.

use halflight_kernels::{convolution::Pixels, parallel};

use super::{Drawn, HostOutcomes, Row, Targets, Windows, n_step_return};
use crate::{device::is_cpu, nn::Inputs};

/// The floats of input that are worth a thread.
const LEAST_FLOATS: usize = 1 << 16;

/// The rows of each of a window's parts: the burn-in, the learned steps and those ahead.
pub(super) type Parts = [usize; 3];

/// The fields of a [`Batch`](super::Batch) that have its names.
#[derive(Default)]
pub(super) struct Gathered {
    /// With `pixels`, each row lacks its features, for which `images` has the bytes.
    pub(super) inputs: [Vec<f32>; 3],
    pub(super) images: [Vec<u8>; 3],
    pub(super) pixels: Option<Pixels>,
    pub(super) outcomes: HostOutcomes,
    pub(super) weights: Vec<f32>,
    pub(super) masks: Vec<bool>,
    pub(super) later_masks: Vec<bool>,
    pub(super) returns: Vec<(f32, f32)>,
    pub(super) later_rows: Vec<usize>,
    pub(super) privileged: [Vec<f32>; 2],
}

pub(super) fn total(spans: &[Parts]) -> Parts {
    [0, 1, 2].map(|part| spans.iter().map(|span| span[part]).sum())
}

impl Gathered {
    /// The `drawn` windows, which have these `spans`.
    pub(super) fn of(
        source: &dyn Windows,
        (drawn, spans): (&[Drawn], &[Parts]),
        inputs: &Inputs,
        targets: Targets,
    ) -> Self {
        let (all, count) = (total(spans), drawn.len());
        // On the CPU each thread has a shard of its own already.
        let threads = if is_cpu(&inputs.device) { 1 } else { parallel::threads().min(count) };
        let pieces = (all.iter().sum::<usize>() * inputs.width() / LEAST_FLOATS).clamp(1, threads);
        let read = |piece: usize| {
            let range = piece * count / pieces..(piece + 1) * count / pieces;
            let place = [total(&spans[..range.start]), all];
            Self::read(source, (&drawn[range.clone()], &spans[range]), place, inputs, targets)
        };
        if pieces == 1 { read(0) } else { Self::joined(&parallel::map(0..pieces, read)) }
    }

    fn joined(pieces: &[Self]) -> Self {
        fn small<T: Clone>(pieces: &[Gathered], field: fn(&Gathered) -> &Vec<T>) -> Vec<T> {
            pieces.iter().flat_map(field).cloned().collect()
        }
        let floats = |field: &dyn Fn(&Self) -> &Vec<f32>| {
            parallel::concat(&pieces.iter().map(|piece| &field(piece)[..]).collect::<Vec<_>>())
        };
        Self {
            inputs: [0, 1, 2].map(|part| floats(&|of| &of.inputs[part])),
            outcomes: HostOutcomes {
                actions: floats(&|of| &of.outcomes.actions),
                rewards: floats(&|of| &of.outcomes.rewards),
                next: floats(&|of| &of.outcomes.next),
                terminated: small(pieces, |of| &of.outcomes.terminated),
            },
            weights: floats(&|of| &of.weights),
            masks: small(pieces, |of| &of.masks),
            later_masks: small(pieces, |of| &of.later_masks),
            returns: small(pieces, |of| &of.returns),
            later_rows: small(pieces, |of| &of.later_rows),
            privileged: [0, 1].map(|part| floats(&|of| &of.privileged[part])),
            // Only the CPU reads bytes, and it gathers in one piece.
            images: Default::default(),
            pixels: None,
        }
    }

    /// Consecutive windows of a batch, which has rows `before` them and these `totals`.
    fn read(
        source: &dyn Windows,
        (drawn, spans): (&[Drawn], &[Parts]),
        [before, totals]: [Parts; 2],
        inputs: &Inputs,
        targets: Targets,
    ) -> Self {
        // Predicting the next observation takes its floats anyway.
        let pixels =
            inputs.features.pixels().filter(|_| is_cpu(&inputs.device) && !targets.predicts);
        let (replay, pixels) = source.as_bytes().zip(pixels).unzip();
        let bytes = if replay.is_some() { inputs.features.width() } else { 0 };
        let mut found = Self {
            inputs: total(spans).map(|count| Vec::with_capacity(count * (inputs.width() - bytes))),
            images: total(spans).map(|count| Vec::with_capacity(count * bytes)),
            pixels,
            ..Self::default()
        };
        let Self {
            inputs: rows,
            images,
            pixels: _,
            outcomes,
            weights,
            masks,
            later_masks,
            returns,
            later_rows,
            privileged,
        } = &mut found;
        let (mut rewards, mut window_masks, mut window_privileged) =
            (Vec::new(), Vec::new(), Vec::new());
        let mut first_ahead = totals[1] + before[2];
        for (&[burn_in, learned, ahead], drawn) in spans.iter().zip(drawn) {
            let first_learned = before[1] + weights.len();
            rewards.clear();
            window_masks.clear();
            window_privileged.clear();
            let mut visited = 0;
            let mut visit = |row: Row| {
                let position = visited;
                visited += 1;
                let place =
                    usize::from(position >= burn_in) + usize::from(position >= burn_in + learned);
                let part = &mut rows[place];
                match replay {
                    Some(_) => inputs.push_previous(row.previous, part),
                    None => inputs.push(row.observation, row.previous, part),
                }
                if position >= burn_in {
                    window_masks.extend_from_slice(row.mask);
                    window_privileged.extend_from_slice(row.privileged);
                }
                // A row holds the action and reward of the step before it.
                let Some((action, reward)) = row.previous.filter(|_| position > burn_in) else {
                    return place;
                };
                let reward = reward * targets.reward_scale as f32;
                // An information state must predict the reward that is learned from, bonus and all.
                let reward = source.bonus(&row).map_or(reward, |bonus| reward + bonus);
                rewards.push(reward);
                if position <= burn_in + learned {
                    outcomes.rewards.push(reward);
                    inputs.actions.push(action, &mut outcomes.actions);
                    if targets.predicts {
                        let row = &part[part.len() - inputs.width()..];
                        outcomes.next.extend_from_slice(&row[..inputs.features.width()]);
                    }
                }
                place
            };
            let positions = 0..burn_in + learned + ahead;
            let terminal = match replay {
                Some(replay) => replay.read_bytes((drawn.id, positions), images, visit),
                None => source.read(drawn.id, positions, &mut |row| _ = visit(row)),
            };
            let (last, mask_width) = (rewards.len(), window_masks.len() / (learned + ahead));
            let hidden = window_privileged.len() / (learned + ahead);
            privileged[0].extend_from_slice(&window_privileged[..learned * hidden]);
            for step in 0..learned {
                let later = last.min(step + targets.n_step);
                let terminated = terminal && later == last;
                returns.push(n_step_return(
                    &rewards[step..later],
                    targets.discount as f32,
                    terminated,
                ));
                later_rows.push(if later < learned {
                    first_learned + later
                } else {
                    first_ahead + later - learned
                });
                later_masks.extend_from_slice(&window_masks[later * mask_width..][..mask_width]);
                privileged[1].extend_from_slice(&window_privileged[later * hidden..][..hidden]);
                outcomes.terminated.push(terminal && step + 1 == last);
                weights.push(drawn.weight / totals[1] as f32);
            }
            masks.extend_from_slice(&window_masks[..learned * mask_width]);
            first_ahead += ahead;
        }
        found
    }
}

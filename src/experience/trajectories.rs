//! A finished rollout: its returns, and its minibatches.

use std::ops::Range;

use burn::tensor::{Device, Tensor};
use halflight_envs::rng::Rng;
use halflight_kernels::Sequences;
use rand::seq::SliceRandom;

use super::{HostOutcomes, Outcomes, advantages, rollout::Lane};
use crate::nn::{
    Encoder, Extent, Inputs, Mask, State, column, equal_weights, matrix, state_values, values,
};

/// What a critic made of one lane.
#[derive(Default)]
struct Estimates {
    state: Vec<f32>,
    advantages: Vec<f32>,
    returns: Vec<f32>,
}

/// The steps of a full [`Rollout`](super::Rollout), by environment.
pub struct Trajectories(Vec<(Lane, Estimates)>);

/// Whole trajectories, one after the other. All but the states have one row for each step.
#[non_exhaustive]
pub struct Minibatch {
    /// What the encoder reads.
    pub inputs: Tensor<2>,
    /// Where each trajectory and each episode starts.
    pub sequences: Sequences,
    /// The acting memory at each trajectory's start.
    pub state: State,
    /// The state that [`Trajectories::estimate_returns`] started from.
    pub critic_state: State,
    /// The allowed actions.
    pub mask: Mask,
    /// The coded actions as they were drawn, before clipping.
    pub actions: Tensor<2>,
    /// A column of their log-probabilities when they were drawn.
    pub log_probabilities: Tensor<2>,
    /// A column of generalised advantage estimates.
    pub advantages: Tensor<2>,
    /// A column of λ-returns.
    pub returns: Tensor<2>,
    /// A column with each step's share of the mean.
    pub weights: Tensor<2>,
    /// The agent's own numbers, if it recorded any.
    pub extras: Option<Tensor<2>>,
    /// What followed, if that was recorded.
    pub outcomes: Option<Outcomes>,
    /// The coded privileged state, if the run's critics read any.
    pub(crate) privileged: Option<Tensor<2>>,
}

/// Rows for a critic to read.
#[derive(Default)]
struct Rows {
    inputs: Vec<f32>,
    masks: Vec<bool>,
    privileged: Vec<f32>,
}

impl Rows {
    /// Appends row `index` of `inputs` and `masks`, whose rows have these `widths`.
    fn push(&mut self, (inputs, masks): (&[f32], &[bool]), index: usize, widths: [usize; 2]) {
        self.inputs.extend_from_slice(&inputs[index * widths[0]..][..widths[0]]);
        // Format 1 stored no masks with its bootstraps. Its critics read none.
        match masks.get(index * widths[1]..(index + 1) * widths[1]) {
            Some(mask) => self.masks.extend_from_slice(mask),
            None => self.masks.resize(self.masks.len() + widths[1], true),
        }
    }
}

impl Trajectories {
    pub(super) fn new(lanes: impl Iterator<Item = Lane>) -> Self {
        Self(lanes.map(|lane| (lane, Estimates::default())).collect())
    }

    /// The number of steps in all.
    pub fn steps(&self) -> usize {
        self.0.iter().map(|(lane, _)| lane.steps.len()).sum()
    }

    /// The share of the λ-returns' variance that the critic's values explain, if they vary.
    pub(crate) fn explained_variance(&self) -> Option<f64> {
        let variance = |field: fn(&Estimates) -> &Vec<f32>| {
            let all = || self.0.iter().flat_map(|(_, of)| field(of)).map(|&of| f64::from(of));
            let mean = all().sum::<f64>() / self.steps() as f64;
            all().map(|value| (value - mean).powi(2)).sum::<f64>()
        };
        // An advantage is a return minus its value.
        Some(1.0 - variance(|of| &of.advantages) / variance(|of| &of.returns))
            .filter(|share| share.is_finite())
    }

    /// Multiplies the rewards that are learned from.
    pub fn scale_rewards(&mut self, scale: f64) {
        let steps = self.0.iter_mut().flat_map(|(lane, _)| &mut lane.steps);
        steps.for_each(|step| step.reward *= scale);
    }

    /// The acting memory at each trajectory's start.
    pub fn state(&self, inputs: &Inputs) -> State {
        rows_of(&self.0, |lane, _| &lane.actor_state, self.0.len(), &inputs.device)
    }

    /// Gives each step its λ-return and its advantage, and returns the last state of `encoder`.
    ///
    /// The encoder runs from `state`, and `value` maps its summaries to a column of values. A cut
    /// episode bootstraps from its last observation, seen with that episode's memory.
    pub fn estimate_returns(
        &mut self,
        network: (&Inputs, &Encoder, State),
        factors: [f64; 2],
        value: impl Fn(Tensor<2>, &Mask) -> Tensor<2>,
    ) -> State {
        self.estimate_privileged_returns(network, factors, |z, mask, _| value(z, mask))
    }

    /// The same for a `value` that is also given the coded privileged state.
    pub(crate) fn estimate_privileged_returns(
        &mut self,
        (inputs, encoder, state): (&Inputs, &Encoder, State),
        [discount, lambda]: [f64; 2],
        value: impl Fn(Tensor<2>, &Mask, Option<Tensor<2>>) -> Tensor<2>,
    ) -> State {
        let hidden = self.0[0].0.privileged.len() / self.0[0].0.steps.len();
        let at = |time: usize| time * hidden..(time + 1) * hidden;
        let (count, length) = (self.0.len(), self.0[0].0.steps.len());
        let widths = [inputs.width(), self.0[0].0.masks.len() / length];
        let cut_short = |lane: &Lane, time: usize| lane.steps[time].truncated && time + 1 < length;
        // A truncated episode's last observation goes between its last step and the next episode.
        let (mut rows, mut last_rows) = (Rows::default(), Rows::default());
        let (mut resets, mut lengths) = (Vec::new(), Vec::new());
        for (lane, _) in &self.0 {
            let (start, bootstraps, mut used) =
                (resets.len(), (&*lane.bootstraps, &*lane.bootstrap_masks), 0);
            for time in 0..length {
                rows.push((&lane.inputs, &lane.masks), time, widths);
                rows.privileged.extend_from_slice(&lane.privileged[at(time)]);
                resets.push(lane.first[time]);
                if cut_short(lane, time) {
                    rows.push(bootstraps, used, widths);
                    rows.privileged.extend_from_slice(&lane.next_privileged[at(time)]);
                    resets.push(false);
                    used += 1;
                }
            }
            last_rows.push(bootstraps, used, widths);
            last_rows.privileged.extend_from_slice(&lane.next_privileged[at(length - 1)]);
            lengths.push(resets.len() - start);
        }
        let run = |rows: Rows, sequences, state| {
            let (z, state) = encoder.unroll(inputs.matrix(rows.inputs), &sequences, state);
            let privileged = inputs.encode_privileged(&rows.privileged, z.dims()[0]);
            (values(&value(z, &inputs.mask(&rows.masks), privileged)), state)
        };
        let start = state_values(&state);
        let (all, state) = run(rows, Sequences::with_resets(lengths, resets), state);
        let (last, _) = run(last_rows, Sequences::new(vec![1; count]), state.clone());
        let (mut row, width) = (0, start.len() / count);
        for (slot, (lane, estimates)) in self.0.iter_mut().enumerate() {
            let (mut now, mut next) = (Vec::with_capacity(length), Vec::with_capacity(length));
            for time in 0..length {
                now.push(all[row]);
                next.push(if time + 1 < length { all[row + 1] } else { last[slot] });
                row += 1 + usize::from(cut_short(lane, time));
            }
            let mut steps = lane.steps.clone();
            steps
                .iter_mut()
                .zip(&lane.bonuses)
                .for_each(|(step, &bonus)| step.reward += f64::from(bonus));
            let advantages = advantages(&steps, &now, &next, discount as f32, lambda as f32);
            let returns = advantages.iter().zip(now).map(|(advantage, value)| advantage + value);
            let state = start[slot * width..][..width].to_vec();
            *estimates = Estimates { state, returns: returns.collect(), advantages };
        }
        state
    }

    /// Deals the trajectories at random into `count` minibatches, or into one each if they are fewer.
    ///
    /// # Panics
    /// If [`estimate_returns`](Self::estimate_returns) has not been called.
    pub fn minibatches<'a>(
        &'a mut self,
        count: usize,
        inputs: &'a Inputs,
        rng: &mut Rng,
    ) -> impl Iterator<Item = Minibatch> + use<'a> {
        self.deal(count, rng).map(|group| gather(group, inputs))
    }

    /// The same minibatches, to be gathered in shards.
    pub(crate) fn groups<'a>(
        &'a mut self,
        count: usize,
        rng: &mut Rng,
    ) -> impl Iterator<Item = Group<'a>> + use<'a> {
        self.deal(count, rng).map(Group::new)
    }

    fn deal<'a>(
        &'a mut self,
        count: usize,
        rng: &mut Rng,
    ) -> impl Iterator<Item = &'a [Member]> + use<'a> {
        assert!(!self.0[0].1.returns.is_empty(), "call `estimate_returns` before `minibatches`");
        self.0.shuffle(rng);
        let (lanes, count) = (&self.0, count.clamp(1, self.0.len()));
        let bound = move |group: usize| group * lanes.len() / count;
        (0..count).map(move |group| &lanes[bound(group)..bound(group + 1)])
    }
}

type Member = (Lane, Estimates);

/// The trajectories of one minibatch.
pub(crate) struct Group<'a> {
    members: &'a [Member],
    /// What [standardises](crate::losses::standardised) their advantages.
    mean: f32,
    deviation: f32,
    /// The root mean square of their rewards.
    reward_size: f32,
}

impl<'a> Group<'a> {
    fn new(members: &'a [Member]) -> Self {
        let all = || members.iter().flat_map(|(_, of)| &of.advantages).map(|&of| f64::from(of));
        let steps = all().count() as f64;
        let rewards = members.iter().flat_map(|(lane, _)| &lane.steps).map(|step| step.reward);
        let reward_size = (rewards.map(|of| of * of).sum::<f64>() / steps).sqrt() as f32;
        if steps == 1.0 {
            return Self { members, mean: 0.0, deviation: 1.0, reward_size };
        }
        let mean = all().sum::<f64>() / steps;
        let variance = all().map(|advantage| (advantage - mean).powi(2)).sum::<f64>() / steps;
        Self { members, mean: mean as f32, deviation: variance.sqrt() as f32 + 1e-8, reward_size }
    }

    pub(crate) fn extents(&self) -> Vec<Extent> {
        let extent = |(lane, _): &Member| Extent { learned: lane.steps.len(), unlearned: 0 };
        self.members.iter().map(extent).collect()
    }

    /// Some of the trajectories, with their advantages standardised over the whole group.
    pub(crate) fn gather(&self, range: Range<usize>, inputs: &Inputs) -> Minibatch {
        let members = &self.members[range];
        let advantages = members.iter().flat_map(|(_, of)| &of.advantages);
        let standardised = advantages.map(|advantage| (advantage - self.mean) / self.deviation);
        let mut batch = gather(members, inputs);
        batch.advantages = column(standardised, &inputs.device);
        batch.outcomes.iter_mut().for_each(|of| of.reward_size = Some(self.reward_size));
        batch
    }
}

fn joined<T: Clone>(
    members: &[Member],
    field: impl for<'a> Fn(&'a Lane, &'a Estimates) -> &'a Vec<T>,
) -> Vec<T> {
    members.iter().map(|(lane, of)| &field(lane, of)[..]).collect::<Vec<_>>().concat()
}

/// The `field` of all members as `rows` rows, unless it is empty.
fn rows_of(
    members: &[Member],
    field: impl for<'a> Fn(&'a Lane, &'a Estimates) -> &'a Vec<f32>,
    rows: usize,
    device: &Device,
) -> Option<Tensor<2>> {
    let values = joined(members, field);
    let width = values.len() / rows;
    (width > 0).then(|| matrix(values, width, device))
}

fn gather(members: &[Member], inputs: &Inputs) -> Minibatch {
    let lengths = members.iter().map(|(lane, _)| lane.steps.len()).collect();
    let (steps, device) = (joined(members, |lane, _| &lane.steps), &inputs.device);
    let outcomes = (!members[0].0.next.is_empty()).then(|| HostOutcomes {
        actions: joined(members, |lane, _| &lane.taken),
        rewards: steps.iter().map(|step| step.reward as f32).collect(),
        next: joined(members, |lane, _| &lane.next),
        terminated: steps.iter().map(|step| step.terminated).collect(),
    });
    Minibatch {
        inputs: inputs.matrix(joined(members, |lane, _| &lane.inputs)),
        sequences: Sequences::with_resets(lengths, joined(members, |lane, _| &lane.first)),
        state: rows_of(members, |lane, _| &lane.actor_state, members.len(), device),
        critic_state: rows_of(members, |_, of| &of.state, members.len(), device),
        mask: inputs.mask(&joined(members, |lane, _| &lane.masks)),
        actions: matrix(joined(members, |lane, _| &lane.drawn), inputs.actions.width(), device),
        log_probabilities: matrix(joined(members, |lane, _| &lane.log_probabilities), 1, device),
        advantages: matrix(joined(members, |_, of| &of.advantages), 1, device),
        returns: matrix(joined(members, |_, of| &of.returns), 1, device),
        weights: equal_weights(steps.len(), device),
        extras: rows_of(members, |lane, _| &lane.extras, steps.len(), device),
        privileged: inputs
            .encode_privileged(&joined(members, |lane, _| &lane.privileged), steps.len()),
        outcomes: outcomes.and_then(|outcomes| outcomes.upload(inputs)),
    }
}

//! A finished rollout: its returns, and its minibatches.

use std::ops::Range;

use burn::tensor::{Device, Tensor};
use halflight_envs::rng::Rng;
use halflight_kernels::Sequences;
use rand::seq::SliceRandom;

use super::{HostOutcomes, Outcomes, advantages, rollout::Lane};
use crate::nn::{
    Encoder, Extent, Inputs, Mask, State, download, equal_weights, host_matrix, state_values,
    upload, values,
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

impl Minibatch {
    fn uploaded(mut self, device: &Device) -> Self {
        let columns = [
            &mut self.log_probabilities,
            &mut self.advantages,
            &mut self.returns,
            &mut self.weights,
        ];
        let optional =
            [&mut self.state, &mut self.critic_state, &mut self.extras, &mut self.privileged];
        let tensors = [&mut self.inputs, &mut self.actions]
            .into_iter()
            .chain(columns)
            .chain(optional.into_iter().flatten())
            .chain(self.mask.tensor())
            .chain(self.outcomes.iter_mut().flat_map(Outcomes::tensors));
        upload(tensors, &[&self.sequences], device);
        self
    }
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

/// The same as tensors.
struct Pass {
    inputs: Tensor<2>,
    mask: Mask,
    privileged: Option<Tensor<2>>,
    sequences: Sequences,
}

impl Pass {
    fn new(rows: Rows, sequences: Sequences, inputs: &Inputs) -> Self {
        Self {
            inputs: host_matrix(rows.inputs, inputs.width()),
            mask: inputs.host_mask(&rows.masks),
            privileged: inputs.encode_privileged(&rows.privileged, sequences.rows()),
            sequences,
        }
    }

    fn parts(&mut self) -> (impl Iterator<Item = &mut Tensor<2>>, &Sequences) {
        let tensors = [Some(&mut self.inputs), self.mask.tensor(), self.privileged.as_mut()];
        (tensors.into_iter().flatten(), &self.sequences)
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
        let mut state = self.host_state();
        upload(&mut state, &[], &inputs.device);
        state
    }

    pub(crate) fn host_state(&self) -> State {
        rows_of(&self.0, |lane, _| &lane.actor_state, self.0.len())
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
        let device = &network.0.device;
        let mut state =
            self.estimate_privileged_returns(network, factors, |z, mask, _| value(z, mask));
        upload(&mut state, &[], device);
        state
    }

    /// The same for a `value` that is also given the coded privileged state. The `state` may be on
    /// the CPU, where the last one is returned.
    pub(crate) fn estimate_privileged_returns(
        &mut self,
        (inputs, encoder, mut state): (&Inputs, &Encoder, State),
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
        let start = state_values(&state);
        let mut passes = [
            Pass::new(rows, Sequences::with_resets(lengths, resets), inputs),
            Pass::new(last_rows, Sequences::new(vec![1; count]), inputs),
        ];
        let (tensors, sequences): (Vec<_>, Vec<_>) = passes.iter_mut().map(Pass::parts).unzip();
        upload(tensors.into_iter().flatten().chain(&mut state), &sequences, &inputs.device);
        let run = |pass: Pass, state| {
            let (z, state) = encoder.unroll(pass.inputs, &pass.sequences, state);
            (value(z, &pass.mask, pass.privileged), state)
        };
        let [through, after] = passes;
        let (mut all, mut state) = run(through, state);
        let (mut last, _) = run(after, state.clone());
        download([&mut all, &mut last].into_iter().chain(&mut state), None);
        let (all, last) = (values(&all), values(&last));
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
        self.deal(count, rng).map(|group| gather(group, inputs).uploaded(&inputs.device))
    }

    /// The mean and the variance of all advantages.
    pub(crate) fn advantage_moments(&self) -> (f64, f64) {
        advantage_moments(&self.0)
    }

    /// The same minibatches, to be gathered in shards. Their advantages are standardised by these
    /// `moments`, or else by their own.
    pub(crate) fn groups<'a>(
        &'a mut self,
        count: usize,
        moments: Option<(f64, f64)>,
        rng: &mut Rng,
    ) -> impl Iterator<Item = Group<'a>> + use<'a> {
        self.deal(count, rng).map(move |members| Group::new(members, moments))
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

fn advantage_moments(members: &[Member]) -> (f64, f64) {
    let all = || members.iter().flat_map(|(_, of)| &of.advantages).map(|&of| f64::from(of));
    let steps = all().count() as f64;
    let mean = all().sum::<f64>() / steps;
    (mean, all().map(|advantage| (advantage - mean).powi(2)).sum::<f64>() / steps)
}

impl<'a> Group<'a> {
    fn new(members: &'a [Member], moments: Option<(f64, f64)>) -> Self {
        let steps = members.iter().map(|(lane, _)| lane.steps.len()).sum::<usize>() as f64;
        let rewards = members.iter().flat_map(|(lane, _)| &lane.steps).map(|step| step.reward);
        let reward_size = (rewards.map(|of| of * of).sum::<f64>() / steps).sqrt() as f32;
        if steps == 1.0 {
            return Self { members, mean: 0.0, deviation: 1.0, reward_size };
        }
        let (mean, variance) = moments.unwrap_or_else(|| advantage_moments(members));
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
        batch.advantages = host_matrix(standardised.collect(), 1);
        batch.outcomes.iter_mut().for_each(|of| of.reward_size = Some(self.reward_size));
        batch.uploaded(&inputs.device)
    }
}

fn joined<T: Clone>(
    members: &[Member],
    field: impl for<'a> Fn(&'a Lane, &'a Estimates) -> &'a Vec<T>,
) -> Vec<T> {
    members.iter().map(|(lane, of)| &field(lane, of)[..]).collect::<Vec<_>>().concat()
}

/// The `field` of all members as `rows` rows on the CPU, unless it is empty.
fn rows_of(
    members: &[Member],
    field: impl for<'a> Fn(&'a Lane, &'a Estimates) -> &'a Vec<f32>,
    rows: usize,
) -> Option<Tensor<2>> {
    let values = joined(members, field);
    let width = values.len() / rows;
    (width > 0).then(|| host_matrix(values, width))
}

/// A minibatch on the CPU.
fn gather(members: &[Member], inputs: &Inputs) -> Minibatch {
    let lengths = members.iter().map(|(lane, _)| lane.steps.len()).collect();
    let steps = joined(members, |lane, _| &lane.steps);
    let outcomes = (!members[0].0.next.is_empty()).then(|| HostOutcomes {
        actions: joined(members, |lane, _| &lane.taken),
        rewards: steps.iter().map(|step| step.reward as f32).collect(),
        next: joined(members, |lane, _| &lane.next),
        terminated: steps.iter().map(|step| step.terminated).collect(),
    });
    Minibatch {
        inputs: host_matrix(joined(members, |lane, _| &lane.inputs), inputs.width()),
        sequences: Sequences::with_resets(lengths, joined(members, |lane, _| &lane.first)),
        state: rows_of(members, |lane, _| &lane.actor_state, members.len()),
        critic_state: rows_of(members, |_, of| &of.state, members.len()),
        mask: inputs.host_mask(&joined(members, |lane, _| &lane.masks)),
        actions: host_matrix(joined(members, |lane, _| &lane.drawn), inputs.actions.width()),
        log_probabilities: host_matrix(joined(members, |lane, _| &lane.log_probabilities), 1),
        advantages: host_matrix(joined(members, |_, of| &of.advantages), 1),
        returns: host_matrix(joined(members, |_, of| &of.returns), 1),
        weights: equal_weights(steps.len(), &Device::flex()),
        extras: rows_of(members, |lane, _| &lane.extras, steps.len()),
        privileged: inputs
            .encode_privileged(&joined(members, |lane, _| &lane.privileged), steps.len()),
        outcomes: outcomes.and_then(|outcomes| outcomes.into_tensors(inputs)),
    }
}

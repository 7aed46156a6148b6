//! What an encoder reads at one step.

use burn::tensor::{Device, Tensor};
use halflight_envs::{Observations, Result, Space, Transitions};

use super::{
    ActionLayout, EncoderConfig, Features, Init, Mask, MemoryConfig, Vision, host_matrix, matrix,
};
use crate::{
    agent::{Archive, Setup},
    onnx::{Node, Ports},
};

/// Linear near zero and logarithmic beyond, so that no scale of rewards swamps a network.
pub(crate) fn symlog(value: f32) -> f32 {
    value.abs().ln_1p().copysign(value)
}

/// Turns observations into rows of numbers.
///
/// A row is the observation's features and then, if the memory asks for them, the coded
/// previous action and the previous reward. Both are zero at an episode's first step.
pub struct Inputs {
    pub(crate) features: Features,
    /// Of the privileged state, which is no part of a row.
    pub(crate) privileged: Option<Features>,
    pub(crate) actions: ActionLayout,
    pub(crate) device: Device,
    previous_action: bool,
    previous_reward: bool,
    reward_unit: f32,
}

impl Inputs {
    /// For the run's task.
    pub fn new(config: &EncoderConfig, setup: &Setup) -> Result<Self> {
        let EncoderConfig { normalize_observations, convolutions, memory, .. } = config;
        let features =
            Features::seeing(&setup.spec.observations, *normalize_observations, convolutions)?;
        let privileged = setup.privileged.map(|of| Features::new(of, true)).transpose()?;
        Ok(Self { privileged, ..Self::of(features, &setup.spec.actions, memory, &setup.device)? })
    }

    pub(crate) fn of(
        features: Features,
        actions: &Space,
        memory: &MemoryConfig,
        device: &Device,
    ) -> Result<Self> {
        Ok(Self {
            features,
            privileged: None,
            actions: ActionLayout::new(actions)?,
            device: device.clone(),
            previous_action: memory.previous_action == Some(true),
            previous_reward: memory.previous_reward == Some(true),
            reward_unit: memory.reward_unit.unwrap_or(1.0) as f32,
        })
    }

    /// How actions are coded.
    pub fn actions(&self) -> &ActionLayout {
        &self.actions
    }

    /// Whether a row holds the previous reward, for [`Policy::reads_rewards`](halflight_envs::Policy::reads_rewards).
    pub fn reads_rewards(&self) -> bool {
        self.previous_reward
    }

    /// Adds what was `seen` to the statistics that standardise it. Only training calls this.
    pub fn observe(&mut self, seen: &Observations) {
        self.features.observe(&seen.values, seen.slots());
    }

    /// A row for each slot.
    pub fn encode(&self, seen: &Observations) -> Tensor<2> {
        self.matrix(self.rows(seen))
    }

    /// A mask of the task's actions, from rows of flags such as [`Observations::masks`].
    pub fn mask(&self, allowed: &[bool]) -> Mask {
        Mask::of_choices(allowed, &self.actions.groups, &self.device)
    }

    /// The same on the CPU, to be uploaded with the rest of a batch.
    pub(crate) fn host_mask(&self, allowed: &[bool]) -> Mask {
        Mask::of_choices(allowed, &self.actions.groups, &Device::flex())
    }

    /// Lists those statistics, which are part of the policy.
    pub fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        self.features.keep(archive)?;
        let Some(privileged) = &mut self.privileged else { return Ok(()) };
        archive.scope("privileged", |archive| privileged.keep(archive))
    }

    /// Adds the privileged state before `step` to the statistics that standardise it.
    pub(crate) fn observe_privileged(&mut self, step: &Transitions) {
        if let Some(features) = &mut self.privileged {
            features.observe(&step.privileged[0], step.steps.len());
        }
    }

    /// `rows` rows of privileged state as a critic reads them, if this run's do. They are on the CPU.
    pub(crate) fn encode_privileged(&self, values: &[f32], rows: usize) -> Option<Tensor<2>> {
        let (features, mut coded) = (self.privileged.as_ref()?, Vec::new());
        values.chunks(values.len() / rows).for_each(|row| features.push(row, &mut coded));
        Some(host_matrix(coded, features.width()))
    }

    /// The floats in a row.
    pub(crate) fn width(&self) -> usize {
        self.features.width() + self.previous_width()
    }

    /// New convolutions for the images in a row.
    pub(crate) fn vision(&self, init: &mut Init) -> Vision {
        Vision::new(&self.features, self.width(), init)
    }

    /// Appends the row for `observation`, which the action and reward in `previous` led to.
    pub(crate) fn push(
        &self,
        observation: &[f32],
        previous: Option<(&[f32], f32)>,
        rows: &mut Vec<f32>,
    ) {
        self.features.push(observation, rows);
        self.push_previous(previous, rows);
    }

    /// The floats in a row after the observation's features.
    pub(crate) fn previous_width(&self) -> usize {
        let action = if self.previous_action { self.actions.width() } else { 0 };
        action + usize::from(self.previous_reward)
    }

    /// Appends only those.
    pub(crate) fn push_previous(&self, previous: Option<(&[f32], f32)>, rows: &mut Vec<f32>) {
        let start = rows.len();
        rows.resize(start + self.previous_width(), 0.0);
        let rest = &mut rows[start..];
        let Some((action, reward)) = previous else { return };
        if self.previous_action {
            self.actions.encode(action, rest);
        }
        if self.previous_reward {
            rest[rest.len() - 1] = symlog(reward / self.reward_unit);
        }
    }

    /// Appends the row of one slot.
    pub(crate) fn push_slot(&self, seen: &Observations, slot: usize, rows: &mut Vec<f32>) {
        let previous = (seen.previous_action(slot), seen.previous_rewards[slot]);
        self.push(seen.observation(slot), (!seen.first[slot]).then_some(previous), rows);
    }

    /// The rows of all slots.
    pub(crate) fn rows(&self, seen: &Observations) -> Vec<f32> {
        let mut rows = Vec::with_capacity(seen.slots() * self.width());
        (0..seen.slots()).for_each(|slot| self.push_slot(seen, slot, &mut rows));
        rows
    }

    /// `rows` as a tensor.
    pub(crate) fn matrix(&self, rows: Vec<f32>) -> Tensor<2> {
        matrix(rows, self.width(), &self.device)
    }

    pub(crate) fn trace<'a>(&self, ports: Ports<'a>) -> Node<'a> {
        let mut parts = vec![self.features.trace(ports.observation)];
        if self.previous_action {
            parts.push(self.actions.trace_encoding(ports.previous_action).unless(ports.first));
        }
        if self.previous_reward {
            let reward = ports.previous_reward * self.reward_unit.recip();
            parts.push((reward.map("Abs") + 1.0).map("Log") * reward.map("Sign"));
        }
        Node::cat(&parts)
    }
}

//! What an encoder reads at one step.

use burn::tensor::Device;
use halflight_envs::{Observations, Result, Space};

use super::{ActionLayout, Features, Init, Matrix, MemoryConfig, Vision, matrix};
use crate::onnx::{Node, Ports};

/// Linear near zero and logarithmic beyond, so that no scale of rewards swamps a network.
pub(crate) fn symlog(value: f32) -> f32 {
    value.abs().ln_1p().copysign(value)
}

/// A row of inputs is the observation's features and then, if the memory asks for them, the coded
/// previous action and the previous reward. Both are zero at an episode's first step.
pub(crate) struct Inputs {
    pub(crate) features: Features,
    pub(crate) actions: ActionLayout,
    pub(crate) device: Device,
    previous_action: bool,
    pub(crate) previous_reward: bool,
}

impl Inputs {
    pub(crate) fn new(
        features: Features,
        actions: &Space,
        memory: &MemoryConfig,
        device: &Device,
    ) -> Result<Self> {
        Ok(Self {
            features,
            actions: ActionLayout::new(actions)?,
            device: device.clone(),
            previous_action: memory.previous_action == Some(true),
            previous_reward: memory.previous_reward == Some(true),
        })
    }

    /// The floats in a row.
    pub(crate) fn width(&self) -> usize {
        let action = if self.previous_action { self.actions.width() } else { 0 };
        self.features.width() + action + usize::from(self.previous_reward)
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
        let start = rows.len();
        rows.resize(start + self.width(), 0.0);
        let (features, rest) = rows[start..].split_at_mut(self.features.width());
        self.features.write(observation, features);
        let Some((action, reward)) = previous else { return };
        if self.previous_action {
            self.actions.encode(action, rest);
        }
        if self.previous_reward {
            rest[rest.len() - 1] = symlog(reward);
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
    pub(crate) fn matrix(&self, rows: Vec<f32>) -> Matrix {
        matrix(rows, self.width(), &self.device)
    }

    pub(crate) fn trace<'a>(&self, ports: Ports<'a>) -> Node<'a> {
        let mut parts = vec![self.features.trace(ports.observation)];
        if self.previous_action {
            parts.push(self.actions.trace_encoding(ports.previous_action).unless(ports.first));
        }
        if self.previous_reward {
            let reward = ports.previous_reward;
            parts.push((reward.map("Abs") + 1.0).map("Log") * reward.map("Sign"));
        }
        Node::cat(&parts)
    }
}

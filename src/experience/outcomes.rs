//! What came of some steps.

use crate::nn::values;
use burn::tensor::Tensor;

use crate::nn::{Inputs, column, matrix};

/// What followed each step, for losses that predict it.
#[non_exhaustive]
pub struct Outcomes {
    /// The coded actions, as they were taken.
    pub actions: Tensor<2>,
    /// A column of rewards, as scaled for learning.
    pub rewards: Tensor<2>,
    /// The features of the next observations.
    pub next: Tensor<2>,
    /// A column with 1 where the episode terminated, and else 0.
    pub terminated: Tensor<2>,
    /// The root mean square of the rewards of the whole batch, if this is one shard of it.
    pub(crate) reward_size: Option<f32>,
}

/// The same while it is gathered.
#[derive(Default)]
pub(crate) struct HostOutcomes {
    pub(crate) actions: Vec<f32>,
    pub(crate) rewards: Vec<f32>,
    pub(crate) next: Vec<f32>,
    pub(crate) terminated: Vec<bool>,
}

impl HostOutcomes {
    /// `None` if the next observations were not kept.
    pub(super) fn upload(self, inputs: &Inputs) -> Option<Outcomes> {
        let device = &inputs.device;
        (!self.next.is_empty()).then(|| Outcomes {
            actions: matrix(self.actions, inputs.actions.width(), device),
            rewards: matrix(self.rewards, 1, device),
            next: matrix(self.next, inputs.features.width(), device),
            terminated: column(self.terminated.into_iter().map(f32::from), device),
            reward_size: None,
        })
    }

    pub(crate) fn of(outcomes: &Outcomes) -> Self {
        let Outcomes { actions, rewards, next, terminated, .. } = outcomes;
        let [actions, rewards, next, terminated] = [actions, rewards, next, terminated].map(values);
        Self { actions, rewards, next, terminated: terminated.iter().map(|&of| of > 0.0).collect() }
    }
}

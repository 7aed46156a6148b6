//! What came of some steps.

use burn::tensor::Tensor;

use crate::{
    device::read_together,
    nn::{Inputs, host_matrix},
};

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

impl Outcomes {
    pub(super) fn tensors(&mut self) -> [&mut Tensor<2>; 4] {
        [&mut self.actions, &mut self.rewards, &mut self.next, &mut self.terminated]
    }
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
    /// As tensors on the CPU. `None` if the next observations were not kept.
    pub(super) fn into_tensors(self, inputs: &Inputs) -> Option<Outcomes> {
        (!self.next.is_empty()).then(|| Outcomes {
            actions: host_matrix(self.actions, inputs.actions.width()),
            rewards: host_matrix(self.rewards, 1),
            next: host_matrix(self.next, inputs.features.width()),
            terminated: host_matrix(self.terminated.into_iter().map(f32::from).collect(), 1),
            reward_size: None,
        })
    }

    pub(crate) fn of(outcomes: &Outcomes) -> Self {
        let Outcomes { actions, rewards, next, terminated, .. } = outcomes;
        let found = read_together(&[actions, rewards, next, terminated].map(Tensor::clone));
        let [actions, rewards, next, terminated]: [Vec<f32>; 4] =
            found.try_into().expect("one for each");
        Self { actions, rewards, next, terminated: terminated.iter().map(|&of| of > 0.0).collect() }
    }
}

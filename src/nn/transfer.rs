//! Moving several tensors between the CPU and another device at once, since each transfer waits.

use std::{
    any::Any,
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock},
};

use burn::tensor::{Device, Tensor};
use halflight_envs::{HeldMemory, Memory};
use halflight_kernels::Sequences;

use super::{matrix, ops::on_cpu, values};
use crate::device::{self, is_cpu};

/// A constant matrix on the CPU, where a batch is put together.
pub(crate) fn host_matrix(values: Vec<f32>, width: usize) -> Tensor<2> {
    matrix(values, width, &Device::flex())
}

/// Moves those of `tensors` that are on the CPU to `device`. On a GPU that is one upload, which also
/// holds the layouts of `sequences`.
pub(crate) fn upload<'a>(
    tensors: impl IntoIterator<Item = &'a mut Tensor<2>>,
    #[cfg_attr(not(feature = "gpu"), expect(unused_variables))] sequences: &[&Sequences],
    device: &Device,
) {
    if is_cpu(device) {
        return;
    }
    let tensors: Vec<_> = tensors.into_iter().filter(|tensor| on_cpu(tensor)).collect();
    #[cfg(feature = "gpu")]
    if super::ops::gpu::holds(device) {
        let matrices = tensors.iter().map(|tensor| (*tensor).clone()).collect();
        let moved = super::ops::gpu::upload(matrices, sequences, device);
        return tensors.into_iter().zip(moved).for_each(|(tensor, moved)| *tensor = moved);
    }
    for tensor in tensors {
        device::count_upload();
        *tensor = Tensor::from_data(tensor.to_data(), &device.clone().without_autodiff());
    }
}

/// Moves `tensors` to the CPU in one read. An acting `memory` that is on the device is read with
/// them, for an agent that is about to store it.
pub(crate) fn download<'a>(
    tensors: impl IntoIterator<Item = &'a mut Tensor<2>>,
    memory: Option<&Memory>,
) {
    let tensors: Vec<_> = tensors.into_iter().filter(|tensor| !on_cpu(tensor)).collect();
    if tensors.is_empty() {
        return;
    }
    let held = memory.and_then(HeldState::of).map(|(held, _)| held);
    let all = tensors.iter().map(|tensor| &**tensor).chain(held.map(|held| &held.state.0));
    let mut found = device::read_together(&all.cloned().collect::<Vec<_>>()).into_iter();
    for (tensor, values) in tensors.into_iter().zip(&mut found) {
        *tensor = host_matrix(values, tensor.dims()[1]);
    }
    if let Some((held, values)) = held.zip(found.next()) {
        held.copy.get_or_init(|| values);
    }
}

/// An acting memory that stays on its device from step to step.
pub(super) struct HeldState {
    pub(super) state: AssertUnwindSafe<Tensor<2>>,
    copy: OnceLock<Vec<f32>>,
}

impl HeldState {
    pub(super) fn hold(state: Tensor<2>, memory: &mut Memory) {
        memory.hold(Arc::new(Self { state: AssertUnwindSafe(state), copy: OnceLock::new() }));
    }

    /// What `memory` holds, and which of its slots have been cleared since.
    pub(super) fn of(memory: &Memory) -> Option<(&Self, &[bool])> {
        let (held, cleared) = memory.held()?;
        Some(((held as &dyn Any).downcast_ref()?, cleared))
    }
}

impl HeldMemory for HeldState {
    fn read(&self) -> Vec<f32> {
        self.copy.get().cloned().unwrap_or_else(|| values(&self.state.0))
    }
}

//! Several matrices in one transfer, and the layout of sequences as kernels read it.

use std::sync::Mutex;

use burn::tensor::{Bytes, Device, Tensor};
use cubecl::prelude::*;
use halflight_kernels::{Sequences, parallel};

use super::launch::run_any;
use crate::{
    device::{self, Adapter},
    nn::{host_matrix, ops::Host},
};

/// No adapter asks for more than this many floats of alignment.
const ALIGNMENT: usize = 128;

/// Copies the CPU's `matrices`, and the layouts of `sequences`, to `device`. They share one buffer,
/// unless that would be more than the adapter allows.
pub(in crate::nn) fn upload(
    matrices: Vec<Tensor<2>>,
    sequences: &[&Sequences],
    device: &Device,
) -> Vec<Tensor<2>> {
    let all: Vec<_> =
        matrices.into_iter().chain(sequences.iter().map(|of| host_layout(of))).collect();
    let floats: usize = all.iter().map(padded).sum();
    let together = if 4 * floats as u64 <= Adapter::largest_buffer(device) { all.len() } else { 1 };
    let mut moved: Vec<_> = all.chunks(together.max(1)).flat_map(|of| copy(of, device)).collect();
    for (sequences, layout) in sequences.iter().zip(moved.split_off(all.len() - sequences.len())) {
        sequences.keep_on_device(layout);
    }
    moved
}

fn padded(matrix: &Tensor<2>) -> usize {
    matrix.shape().num_elements().max(1).next_multiple_of(ALIGNMENT)
}

fn copy(matrices: &[Tensor<2>], device: &Device) -> Vec<Tensor<2>> {
    device::count_upload();
    let total: usize = matrices.iter().map(padded).sum();
    let hosts: Vec<_> = matrices.iter().cloned().map(Host::new).collect();
    let (mut slices, mut places, mut start) = (Vec::new(), Vec::new(), 0);
    for (matrix, values) in matrices.iter().zip(hosts.iter().map(Host::values)) {
        slices.extend([values, &[0.0; ALIGNMENT][..padded(matrix) - values.len()]]);
        let after = total - start - values.len().max(1);
        places.push((matrix.dims(), [start, after].map(|count| 4 * count as u64)));
        start += padded(matrix);
    }
    let floats = Mutex::new(parallel::concat(&slices));
    run_any(device, &[], matrices.iter().map(Tensor::dims).collect(), move |gpu, _| {
        let floats = std::mem::take(&mut *floats.lock().expect("a job runs once"));
        let whole = gpu.client.create(Bytes::from_elems(floats));
        let view = |&(shape, [before, after]): &(_, [u64; 2])| {
            gpu.view(whole.clone().offset_start(before).offset_end(after), shape)
        };
        places.iter().map(view).collect()
    })
}

/// The bits of `u32`s: each sequence's first row, the number of rows, and each row's reset flag.
fn host_layout(sequences: &Sequences) -> Tensor<2> {
    let ends = sequences.lengths().iter().scan(0, |end, &length| {
        *end += length as u32;
        Some(*end)
    });
    let flags = sequences.resets().iter().map(|&reset| u32::from(reset));
    host_matrix([0].into_iter().chain(ends).chain(flags).map(f32::from_bits).collect(), 1)
}

/// The layout of `sequences`, which is uploaded now unless it came with its batch.
pub(super) fn layout(sequences: &Sequences, device: &Device) -> Tensor<2> {
    if sequences.on_device::<Tensor<2>>().is_none() {
        upload(Vec::new(), &[sequences], device);
    }
    sequences.on_device::<Tensor<2>>().expect("just uploaded").clone()
}

/// Whether the state is cleared before `row` of `count` sequences.
#[cube]
pub(super) fn is_reset(layout: &[u32], count: usize, row: usize) -> bool {
    layout[count + 1 + row] != 0
}

//! What is known of a device other than the CPU, and the reads from it.

use std::cell::Cell;

use burn::tensor::{Device, Tensor, Transaction};

/// What a thread has asked of devices other than the CPU.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Traffic {
    /// The times that it waited for values, however many came together.
    pub(crate) reads: u64,
    pub(crate) uploads: u64,
    /// The losses whose gradients were taken, each for one step of an agent's optimisers.
    pub(crate) updates: u64,
}

thread_local! {
    static TRAFFIC: Cell<Traffic> = Cell::default();
}

impl Traffic {
    /// Runs `work`, and adds its traffic to this.
    pub(crate) fn during<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let (before, result, after) = (TRAFFIC.get(), work(), TRAFFIC.get());
        self.reads += after.reads - before.reads;
        self.uploads += after.uploads - before.uploads;
        self.updates += after.updates - before.updates;
        result
    }

    pub(crate) fn reads_per_update(self) -> Option<f64> {
        (self.updates > 0).then(|| self.reads as f64 / self.updates as f64)
    }
}

pub(crate) fn count_upload() {
    TRAFFIC.set(Traffic { uploads: TRAFFIC.get().uploads + 1, ..TRAFFIC.get() });
}

pub(crate) fn count_update() {
    TRAFFIC.set(Traffic { updates: TRAFFIC.get().updates + 1, ..TRAFFIC.get() });
}

fn count_read() {
    TRAFFIC.set(Traffic { reads: TRAFFIC.get().reads + 1, ..TRAFFIC.get() });
}

pub(crate) fn is_cpu(device: &Device) -> bool {
    device.clone().without_autodiff() == Device::flex()
}

/// The elements of `tensor`, row by row.
pub(crate) fn read<const D: usize>(tensor: &Tensor<D>) -> Vec<f32> {
    if !is_cpu(&tensor.device()) {
        count_read();
    }
    let data = tensor.clone().without_autodiff().into_data();
    data.as_slice().expect("every tensor holds f32").to_vec()
}

/// The same for several `tensors` of one device, in one read.
pub(crate) fn read_together<const D: usize>(tensors: &[Tensor<D>]) -> Vec<Vec<f32>> {
    if tensors.len() < 2 || is_cpu(&tensors[0].device()) {
        return tensors.iter().map(read).collect();
    }
    count_read();
    let add =
        |all: Transaction, tensor: &Tensor<D>| all.register(tensor.clone().without_autodiff());
    let found = tensors.iter().fold(Transaction::default(), add).execute();
    found.iter().map(|data| data.iter::<f32>().collect()).collect()
}

/// Whether an adapter imitates a GPU on the CPU. CubeCL passes on no more than its `name`.
pub(crate) fn is_software(name: &str) -> bool {
    let known = ["llvmpipe", "lavapipe", "softpipe", "SwiftShader", "Basic Render"];
    known.iter().any(|software| name.contains(software))
}

/// What computes for a device.
pub(crate) struct Adapter {
    pub(crate) name: String,
}

impl Adapter {
    /// `None` for the device `cpu`.
    pub(crate) fn of(device: &Device) -> Option<Self> {
        #[cfg(feature = "gpu")]
        if let Some(identity) = device.identity() {
            return Some(Self { name: identity.name });
        }
        (!is_cpu(device)).then(|| Self { name: "ndarray".into() })
    }

    pub(crate) fn notice(&self) -> String {
        match is_software(&self.name) {
            true => format!(
                "the adapter is {}, which imitates a GPU in software; `--device cpu` is faster",
                self.name
            ),
            false => format!("the adapter is {}", self.name),
        }
    }

    /// The most bytes that one tensor may take on `device`.
    pub(crate) fn largest_buffer(device: &Device) -> u64 {
        match device.clone().without_autodiff().as_dispatch() {
            // Kernels count elements in 32 bits.
            #[cfg(feature = "gpu")]
            burn::backend::DispatchDevice::Cube(device) => {
                device.client().properties().memory.max_page_size.min(4 << 31)
            }
            _ => u64::MAX,
        }
    }
}

//! The burn back end that a run computes on.

use burn::tensor::Device;
use halflight_envs::{Error, Result};
use halflight_kernels::Isa;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum DeviceKind {
    Cpu,
    Wgpu,
    Cuda,
    Ndarray,
}

/// The numbers that the large matrix products multiply. Sums, weights and all else stay in f32.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Precision {
    F32,
    Bf16,
}

impl Precision {
    pub(crate) fn notice(self) -> Option<String> {
        (self == Self::Bf16 && !Isa::current().has_bf16()).then(|| {
            "precision: this CPU has no bf16 instructions, so they are imitated, which is slower than `f32`".into()
        })
    }

    /// Runs `work` at this precision.
    pub(crate) fn during<T>(self, work: impl FnOnce() -> T) -> T {
        let before = Isa::current();
        before.with_bf16(self == Self::Bf16).choose();
        let result = work();
        before.choose();
        result
    }
}

impl DeviceKind {
    pub(crate) fn open(self) -> Result<Device> {
        match self {
            Self::Cpu => Isa::requested().map(|_| Device::flex()).map_err(Error::Missing),
            Self::Wgpu => wgpu().unwrap_or_else(|| Err(not_built("wgpu"))),
            Self::Cuda => cuda().unwrap_or_else(|| Err(not_built("cuda"))),
            Self::Ndarray => ndarray().ok_or_else(|| not_built("ndarray")),
        }
    }
}

fn not_built(feature: &str) -> Error {
    Error::Missing(format!(
        "device: this build has no `{feature}`; build it with `cargo build --release --features \
         {feature}`, or use `--device cpu`"
    ))
}

#[cfg(feature = "wgpu")]
fn wgpu() -> Option<Result<Device>> {
    use burn::tensor::{DeviceKind::DefaultDevice, DeviceType};
    // Without an adapter, burn would panic at the first tensor.
    let found = !Device::enumerate(DeviceType::Wgpu).into_vec().is_empty();
    Some(found.then(|| Device::wgpu(DefaultDevice)).ok_or_else(|| {
        Error::Missing(
            "device: `wgpu` found no graphics adapter; install a Vulkan, Metal or DirectX 12 driver \
             (on Debian, `mesa-vulkan-drivers` has a software one), or use `--device cpu`"
                .into(),
        )
    }))
}

#[cfg(not(feature = "wgpu"))]
fn wgpu() -> Option<Result<Device>> {
    None
}

#[cfg(feature = "cuda")]
fn cuda() -> Option<Result<Device>> {
    use burn::tensor::DeviceType;
    let first = Device::enumerate(DeviceType::Cuda).into_vec().into_iter().next();
    Some(first.ok_or_else(|| {
        Error::Missing(
            "device: `cuda` found no NVIDIA GPU; install its driver and the CUDA toolkit, or use `--device cpu`"
                .into(),
        )
    }))
}

#[cfg(not(feature = "cuda"))]
fn cuda() -> Option<Result<Device>> {
    None
}

#[cfg(feature = "ndarray")]
#[allow(deprecated)] // Burn prefers flex, which is our `cpu`.
fn ndarray() -> Option<Device> {
    Some(Device::ndarray())
}

#[cfg(not(feature = "ndarray"))]
fn ndarray() -> Option<Device> {
    None
}

//! From burn's tensors to the buffers that a kernel is launched on.

use std::sync::Arc;

use burn::{
    backend::{Backend, Cube, DispatchDevice, tensor::FloatTensor},
    tensor::{DType, Device, Shape, Tensor},
};
use burn_cubecl::{CubeBackend, CubeDevice, kernel::into_contiguous, tensor::CubeTensor};
use burn_fusion::{
    Fusion, FusionBackend, FusionRuntime,
    custom::{CustomOpIr, HandleContainer, OperationFn, OperationIr, StreamId, TensorIr},
    get_client,
};
use cubecl::{client::Client, prelude::*, server::Handle};

use crate::device::is_software;

/// A matrix whose rows lie one after the other.
pub(super) type Buffer = CubeTensor;

/// A cube has this many units along each of two axes.
pub(super) const SIDE: usize = 16;
pub(super) const UNITS: usize = SIDE * SIDE;
/// Every adapter allows this many cubes along one axis.
const MOST_ACROSS: usize = 32_768;

/// Whether these kernels can run on `device`.
pub(in crate::nn) fn holds(device: &Device) -> bool {
    cube_device(device).is_some()
}

fn cube_device(device: &Device) -> Option<CubeDevice> {
    match device.clone().without_autodiff().as_dispatch() {
        DispatchDevice::Cube(device) => Some(device.clone()),
        _ => None,
    }
}

pub(super) struct Gpu {
    pub(super) client: Client,
    device: CubeDevice,
}

impl Gpu {
    pub(super) fn is_software(&self) -> bool {
        is_software(&self.client.properties().identity.name)
    }

    /// A buffer whose elements have yet to be written.
    pub(super) fn empty(&self, [rows, width]: [usize; 2]) -> Buffer {
        self.view(self.client.empty(4 * (rows * width).max(1)), [rows, width])
    }

    pub(super) fn view(&self, handle: Handle, shape: [usize; 2]) -> Buffer {
        let (client, device) = (self.client.clone(), self.device.clone());
        Buffer::new_contiguous(client, device, shape.into(), handle, DType::F32)
    }
}

/// At least `count` cubes. A kernel must ignore those beyond.
pub(super) fn cubes(count: usize) -> (CubeCount, CubeDim) {
    let across = count.clamp(1, MOST_ACROSS);
    let count = CubeCount::Static(across as u32, count.div_ceil(across).max(1) as u32, 1);
    (count, CubeDim::new_2d(SIDE as u32, SIDE as u32))
}

/// At least `count` units, which [`unit`] numbers.
pub(super) fn units(count: usize) -> (CubeCount, CubeDim) {
    cubes(count.div_ceil(UNITS))
}

#[cube]
pub(super) fn unit() -> usize {
    CUBE_POS * UNITS + UNIT_POS as usize
}

/// Launches `kernel` on a grid, with its buffers and then its other arguments.
macro_rules! launch {
    ($gpu:expr, $kernel:ident, $grid:expr, [$($buffer:expr),*] $(, $argument:expr)* $(,)?) => {{
        let (count, dim) = $grid;
        $kernel::launch(&$gpu.client, count, dim, $($buffer.clone().into_buffer_arg(),)* $($argument),*)
    }};
}
pub(super) use launch;

/// New matrices of the given `shapes`, which `job` fills from the `inputs`. No gradient passes.
pub(super) fn run<const N: usize, const M: usize>(
    inputs: [&Tensor<2>; N],
    shapes: [[usize; 2]; M],
    job: impl Fn(&Gpu, [Buffer; N], [Buffer; M]) + Send + Sync + 'static,
) -> [Tensor<2>; M] {
    let outputs = run_any(&inputs[0].device(), &inputs, shapes.into(), move |gpu, inputs| {
        let outputs = shapes.map(|shape| gpu.empty(shape));
        job(gpu, inputs.try_into().expect("N inputs"), outputs.clone());
        outputs.into()
    });
    outputs.try_into().expect("M outputs")
}

/// The same for any numbers of them, and a `job` that makes its own outputs.
pub(super) fn run_any(
    device: &Device,
    inputs: &[&Tensor<2>],
    shapes: Vec<[usize; 2]>,
    job: impl Fn(&Gpu, Vec<Buffer>) -> Vec<Buffer> + Send + Sync + 'static,
) -> Vec<Tensor<2>> {
    let primitive = |of: &&Tensor<2>| {
        (*of).clone().without_autodiff().try_into_primitive::<Cube>().expect("a GPU tensor")
    };
    let (device, inputs) = (cube_device(device).expect("a GPU"), inputs.iter().map(primitive));
    let outputs = Cube::run(&device, inputs.collect(), &shapes, Arc::new(job));
    outputs.into_iter().map(Tensor::from_primitive::<Cube>).collect()
}

type Job = Arc<dyn Fn(&Gpu, Vec<Buffer>) -> Vec<Buffer> + Send + Sync>;

/// [`Cube`] is one of two back ends, as any crate in a build may turn on burn's `fusion`.
trait Runs: Backend {
    fn run(
        device: &Self::Device,
        inputs: Vec<FloatTensor<Self>>,
        shapes: &[[usize; 2]],
        job: Job,
    ) -> Vec<FloatTensor<Self>>;
}

impl Runs for CubeBackend {
    fn run(device: &CubeDevice, inputs: Vec<Buffer>, _: &[[usize; 2]], job: Job) -> Vec<Buffer> {
        let gpu = Gpu { client: device.client(), device: device.clone() };
        job(&gpu, inputs.into_iter().map(into_contiguous).collect())
    }
}

impl<B: FusionBackend + Runs> Runs for Fusion<B> {
    fn run(
        device: &Self::Device,
        inputs: Vec<FloatTensor<Self>>,
        shapes: &[[usize; 2]],
        job: Job,
    ) -> Vec<FloatTensor<Self>> {
        type Handles<B> =
            HandleContainer<<<B as FusionBackend>::FusionRuntime as FusionRuntime>::FusionHandle>;
        let (client, device, shapes) = (get_client::<B>(device), device.clone(), shapes.to_vec());
        let output =
            |&shape| TensorIr::uninit(client.create_empty_handle(), Shape::from(shape), DType::F32);
        let inputs: Vec<_> = inputs.into_iter().map(|input| input.into_ir()).collect();
        let outputs: Vec<_> = shapes.iter().map(output).collect();
        let description = OperationIr::Custom(CustomOpIr::new("halflight", &inputs, &outputs));
        let operation = OperationFn(move |handles: &mut Handles<B>| {
            let inputs = inputs.iter().map(|input| handles.get_float_tensor::<B>(input)).collect();
            for (output, found) in outputs.iter().zip(B::run(&device, inputs, &shapes, job.clone()))
            {
                handles.register_float_tensor::<B>(&output.id, found);
            }
            Ok(())
        });
        client.register(StreamId::current(), description, operation)
    }
}

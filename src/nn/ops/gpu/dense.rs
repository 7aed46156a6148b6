//! Dense layers.

use burn::tensor::Tensor;
use cubecl::prelude::*;
use halflight_kernels::dense::Activation;

use super::{
    graph::{Pass, attach},
    launch::{launch, run, unit, units},
    math::{code, slope},
    product,
};

pub(in crate::nn::ops) fn dense<const N: usize>(
    inputs: [Tensor<2>; N],
    activations: &[Activation],
) -> Tensor<2> {
    let layers = inputs[1..].as_chunks().0.iter().cloned().zip(activations);
    layers.fold(inputs[0].clone(), |x, ([weight, bias], &then)| layer([x, weight, bias], then))
}

pub(super) fn layer(inputs: [Tensor<2>; 3], activation: Activation) -> Tensor<2> {
    let (rows, [width, outputs], then) = (inputs[0].dims()[0], inputs[1].dims(), code(activation));
    assert_eq!(inputs[0].dims()[1], width, "a layer's inputs");
    let sizes = [rows, width, outputs];
    let [y] = run(inputs.each_ref(), [[rows, outputs]], move |gpu, [x, weight, bias], [y]| {
        product::forward(gpu, [&x, &weight, &bias, &y], sizes, then);
    });
    attach(inputs, y, move |Pass { inputs: [x, weight, _], y, dy, wanted }| {
        let [dz] = match activation {
            Activation::Identity => [dy],
            _ => run([&y, &dy], [y.dims()], move |gpu, [y, dy], [dz]| {
                launch!(
                    gpu,
                    before_activation,
                    units(rows * outputs),
                    [y, dy, dz],
                    rows * outputs,
                    then
                );
            }),
        };
        let dx = wanted[0].then(|| {
            run([&dz, &weight], [x.dims()], move |gpu, [dz, weight], [dx]| {
                product::input_gradient(gpu, [&dz, &weight, &dx], sizes);
            })
        });
        let (dweight, dbias) =
            (wanted[1] || wanted[2]).then(|| parameter_gradients(&x, &dz).into()).unzip();
        [dx.map(|[dx]| dx), dweight, dbias]
    })
}

/// The gradients of a layer's weight and bias, from its inputs and the gradient of its sums.
pub(super) fn parameter_gradients(x: &Tensor<2>, dz: &Tensor<2>) -> [Tensor<2>; 2] {
    let ([rows, inputs], outputs) = (x.dims(), dz.dims()[1]);
    run([x, dz], [[inputs, outputs], [1, outputs]], move |gpu, [x, dz], [dweight, dbias]| {
        product::parameter_gradients(gpu, [&x, &dz, &dweight, &dbias], [rows, inputs, outputs]);
    })
}

#[cube(launch)]
fn before_activation(y: &[f32], dy: &[f32], dz: &mut [f32], count: usize, activation: u32) {
    let at = unit();
    if at < count {
        dz[at] = dy[at] * slope(y[at], activation);
    }
}

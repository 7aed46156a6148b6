//! Fused burn ops with hand-written backward passes.
//!
//! Each op is one node of the autodiff graph, and runs a kernel on the CPU or, for most, on a GPU. Each
//! also has a `plain` version in ordinary tensor ops, which runs elsewhere and which the tests hold the
//! kernels to.

/// Returns the result of a GPU's kernel, if `tensor` is on one.
macro_rules! on_gpu {
    ($tensor:expr, $op:ident($($argument:expr),*)) => {
        #[cfg(feature = "gpu")]
        if $crate::nn::ops::gpu::holds(&$tensor.device()) {
            return $crate::nn::ops::gpu::$op($($argument),*);
        }
    };
}

mod autodiff;
mod fused;
#[cfg(feature = "gpu")]
pub(super) mod gpu;
pub(crate) mod language;
pub(super) mod plain;
mod policy;
#[cfg(test)]
pub(crate) mod tests;

use std::sync::Arc;

use burn::tensor::Tensor;
use halflight_kernels::{
    Sequences,
    attention::Attention,
    convolution::{Convolution, Images, Patches, Pixels},
    dense::{self, Activation, Dense},
    pairs::PairSums,
    recurrent::{Cell, Recurrent},
    rowwise, scan,
};

use self::fused::{Call, Pass};
use super::{matrix, values};

pub(super) use self::fused::{Host, on_cpu, read};
pub(crate) use self::policy::{entropy, ppo_loss, row_dots};

/// A memory's output, with one row for each step, and each sequence's last state. No gradient
/// passes through a state.
pub(crate) type Unrolled = (Tensor<2>, Tensor<2>);

/// `activation(x · weight + bias)` for each of `activations` in turn, over `x` and then each layer's
/// weight and bias.
pub(crate) fn dense<const N: usize>(
    inputs: [Tensor<2>; N],
    activations: &[Activation],
) -> Tensor<2> {
    fn layers<'a>(inputs: &[&'a [f32]], activations: &[Activation]) -> Vec<Dense<'a>> {
        let pairs = inputs[1..].as_chunks().0.iter().zip(activations);
        pairs.map(|(&[weight, bias], &activation)| Dense { weight, bias, activation }).collect()
    }
    on_gpu!(inputs[0], dense(inputs, activations));
    if !on_cpu(&inputs[0]) {
        return plain::dense(inputs, activations);
    }
    let (call, activations) =
        (Call::new(inputs).with_weights((1..N).step_by(2)), activations.to_vec());
    let inputs = call.inputs();
    let (y, tape) = dense::forward(&layers(&inputs, &activations), inputs[0], call.is_tracked());
    call.finish(y, move |pass| {
        let (layers, values) =
            (layers(&pass.inputs, &activations), [pass.inputs[0], pass.y, pass.dy]);
        dense::backward(&layers, tape, values, &pass.wanted).try_into().expect("one for each input")
    })
}

/// The columns of both, side by side.
pub(crate) fn join(inputs: [Tensor<2>; 2]) -> Tensor<2> {
    on_gpu!(inputs[0], join(inputs));
    if !on_cpu(&inputs[0]) {
        return plain::join(inputs);
    }
    let widths = inputs.each_ref().map(|input| input.dims()[1]);
    let call = Call::new(inputs);
    let y = rowwise::join(call.inputs(), widths);
    call.finish(y, move |pass| rowwise::join_backward(pass.dy, widths, pass.wanted))
}

/// What a convolution is, besides its parameters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Form {
    pub(crate) patches: Patches,
    pub(crate) transposed: bool,
    pub(crate) activation: Activation,
}

impl Form {
    fn layer<'a>(self, weight: &'a [f32], bias: &'a [f32]) -> Convolution<'a> {
        let Self { patches, transposed, activation } = self;
        Convolution { patches, transposed, weight, bias, activation }
    }
}

/// A convolution or its transpose over `[x, weight, bias]`, with one image in each row.
pub(crate) fn convolution(inputs: [Tensor<2>; 3], form: Form) -> Tensor<2> {
    on_gpu!(inputs[0], convolution(inputs, form));
    if !on_cpu(&inputs[0]) {
        return plain::convolution(inputs, form);
    }
    let call = Call::new(inputs).with_weights([1]);
    let [x, weight, bias] = call.inputs();
    let y = form.layer(weight, bias).forward(Images::Floats(x));
    call.finish(y, move |Pass { inputs: [x, weight, bias], y, dy, wanted }| {
        form.layer(weight, bias).backward(Images::Floats(x), y, dy, wanted[0])
    })
}

/// Images as a replay buffer holds them, which take a quarter of the room of a tensor.
#[derive(Clone)]
pub(crate) struct ByteImages {
    pub(crate) bytes: Arc<Vec<u8>>,
    pub(crate) pixels: Pixels,
}

/// A convolution of those over `[weight, bias]`, which are on the CPU.
pub(crate) fn byte_convolution(x: ByteImages, inputs: [Tensor<2>; 2], form: Form) -> Tensor<2> {
    let call = Call::new(inputs).with_weights([0]);
    let [weight, bias] = call.inputs();
    let y = form.layer(weight, bias).forward(Images::Bytes(&x.bytes, x.pixels));
    let rows = x.bytes.len() / form.patches.image_size();
    call.finish_rows(rows, y, move |Pass { inputs: [weight, bias], y, dy, .. }| {
        let x = Images::Bytes(&x.bytes, x.pixels);
        let [_, dweight, dbias] = form.layer(weight, bias).backward(x, y, dy, false);
        [dweight, dbias]
    })
}

/// `activation(left[i] + right[j])` for each pair `[i, j]` of rows of `[left, right]`.
pub(crate) fn pair_sums(
    inputs: [Tensor<2>; 2],
    pairs: &[[usize; 2]],
    activation: Activation,
) -> Tensor<2> {
    if !on_cpu(&inputs[0]) {
        return plain::pair_sums(inputs, pairs, activation);
    }
    let (width, pairs) = (inputs[0].dims()[1], pairs.to_vec());
    let call = Call::new(inputs);
    let y = PairSums { pairs: &pairs, width, activation }.forward(call.inputs());
    call.finish_rows(pairs.len(), y, move |pass| {
        PairSums { pairs: &pairs, width, activation }.backward(pass.inputs, pass.y, pass.dy)
    })
}

/// An LSTM or GRU over `[x, input_weight, state_weight, bias]`.
pub(crate) fn recurrent(
    inputs: [Tensor<2>; 4],
    cell: Cell,
    sequences: &Sequences,
    initial: Tensor<2>,
) -> Unrolled {
    fn layer(cell: Cell, size: usize, inputs: [&[f32]; 4]) -> Recurrent<'_> {
        let [_, input_weight, state_weight, bias] = inputs;
        Recurrent { cell, size, input_weight, state_weight, bias }
    }
    on_gpu!(inputs[0], recurrent(inputs, cell, sequences, initial));
    if !on_cpu(&inputs[0]) {
        return plain::recurrent(inputs, cell, sequences, initial);
    }
    let size = inputs[2].dims()[0];
    let call = Call::new(inputs).with_weights([1, 2]);
    let inputs = call.inputs();
    let run = read(&initial, |initial| {
        layer(cell, size, inputs).forward(inputs[0], sequences, initial, call.is_tracked())
    });
    let y = call.finish(run.output, move |pass| {
        layer(cell, size, pass.inputs).backward(run.tape, pass.dy, pass.wanted[0])
    });
    (y, matrix(run.state, initial.dims()[1], &initial.device()))
}

/// `h += σ(gate) (candidate - h)` over rows of gates and candidates.
pub(crate) fn min_gru(x: Tensor<2>, sequences: &Sequences, initial: Tensor<2>) -> Unrolled {
    on_gpu!(x, min_gru(x, sequences, initial));
    if !on_cpu(&x) {
        return plain::min_gru(x, sequences, initial);
    }
    let call = Call::new([x]);
    let run = read(&initial, |initial| scan::min_gru(call.inputs()[0], sequences, initial));
    let y = call.finish(run.output, move |pass| {
        [scan::min_gru_backward(run.tape, pass.inputs[0], pass.y, pass.dy)]
    });
    (y, matrix(run.state, initial.dims()[1], &initial.device()))
}

/// `h = λ h + x` over `[x, λ]`, whose rows hold real parts and then imaginary ones.
pub(crate) fn lru(inputs: [Tensor<2>; 2], sequences: &Sequences, initial: Tensor<2>) -> Unrolled {
    on_gpu!(inputs[0], lru(inputs, sequences, initial));
    if !on_cpu(&inputs[0]) {
        return plain::lru(inputs, sequences, initial);
    }
    let call = Call::new(inputs);
    let [x, lambda] = call.inputs();
    let run = read(&initial, |initial| scan::lru(x, lambda, sequences, initial));
    let y = call.finish(run.output, move |pass| {
        let [x, lambda] = pass.inputs;
        scan::lru_backward(run.tape, x, lambda, pass.y, pass.dy)
    });
    (y, matrix(run.state, initial.dims()[1], &initial.device()))
}

/// Keeps the gain's slope finite where `|λ|` is 1.
const LRU_EPSILON: f32 = 1e-6;

/// An LRU's `λ` and the gain `√(1 - |λ|²)` on its input, from `[log_decay, phase]`. Each is for the
/// real parts and then the imaginary ones.
pub(crate) fn lru_factors(inputs: [Tensor<2>; 2]) -> [Tensor<2>; 2] {
    on_gpu!(inputs[0], lru_factors(inputs));
    plain::lru_factors(inputs)
}

/// Sliding-window attention over `[queries, keys and values; position bias]`.
pub(crate) fn attention(
    inputs: [Tensor<2>; 2],
    sequences: &Sequences,
    initial: Tensor<2>,
) -> Unrolled {
    if !on_cpu(&inputs[0]) {
        return plain::attention(inputs, sequences, initial);
    }
    let (size, heads) = (inputs[0].dims()[1] / 3, inputs[1].dims()[0]);
    let call = Call::new(inputs);
    let [x, position_bias] = call.inputs();
    let run = read(&initial, |initial| {
        Attention { size, heads, position_bias }.forward(x, sequences, initial)
    });
    let y = call.finish(run.output, move |pass| {
        let [x, position_bias] = pass.inputs;
        Attention { size, heads, position_bias }.backward(run.tape, x, pass.y, pass.dy)
    });
    (y, matrix(run.state, initial.dims()[1], &initial.device()))
}

/// The log-softmax of each of the consecutive `groups` of columns.
pub(crate) fn log_softmax(x: Tensor<2>, groups: &[usize]) -> Tensor<2> {
    on_gpu!(x, log_softmax(x, groups));
    if !on_cpu(&x) {
        return plain::log_softmax(x, groups);
    }
    let (call, groups) = (Call::new([x]), groups.to_vec());
    let y = rowwise::log_softmax(call.inputs()[0], &groups);
    call.finish(y, move |pass| [rowwise::log_softmax_backward(pass.y, pass.dy, &groups)])
}

/// Each row over its root mean square.
pub(crate) fn rms_norm(x: Tensor<2>) -> Tensor<2> {
    on_gpu!(x, rms_norm(x));
    if !on_cpu(&x) {
        return plain::rms_norm(x);
    }
    let width = x.dims()[1];
    let call = Call::new([x]);
    let y = rowwise::rms_norm(call.inputs()[0], width);
    call.finish(y, move |pass| [rowwise::rms_norm_backward(pass.inputs[0], pass.dy, width)])
}

/// Each row less its mean, over its deviation (Ba et al., "Layer Normalization"). It has no weights.
pub fn layer_norm(x: Tensor<2>) -> Tensor<2> {
    if !on_cpu(&x) {
        return plain::layer_norm(x);
    }
    let width = x.dims()[1];
    let call = Call::new([x]);
    let y = rowwise::rms_norm(&rowwise::centred(call.inputs()[0], width), width);
    call.finish(y, move |pass| {
        let x = rowwise::centred(pass.inputs[0], width);
        [rowwise::centred(&rowwise::rms_norm_backward(&x, pass.dy, width), width)]
    })
}

/// `Σ weight |prediction - target|²` over rows. Only the prediction gets a gradient.
pub(crate) fn squared_error(
    prediction: Tensor<2>,
    target: Tensor<2>,
    weights: Tensor<2>,
) -> Tensor<1> {
    let [target, weights] = [target, weights].map(Tensor::without_autodiff);
    on_gpu!(prediction, squared_error(prediction, target, weights));
    if !on_cpu(&prediction) {
        return plain::squared_error(prediction, target, weights).sum();
    }
    let (call, weights) = (Call::new([prediction]), values(&weights));
    let y = read(&target, |target| rowwise::squared_error(call.inputs()[0], target, &weights));
    let by_row = call.finish(y, move |pass| {
        [read(&target, |target| {
            rowwise::squared_error_backward(pass.inputs[0], target, &weights, pass.dy)
        })]
    });
    by_row.sum()
}

/// The cross-entropy of `counts` Bernoulli draws, `hits` of them ones, under each of the `logits`.
pub(crate) fn logistic_loss(logits: Tensor<2>, hits: Vec<f32>, counts: Vec<f32>) -> Tensor<2> {
    if !on_cpu(&logits) {
        return plain::logistic_loss(logits, hits, counts);
    }
    let call = Call::new([logits]);
    let y = rowwise::logistic_loss(call.inputs()[0], &hits, &counts);
    call.finish(y, move |pass| {
        [rowwise::logistic_loss_backward(pass.inputs[0], &hits, &counts, pass.dy)]
    })
}

/// `ln(1 + e^x)`.
pub(crate) fn softplus(x: Tensor<2>) -> Tensor<2> {
    let count = x.shape().num_elements();
    logistic_loss(x, vec![0.0; count], vec![1.0; count])
}

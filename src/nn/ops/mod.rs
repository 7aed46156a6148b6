//! Fused burn ops with hand-written backward passes.
//!
//! On the CPU device each op is one node of the autodiff graph and runs a kernel. Each also has a
//! `plain` version in ordinary tensor ops, which other devices run and the tests hold it to.

mod fused;
pub(crate) mod language;
pub(super) mod plain;
#[cfg(test)]
pub(crate) mod tests;

use burn::tensor::Tensor;
use halflight_kernels::{
    Sequences,
    attention::Attention,
    convolution::{Convolution, Patches},
    dense::{self, Activation, Dense},
    pairs::PairSums,
    recurrent::{Cell, Recurrent},
    rowwise, scan,
};

use self::fused::Call;
use super::Matrix;

pub(super) use self::fused::{in_place, on_cpu, read};

/// A memory's output, with one row for each step, and each sequence's last state. No gradient
/// passes through a state.
pub(crate) type Unrolled = (Matrix, Vec<f32>);

/// `activation(x · weight + bias)` for each of `activations` in turn, over `x` and then each layer's
/// weight and bias.
pub(crate) fn dense<const N: usize>(inputs: [Matrix; N], activations: &[Activation]) -> Matrix {
    fn layers<'a>(inputs: &[&'a [f32]], activations: &[Activation]) -> Vec<Dense<'a>> {
        let pairs = inputs[1..].as_chunks().0.iter().zip(activations);
        pairs.map(|(&[weight, bias], &activation)| Dense { weight, bias, activation }).collect()
    }
    if !on_cpu(&inputs[0]) {
        return plain::dense(inputs, activations);
    }
    let (call, activations) = (Call::new(inputs), activations.to_vec());
    let inputs = call.inputs();
    let (y, tape) = dense::forward(&layers(&inputs, &activations), inputs[0], call.is_tracked());
    call.finish(y, move |pass| {
        let (layers, values) =
            (layers(&pass.inputs, &activations), [pass.inputs[0], pass.y, pass.dy]);
        dense::backward(&layers, tape, values, &pass.wanted).try_into().expect("one for each input")
    })
}

/// The columns of both, side by side.
pub(crate) fn join(inputs: [Matrix; 2]) -> Matrix {
    if !on_cpu(&inputs[0]) {
        return Tensor::cat(inputs.into(), 1);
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

/// A convolution or its transpose over `[x, weight, bias]`, with one image in each row.
pub(crate) fn convolution(inputs: [Matrix; 3], form: Form) -> Matrix {
    fn layer(form: Form, [_, weight, bias]: [&[f32]; 3]) -> Convolution<'_> {
        let Form { patches, transposed, activation } = form;
        Convolution { patches, transposed, weight, bias, activation }
    }
    if !on_cpu(&inputs[0]) {
        return plain::convolution(inputs, form);
    }
    let call = Call::new(inputs);
    let y = layer(form, call.inputs()).forward(call.inputs()[0]);
    call.finish(y, move |pass| {
        layer(form, pass.inputs).backward(pass.inputs[0], pass.y, pass.dy, pass.wanted[0])
    })
}

/// `activation(left[i] + right[j])` for each pair `[i, j]` of rows of `[left, right]`.
pub(crate) fn pair_sums(
    inputs: [Matrix; 2],
    pairs: &[[usize; 2]],
    activation: Activation,
) -> Matrix {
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
    inputs: [Matrix; 4],
    cell: Cell,
    sequences: &Sequences,
    initial: &[f32],
) -> Unrolled {
    fn layer(cell: Cell, size: usize, inputs: [&[f32]; 4]) -> Recurrent<'_> {
        let [_, input_weight, state_weight, bias] = inputs;
        Recurrent { cell, size, input_weight, state_weight, bias }
    }
    if !on_cpu(&inputs[0]) {
        return plain::recurrent(inputs, cell, sequences, initial);
    }
    let size = inputs[2].dims()[0];
    let call = Call::new(inputs);
    let inputs = call.inputs();
    let run = layer(cell, size, inputs).forward(inputs[0], sequences, initial, call.is_tracked());
    let y = call.finish(run.output, move |pass| {
        layer(cell, size, pass.inputs).backward(run.tape, pass.dy, pass.wanted[0])
    });
    (y, run.state)
}

/// `h += σ(gate) (candidate - h)` over rows of gates and candidates.
pub(crate) fn min_gru(x: Matrix, sequences: &Sequences, initial: &[f32]) -> Unrolled {
    if !on_cpu(&x) {
        return plain::min_gru(x, sequences, initial);
    }
    let call = Call::new([x]);
    let run = scan::min_gru(call.inputs()[0], sequences, initial);
    let y = call.finish(run.output, move |pass| {
        [scan::min_gru_backward(run.tape, pass.inputs[0], pass.y, pass.dy)]
    });
    (y, run.state)
}

/// `h = λ h + x` over `[x, λ]`, whose rows hold real parts and then imaginary ones.
pub(crate) fn lru(inputs: [Matrix; 2], sequences: &Sequences, initial: &[f32]) -> Unrolled {
    if !on_cpu(&inputs[0]) {
        return plain::lru(inputs, sequences, initial);
    }
    let call = Call::new(inputs);
    let [x, lambda] = call.inputs();
    let run = scan::lru(x, lambda, sequences, initial);
    let y = call.finish(run.output, move |pass| {
        let [x, lambda] = pass.inputs;
        scan::lru_backward(run.tape, x, lambda, pass.y, pass.dy)
    });
    (y, run.state)
}

/// Sliding-window attention over `[queries, keys and values; position bias]`.
pub(crate) fn attention(inputs: [Matrix; 2], sequences: &Sequences, initial: &[f32]) -> Unrolled {
    if !on_cpu(&inputs[0]) {
        return plain::attention(inputs, sequences, initial);
    }
    let (size, heads) = (inputs[0].dims()[1] / 3, inputs[1].dims()[0]);
    let call = Call::new(inputs);
    let [x, position_bias] = call.inputs();
    let run = Attention { size, heads, position_bias }.forward(x, sequences, initial);
    let y = call.finish(run.output, move |pass| {
        let [x, position_bias] = pass.inputs;
        Attention { size, heads, position_bias }.backward(run.tape, x, pass.y, pass.dy)
    });
    (y, run.state)
}

/// The log-softmax of each of the consecutive `groups` of columns.
pub(crate) fn log_softmax(x: Matrix, groups: &[usize]) -> Matrix {
    if !on_cpu(&x) {
        return plain::log_softmax(x, groups);
    }
    let (call, groups) = (Call::new([x]), groups.to_vec());
    let y = rowwise::log_softmax(call.inputs()[0], &groups);
    call.finish(y, move |pass| [rowwise::log_softmax_backward(pass.y, pass.dy, &groups)])
}

/// Each row over its root mean square.
pub(crate) fn rms_norm(x: Matrix) -> Matrix {
    if !on_cpu(&x) {
        return plain::rms_norm(x);
    }
    let width = x.dims()[1];
    let call = Call::new([x]);
    let y = rowwise::rms_norm(call.inputs()[0], width);
    call.finish(y, move |pass| [rowwise::rms_norm_backward(pass.inputs[0], pass.dy, width)])
}

/// `Σ weight |prediction - target|²` over rows. The target gets no gradient.
pub(crate) fn squared_error(prediction: Matrix, target: Matrix, weights: &[f32]) -> Tensor<1> {
    let target = target.without_autodiff();
    if !on_cpu(&prediction) {
        return plain::squared_error(prediction, target, weights).sum();
    }
    let (call, weights) = (Call::new([prediction]), weights.to_vec());
    let y = read(&target, |target| rowwise::squared_error(call.inputs()[0], target, &weights));
    let by_row = call.finish(y, move |pass| {
        [read(&target, |target| {
            rowwise::squared_error_backward(pass.inputs[0], target, &weights, pass.dy)
        })]
    });
    by_row.sum()
}

/// The cross-entropy of `counts` Bernoulli draws, `hits` of them ones, under each of the `logits`.
pub(crate) fn logistic_loss(logits: Matrix, hits: Vec<f32>, counts: Vec<f32>) -> Matrix {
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
pub(crate) fn softplus(x: Matrix) -> Matrix {
    let count = x.shape().num_elements();
    logistic_loss(x, vec![0.0; count], vec![1.0; count])
}

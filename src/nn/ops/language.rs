//! The ops of a pretrained language model, each with its plain form. Only their inputs get gradients.

use std::sync::Arc;

use burn::tensor::{Device, Tensor, activation};
use halflight_kernels::language::{self as kernel, Causal, Frozen, GELU, LayerNorm};

use super::{fused::Call, on_cpu};
use crate::nn::matrix;

/// `x · weight + bias`, for a weight that never changes.
pub(crate) enum Projection {
    Packed(Arc<Frozen>),
    Plain(Box<[Tensor<2>; 2]>),
}

impl Projection {
    pub(crate) fn new(weight: Vec<f32>, bias: Vec<f32>, device: &Device) -> Self {
        if *device == Device::flex() {
            Self::Packed(Arc::new(Frozen::new(&weight, bias)))
        } else {
            Self::plain(weight, bias, device)
        }
    }

    pub(super) fn plain(weight: Vec<f32>, bias: Vec<f32>, device: &Device) -> Self {
        let width = bias.len();
        Self::Plain(Box::new([weight, bias].map(|values| matrix(values, width, device))))
    }

    pub(crate) fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        match self {
            Self::Plain(parts) => x.matmul(parts[0].clone()) + parts[1].clone(),
            Self::Packed(layer) => {
                let (call, layer) = (Call::new([x]), Arc::clone(layer));
                let y = layer.forward(call.inputs()[0]);
                call.finish(y, move |pass| [layer.backward(pass.dy)])
            }
        }
    }
}

pub(crate) fn layer_norm(x: Tensor<2>, norm: &Arc<LayerNorm>) -> Tensor<2> {
    if !on_cpu(&x) {
        return plain_layer_norm(x, norm);
    }
    let (call, norm) = (Call::new([x]), Arc::clone(norm));
    let y = norm.forward(call.inputs()[0]);
    call.finish(y, move |pass| [norm.backward(pass.inputs[0], pass.dy)])
}

pub(super) fn plain_layer_norm(x: Tensor<2>, norm: &LayerNorm) -> Tensor<2> {
    let [gain, bias] =
        [&norm.gain, &norm.bias].map(|row| matrix(row.clone(), row.len(), &x.device()));
    let centred = x.clone() - x.mean_dim(1);
    centred.clone() / (centred.square().mean_dim(1) + norm.epsilon).sqrt() * gain + bias
}

pub(crate) fn gelu(x: Tensor<2>) -> Tensor<2> {
    if !on_cpu(&x) {
        return plain_gelu(x);
    }
    let call = Call::new([x]);
    let y = kernel::gelu(call.inputs()[0]);
    call.finish(y, |pass| [kernel::gelu_backward(pass.inputs[0], pass.dy)])
}

pub(super) fn plain_gelu(x: Tensor<2>) -> Tensor<2> {
    let inner = x.clone() * (x.clone().square() * GELU[1] + 1.0) * GELU[0];
    x * (inner.tanh() + 1.0) * 0.5
}

/// Attention over sequences of these `lengths`, each after the keys and values of its `past`. There
/// is a gradient only if no sequence has a past.
pub(crate) fn causal_attention(
    x: Tensor<2>,
    layer: Causal,
    lengths: &[usize],
    past: &[&[f32]],
) -> Tensor<2> {
    if !on_cpu(&x) {
        return plain_causal_attention(x, layer, lengths, past);
    }
    let (call, lengths) = (Call::new([x]), lengths.to_vec());
    let (y, weights) = layer.forward(call.inputs()[0], &lengths, past);
    call.finish(y, move |pass| [layer.backward(weights, pass.inputs[0], &lengths, pass.dy)])
}

pub(super) fn plain_causal_attention(
    x: Tensor<2>,
    Causal { size, heads }: Causal,
    lengths: &[usize],
    past: &[&[f32]],
) -> Tensor<2> {
    let (span, device, mut start) = (size / heads, x.device(), 0);
    let sequence = |(&length, past): (&usize, &&[f32])| {
        let (own, before) = (x.clone().narrow(0, start, length), past.len() / (2 * size));
        start += length;
        let mut seen = own.clone().narrow(1, size, 2 * size);
        if before > 0 {
            seen = Tensor::cat(vec![matrix(past.to_vec(), 2 * size, &device), seen], 0);
        }
        let hidden = (0..length).flat_map(|step| {
            (0..before + length).map(move |other| if other > before + step { -1e9 } else { 0.0 })
        });
        let hidden = matrix(hidden.collect(), before + length, &device);
        let head = |head: usize| {
            let [keys, values] =
                [0, size].map(|offset| seen.clone().narrow(1, offset + head * span, span));
            let scores = own.clone().narrow(1, head * span, span).matmul(keys.transpose())
                / (span as f32).sqrt();
            activation::softmax(scores + hidden.clone(), 1).matmul(values)
        };
        Tensor::cat((0..heads).map(head).collect(), 1)
    };
    Tensor::cat(lengths.iter().zip(past).map(sequence).collect(), 0)
}

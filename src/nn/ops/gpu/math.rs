//! Scalar functions within kernels.

use cubecl::prelude::*;
use halflight_kernels::dense::Activation;

const RELU: u32 = 1;
const ELU: u32 = 2;
const TANH: u32 = 3;

/// An activation is an argument, so that one compiled kernel serves them all.
pub(super) fn code(activation: Activation) -> u32 {
    match activation {
        Activation::Identity => 0,
        Activation::Relu => RELU,
        Activation::Elu => ELU,
        Activation::Tanh => TANH,
    }
}

/// WGSL leaves an overflow undefined. A NaN passes through.
#[cube]
pub(super) fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + select(-x > 80.0f32, 80.0f32, -x).exp())
}

/// Some drivers' own is NaN for large arguments.
#[cube]
pub(super) fn tanh(x: f32) -> f32 {
    2.0 * sigmoid(2.0 * x) - 1.0
}

#[cube]
pub(super) fn activate(sum: f32, activation: u32) -> f32 {
    let mut y = sum;
    if activation == TANH {
        y = tanh(sum);
    } else if sum < 0.0 {
        if activation == RELU {
            y = 0.0;
        } else if activation == ELU {
            y = sum.exp() - 1.0;
        }
    }
    y
}

/// The activation's derivative, from its output.
#[cube]
pub(super) fn slope(y: f32, activation: u32) -> f32 {
    let mut slope = 1.0f32;
    if activation == TANH {
        slope = 1.0 - y * y;
    } else if y <= 0.0 {
        if activation == RELU {
            slope = 0.0;
        } else if activation == ELU {
            slope = y + 1.0;
        }
    }
    slope
}

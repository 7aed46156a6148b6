//! The functions that follow a layer's product.

use crate::math::Math;

/// The function after the product.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activation {
    /// `x`.
    Identity,
    /// `max(x, 0)`.
    Relu,
    /// `x` if positive, else `e^x - 1`.
    Elu,
    /// `tanh x`.
    Tanh,
}

impl Activation {
    #[inline(always)]
    pub(crate) fn apply(self, math: Math, values: &mut [f32]) {
        #[inline(always)]
        fn map(values: &mut [f32], f: impl Fn(f32) -> f32) {
            for value in values {
                *value = f(*value);
            }
        }
        match self {
            Self::Identity => {}
            Self::Relu => map(values, |x| if x < 0.0 { 0.0 } else { x }),
            Self::Elu => map(
                values,
                #[inline(always)]
                |x| if x > 0.0 { x } else { math.exp(x) - 1.0 },
            ),
            Self::Tanh => map(
                values,
                #[inline(always)]
                |x| math.tanh(x),
            ),
        }
    }

    /// Turns the gradient of the outputs into that of the sums. Each slope follows from the output.
    #[inline(always)]
    pub(crate) fn chain(self, outputs: &[f32], gradient: &mut [f32]) {
        #[inline(always)]
        fn scale(outputs: &[f32], gradient: &mut [f32], slope: impl Fn(f32) -> f32) {
            for (gradient, output) in gradient.iter_mut().zip(outputs) {
                *gradient *= slope(*output);
            }
        }
        match self {
            Self::Identity => {}
            Self::Relu => scale(outputs, gradient, |y| if y > 0.0 { 1.0 } else { 0.0 }),
            Self::Elu => scale(outputs, gradient, |y| if y > 0.0 { 1.0 } else { y + 1.0 }),
            Self::Tanh => scale(outputs, gradient, |y| 1.0 - y * y),
        }
    }
}

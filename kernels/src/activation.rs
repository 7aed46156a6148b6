//! The functions that follow a layer's product.

use crate::math::{Math, map};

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
        // ReLU and ELU are written as sums, because a choice that may keep `x` compiles to a masked
        // store, which is slow with AVX2 on AMD. `max` would hide a NaN.
        let positive = |x: f32| if x < 0.0 { 0.0 } else { x };
        match self {
            Self::Identity => {}
            Self::Relu => map(values, |x| positive(x) + 0.0),
            Self::Elu => map(
                values,
                #[inline(always)]
                |x| positive(x) + (math.exp(if x > 0.0 { 0.0 } else { x }) - 1.0),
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Isa;

    #[test]
    fn relu_and_elu_keep_what_is_positive_exactly_and_keep_nan() {
        let kept = [0.0, 1e-30, 0.3, 1e30, f32::INFINITY, f32::NAN];
        for isa in Isa::available() {
            for (activation, lowest) in [(Activation::Relu, 0.0), (Activation::Elu, -1.0)] {
                // Long enough for a whole block and a rest.
                let row = |last: f32| [&kept[..], &[last]].concat().repeat(11);
                let mut values = row(f32::NEG_INFINITY);
                isa.vectorize(
                    #[inline(always)]
                    |math| activation.apply(math, &mut values),
                );
                assert_eq!(format!("{values:?}"), format!("{:?}", row(lowest)), "{isa:?}");
            }
        }
    }
}

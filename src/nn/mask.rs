//! Which actions are allowed.

use burn::tensor::{Device, Tensor};

use super::matrix;

/// Added to the score of a forbidden action. Finite, so that `0 * log p` is 0.
const FORBIDDEN: f32 = -1e9;

/// The options that are allowed at each row. The default allows all.
#[derive(Clone, Default)]
pub struct Mask(Option<Tensor<2>>);

impl Mask {
    /// From rows of `options` flags. With no flags, all is allowed.
    pub fn new(allowed: &[bool], options: usize, device: &Device) -> Self {
        let bias =
            || allowed.iter().map(|&allowed| if allowed { 0.0 } else { FORBIDDEN }).collect();
        Self((!allowed.is_empty()).then(|| matrix(bias(), options, device)))
    }

    /// Logits or action values, with those of forbidden options far below any others.
    pub fn apply(&self, scores: Tensor<2>) -> Tensor<2> {
        self.0.iter().fold(scores, |scores, bias| scores + bias.clone())
    }

    /// 1 where an option is allowed and 0 where not, unless all are.
    pub fn allowed(&self) -> Option<Tensor<2>> {
        self.0.clone().map(|bias| bias.equal_elem(0.0).float())
    }
}

//! Which actions are allowed.

use burn::tensor::{Device, Int, Tensor};

use super::{matrix, ops};

/// Added to the score of a forbidden action. Finite, so that `0 * log p` is 0.
const FORBIDDEN: f32 = -1e9;

/// The options that are allowed at each row. The default allows all.
#[derive(Clone, Default)]
pub struct Mask {
    bias: Option<Tensor<2>>,
    /// The options of each choice, if an action has several. Its value is then the sum of theirs.
    groups: Vec<usize>,
}

impl Mask {
    /// From rows of `options` flags. With no flags, all is allowed.
    pub fn new(allowed: &[bool], options: usize, device: &Device) -> Self {
        let bias =
            || allowed.iter().map(|&allowed| if allowed { 0.0 } else { FORBIDDEN }).collect();
        let bias = (!allowed.is_empty()).then(|| matrix(bias(), options, device));
        Self { bias, groups: Vec::new() }
    }

    /// The same for choices with these numbers of options.
    pub(super) fn of_choices(allowed: &[bool], groups: &[usize], device: &Device) -> Self {
        let several = if groups.len() > 1 { groups.to_vec() } else { Vec::new() };
        Self { groups: several, ..Self::new(allowed, groups.iter().sum(), device) }
    }

    /// Its one tensor, to move with others.
    pub(crate) fn tensor(&mut self) -> Option<&mut Tensor<2>> {
        self.bias.as_mut()
    }

    /// Logits or action values, with those of forbidden options far below any others.
    pub fn apply(&self, scores: Tensor<2>) -> Tensor<2> {
        self.bias.iter().fold(scores, |scores, bias| scores + bias.clone())
    }

    /// 1 where an option is allowed and 0 where not, unless all are.
    pub fn allowed(&self) -> Option<Tensor<2>> {
        self.bias.clone().map(|bias| bias.equal_elem(0.0).float())
    }

    /// Each choice's first column, and its columns of `all`.
    fn split(&self, all: Tensor<2>) -> Vec<(usize, Tensor<2>)> {
        if self.groups.is_empty() {
            return vec![(0, all)];
        }
        let mut end = 0;
        let part = |&count: &usize| {
            end += count;
            (end - count, all.clone().narrow(1, end - count, count))
        };
        self.groups.iter().map(part).collect()
    }

    /// For each choice, the column of its allowed option with the highest score.
    pub(crate) fn best(&self, scores: Tensor<2>) -> Tensor<2, Int> {
        if self.groups.is_empty() {
            return self.apply(scores).argmax(1);
        }
        let parts = self.split(self.apply(scores)).into_iter();
        Tensor::cat(parts.map(|(first, part)| part.argmax(1) + first as i32).collect(), 1)
    }

    /// `log softmax` over each choice's allowed options.
    pub(crate) fn log_softmax(&self, scores: Tensor<2>) -> Tensor<2> {
        let one = [scores.dims()[1]];
        ops::log_softmax(
            self.apply(scores),
            if self.groups.is_empty() { &one } else { &self.groups },
        )
    }

    /// A column with the log of the number of allowed actions, unless all are.
    pub(crate) fn log_count(&self) -> Option<Tensor<2>> {
        let parts = self.split(self.allowed()?).into_iter();
        parts.map(|(_, allowed)| allowed.sum_dim(1).log()).reduce(|sum, of| sum + of)
    }
}

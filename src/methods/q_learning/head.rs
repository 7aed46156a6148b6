//! The Q head.

use burn::module::Module;
use halflight_kernels::dense::Activation::Identity;

use crate::{
    nn::{Init, Matrix, Mlp, matrix, ops},
    onnx::Node,
};

#[derive(Module, Debug)]
pub(super) struct QHead {
    mlp: Mlp,
    actions: usize,
    /// Whether the outputs are advantages `A` and then a value `V`, with `Q = V + A - mean A`, after
    /// Wang et al., "Dueling Network Architectures for Deep Reinforcement Learning".
    dueling: bool,
}

impl QHead {
    pub(super) fn new(
        [summary, actions]: [usize; 2],
        hidden: &[usize],
        dueling: bool,
        init: &mut Init,
    ) -> Self {
        let mlp = init.head(summary, hidden, actions + usize::from(dueling), 1.0);
        Self { mlp, actions, dueling }
    }

    fn mixing(&self) -> Vec<f32> {
        let count = self.actions;
        let centred = |at: usize| f32::from(at / count == at % count) - 1.0 / count as f32;
        (0..count * count).map(centred).chain(vec![1.0; count]).collect()
    }

    /// `[rows, summary]` to `[rows, actions]`.
    pub(super) fn forward(&self, z: Matrix) -> Matrix {
        let (device, outputs) = (z.device(), self.mlp.forward(z));
        if !self.dueling {
            return outputs;
        }
        let [mixing, zeros] =
            [self.mixing(), vec![0.0; self.actions]].map(|of| matrix(of, self.actions, &device));
        ops::dense([outputs, mixing, zeros], &[Identity])
    }

    /// Scores in the order of the Q values.
    pub(super) fn trace<'a>(&self, z: Node<'a>) -> Node<'a> {
        self.mlp.trace(z).columns(0..self.actions)
    }
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;

    use super::*;
    use crate::nn::{Activation, ops::tests::assert_close, values};

    #[test]
    fn a_dueling_head_adds_the_value_to_the_centred_advantages() {
        let device = Device::flex();
        let head = QHead::new([2, 3], &[5], true, &mut Init::new(0, Activation::Elu, &device));
        let z = matrix(vec![0.5, -2.0], 2, &device);
        let [a, b, c, value] = values(&head.mlp.forward(z.clone())).try_into().unwrap();
        let expected = [a, b, c].map(|advantage| value + advantage - (a + b + c) / 3.0);
        assert_close(&values(&head.forward(z)), &expected, "Q");
    }
}

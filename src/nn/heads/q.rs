//! The Q head.

use std::cell::LazyCell;

use burn::{module::Module, tensor::Tensor};
use halflight_envs::{Observations, rng::Rng};
use halflight_kernels::dense::Activation::Identity;
use rand::RngExt;

use crate::{
    device::is_cpu,
    nn::{ActionLayout, Init, Mlp, actions::random_allowed, best_allowed, matrix, ops, values},
    onnx::Node,
};

/// The value of every discrete action.
#[derive(Module, Debug)]
pub struct QHead {
    mlp: Mlp,
    actions: usize,
    /// Whether the outputs are advantages `A` and then a value `V`, with `Q = V + A - mean A`, after
    /// Wang et al., "Dueling Network Architectures for Deep Reinforcement Learning".
    dueling: bool,
}

impl QHead {
    /// From a summary of `summary` floats, through `hidden` layers. A `dueling` head predicts a value
    /// and advantages.
    pub fn new(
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
    pub fn forward(&self, z: Tensor<2>) -> Tensor<2> {
        let (device, outputs) = (z.device(), self.mlp.forward(z));
        if !self.dueling {
            return outputs;
        }
        if !is_cpu(&device) {
            let advantages = outputs.clone().narrow(1, 0, self.actions);
            return outputs.narrow(1, self.actions, 1) - advantages.clone().mean_dim(1)
                + advantages;
        }
        let [mixing, zeros] =
            [self.mixing(), vec![0.0; self.actions]].map(|of| matrix(of, self.actions, &device));
        ops::dense([outputs, mixing, zeros], &[Identity])
    }

    /// Scores in the order of the Q values.
    pub(crate) fn trace<'a>(&self, z: Node<'a>) -> Node<'a> {
        self.mlp.trace(z).columns(0..self.actions)
    }
}

/// Writes an allowed action for each slot: a random one with the chance `epsilon`, and otherwise the
/// best under `q`, which is called only if that is needed. Each choice of an action is made apart.
pub fn epsilon_greedy(
    q: impl FnOnce() -> Tensor<2>,
    (seen, layout): (&Observations, &ActionLayout),
    epsilon: f64,
    rng: &mut Rng,
    actions: &mut [f32],
) {
    let (options, q) = (layout.options(), LazyCell::new(|| values(&q())));
    for (slot, action) in actions.chunks_mut(layout.groups.len()).enumerate() {
        let mut first = 0;
        for (choice, &count) in action.iter_mut().zip(&layout.groups) {
            let mask = seen.mask(slot).get(first..first + count).unwrap_or_default();
            *choice = match rng.random_bool(epsilon) {
                true => random_allowed(count, mask, rng),
                false => best_allowed(&q[slot * options + first..][..count], mask),
            } as f32;
            first += count;
        }
    }
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;

    use super::*;
    use crate::nn::{Activation, ops::tests::assert_close};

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

//! The LSTM and the GRU.

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_kernels::{Sequences, recurrent::Cell};

use crate::{
    nn::{
        Init, MemoryCore,
        ops::{self, Unrolled},
    },
    onnx::Node,
};

pub(super) type Lstm = Gated<true>;
pub(super) type Gru = Gated<false>;

#[derive(Module, Debug)]
pub(crate) struct Gated<const LSTM: bool> {
    input_weight: Param<Tensor<2>>,
    state_weight: Param<Tensor<2>>,
    bias: Param<Tensor<2>>,
    #[module(skip)]
    cell: Cell,
}

impl<const LSTM: bool> MemoryCore for Gated<LSTM> {
    type Config = ();

    /// With fewer rows, a step waits for its weights to load.
    const LEAST_SHARD: usize = 4;

    fn new((): &(), inputs: usize, size: usize, init: &mut Init) -> Self {
        let cell = if LSTM { Cell::Lstm } else { Cell::Gru };
        let (width, bias_rows) = if cell == Cell::Lstm { (4 * size, 1) } else { (3 * size, 2) };
        // What a GPU keeps for the backward pass.
        init.spans(5 * size);
        let mut bias = vec![0.0; bias_rows * width];
        // The second gate of either cell keeps the old state. It starts mostly open.
        bias[size..2 * size].fill(1.0);
        Self {
            input_weight: init.uniform([inputs, width], (6.0 / (inputs + size) as f32).sqrt()),
            state_weight: init.uniform([size, width], (size as f32).sqrt().recip()),
            bias: init.parameter(bias, width),
            cell,
        }
    }

    fn state_width(&self) -> usize {
        self.state_weight.dims()[0] * if LSTM { 2 } else { 1 }
    }

    fn unroll(&self, x: Tensor<2>, sequences: &Sequences, state: Tensor<2>) -> Unrolled {
        let inputs = [x, self.input_weight.val(), self.state_weight.val(), self.bias.val()];
        ops::recurrent(inputs, self.cell, sequences, state)
    }

    fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        let bias = |row| x.graph.matrix(&self.bias.val().narrow(0, row, 1));
        let from_input = x.matmul(x.graph.matrix(&self.input_weight.val())) + bias(0);
        let (weight, gate) =
            (x.graph.matrix(&self.state_weight.val()), |x: Node<'a>| x.map("Sigmoid"));
        if self.cell == Cell::Lstm {
            let [h, c] = state.blocks();
            let [i, f, g, o] = (from_input + h.matmul(weight)).blocks();
            let c = gate(f) * c + gate(i) * g.map("Tanh");
            let h = gate(o) * c.map("Tanh");
            return Some((h, Node::cat(&[h, c])));
        }
        let ([r, z, n], [hr, hz, hn]) =
            (from_input.blocks(), (state.matmul(weight) + bias(1)).blocks());
        let n = (n + gate(r + hr) * hn).map("Tanh");
        let h = n + gate(z + hz) * (state - n);
        Some((h, h))
    }
}

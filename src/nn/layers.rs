//! Dense layers, stacks of them, and the drawing of their first weights.

use burn::{
    module::{Module, Param},
    tensor::{Device, Tensor},
};
use halflight_envs::{
    Result,
    rng::{self, Rng},
};
use halflight_kernels::dense::Activation as Kernel;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{Sharding, filled, matrix, ops};
use crate::{
    agent::{MemoryBudget, Setup},
    device::is_cpu,
    onnx::Node,
};

/// The function between hidden layers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Activation {
    /// `max(x, 0)`.
    Relu,
    /// `x` above 0, and `exp(x) - 1` below.
    Elu,
    /// The hyperbolic tangent.
    Tanh,
}

impl From<Activation> for Kernel {
    fn from(activation: Activation) -> Self {
        match activation {
            Activation::Relu => Self::Relu,
            Activation::Elu => Self::Elu,
            Activation::Tanh => Self::Tanh,
        }
    }
}

/// Makes parameters from the run's seed. Burn's own generator is shared by the whole process, and
/// cannot be saved.
pub struct Init {
    pub(super) rng: Rng,
    pub(super) device: Device,
    pub(super) activation: Activation,
    /// While a network is only being measured: its weights, and the outputs of its layers.
    counts: Option<[f64; 2]>,
    /// The most weights in one matrix, and the most floats that one tensor has for a step.
    largest: f64,
    widest: f64,
    /// The multiply-adds for one step, beyond one for each weight.
    pub(super) shared_operations: f64,
    /// The fewest sequences that its memory cores take in a shard.
    pub(super) least_shard: usize,
    /// The sequences between which an update may be cut, and the threads that take its shards.
    sharing: [usize; 2],
}

impl Init {
    /// For networks on `device` whose hidden layers use `activation`. An agent gets one from
    /// [`Setup::network`].
    pub fn new(seed: u64, activation: Activation, device: &Device) -> Self {
        Self {
            rng: rng::stream(seed, "weights"),
            device: device.clone(),
            activation,
            counts: None,
            largest: 0.0,
            widest: 0.0,
            shared_operations: 0.0,
            least_shard: 1,
            sharing: [1, 1],
        }
    }

    /// What `build` makes, after a dry run has shown that there is room for it. An update takes
    /// `rows` steps, as the setting `key` says.
    pub(crate) fn build<T>(
        mut self,
        budget: &MemoryBudget,
        (key, rows): (&str, usize),
        build: impl Fn(&mut Self) -> T,
    ) -> Result<T> {
        let mut dry =
            Self { counts: Some([0.0; 2]), ..Self::new(0, self.activation, &self.device) };
        build(&mut dry);
        let [weights, outputs] = dry.counts.unwrap_or_default();
        let [sequences, threads] = self.sharing;
        let sizes = [weights as usize, dry.shared_operations as usize];
        let shards = Sharding::of(sizes, dry.least_shard, &self.device).count(rows, sequences);
        budget.network(weights, rows as f64 * outputs, [shards, threads], key)?;
        if !is_cpu(&self.device) {
            budget.layers(dry.largest, dry.widest)?;
            budget.pass(key, rows)?;
        }
        budget.add_operations(weights + dry.shared_operations);
        Ok(build(&mut self))
    }

    /// Counts `floats` that an update keeps for each row, beyond the outputs of dense layers.
    pub(super) fn keeps(&mut self, floats: usize) {
        if let Some([_, outputs]) = &mut self.counts {
            *outputs += floats as f64;
        }
    }

    /// Notes a tensor of `floats` for each row that is no layer's input or output.
    pub(super) fn spans(&mut self, floats: usize) {
        self.widest = self.widest.max(floats as f64);
    }

    /// A parameter with `width` columns.
    pub fn parameter(&self, values: Vec<f32>, width: usize) -> Param<Tensor<2>> {
        Param::from_tensor(matrix(values, width, &self.device))
    }

    /// A parameter drawn from `-bound` to `bound`.
    pub fn uniform(&mut self, [rows, width]: [usize; 2], bound: f32) -> Param<Tensor<2>> {
        self.largest = self.largest.max(rows as f64 * width as f64);
        self.spans(rows.max(width));
        if let Some([weights, outputs]) = &mut self.counts {
            *weights += rows as f64 * width as f64;
            *outputs += width as f64;
            return self.parameter(vec![0.0; width], width);
        }
        let values = (0..rows * width).map(|_| bound * self.rng.random_range(-1.0..1.0)).collect();
        self.parameter(values, width)
    }

    /// Xavier-uniform weights times `gain`, and zero biases.
    pub(super) fn dense(
        &mut self,
        [inputs, outputs]: [usize; 2],
        gain: f32,
        then: Kernel,
    ) -> Dense {
        Dense {
            weight: self
                .uniform([inputs, outputs], gain * (6.0 / (inputs + outputs) as f32).sqrt()),
            bias: self.parameter(vec![0.0; outputs], outputs),
            activation: then,
        }
    }

    /// Layers of the `hidden` widths, each with the activation. With none it is the identity.
    pub fn trunk(&mut self, inputs: usize, hidden: &[usize]) -> Mlp {
        let activation = self.activation.into();
        let widths = std::iter::once(&inputs).chain(hidden).zip(hidden);
        Mlp { layers: widths.map(|(&from, &to)| self.dense([from, to], 1.0, activation)).collect() }
    }

    /// A trunk and then a linear layer, whose first weights are scaled by `gain`.
    pub fn head(&mut self, inputs: usize, hidden: &[usize], outputs: usize, gain: f32) -> Mlp {
        let mut mlp = self.trunk(inputs, hidden);
        let last = hidden.last().copied().unwrap_or(inputs);
        mlp.layers.push(self.dense([last, outputs], gain, Kernel::Identity));
        mlp
    }

    /// A head whose weights and biases are uniform within ±1/√inputs, as PyTorch draws them.
    pub(crate) fn fan_in_head(&mut self, inputs: usize, hidden: &[usize], outputs: usize) -> Mlp {
        let (widths, between) = ([&[inputs], hidden, &[outputs]].concat(), self.activation.into());
        let layer = |at: usize| {
            let (from, to) = (widths[at], widths[at + 1]);
            let [weight, bias] =
                [from, 1].map(|rows| self.uniform([rows, to], (from as f32).sqrt().recip()));
            Dense {
                weight,
                bias,
                activation: if at < hidden.len() { between } else { Kernel::Identity },
            }
        };
        Mlp { layers: (0..=hidden.len()).map(layer).collect() }
    }
}

#[derive(Module, Debug)]
pub(crate) struct Dense {
    pub(super) weight: Param<Tensor<2>>,
    pub(super) bias: Param<Tensor<2>>,
    #[module(skip)]
    activation: Kernel,
}

impl Dense {
    /// `[rows, inputs]` to `[rows, outputs]`.
    pub(super) fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        ops::dense([x, self.weight.val(), self.bias.val()], &[self.activation])
    }

    pub(super) fn trace<'a>(&self, x: Node<'a>) -> Node<'a> {
        let [weight, bias] = [&self.weight, &self.bias].map(|of| x.graph.matrix(&of.val()));
        (x.matmul(weight) + bias).activate(self.activation)
    }
}

/// `x` through `layers`, with up to three of them in one op.
fn through(layers: &[Dense], x: Tensor<2>) -> Tensor<2> {
    fn fused<const N: usize>(layers: &[Dense], x: Tensor<2>) -> Tensor<2> {
        let parameters = layers.iter().flat_map(|layer| [layer.weight.val(), layer.bias.val()]);
        let mut inputs = std::iter::once(x).chain(parameters);
        let inputs = std::array::from_fn(|_| inputs.next().expect("two for each layer"));
        ops::dense::<N>(inputs, &layers.iter().map(|layer| layer.activation).collect::<Vec<_>>())
    }
    layers.chunks(3).fold(x, |x, layers| match layers.len() {
        1 => fused::<3>(layers, x),
        2 => fused::<5>(layers, x),
        _ => fused::<7>(layers, x),
    })
}

/// Dense layers, one after the other.
#[derive(Module, Debug)]
pub struct Mlp {
    pub(super) layers: Vec<Dense>,
}

impl Mlp {
    /// `[rows, inputs]` to `[rows, outputs]`.
    pub fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        through(&self.layers, x)
    }

    /// The same for row `i` of `left` joined to row `j` of `right`, for each pair `[i, j]`. The first
    /// layer multiplies each row once, however many pairs it is in.
    pub(crate) fn forward_pairs(
        &self,
        [left, right]: [Tensor<2>; 2],
        pairs: &[[usize; 2]],
    ) -> Tensor<2> {
        let (first, rest) = self.layers.split_first().expect("a head has a layer");
        let (weight, bias) = (first.weight.val(), first.bias.val());
        let (split, outputs) = (left.dims()[1], bias.dims()[1]);
        let no_bias = filled([1, outputs], 0.0, &bias.device());
        let right_weight = weight.clone().narrow(0, split, right.dims()[1]);
        let products = [[left, weight.narrow(0, 0, split), bias], [right, right_weight, no_bias]]
            .map(|inputs| ops::dense(inputs, &[Kernel::Identity]));
        let joined = ops::pair_sums(products, pairs, first.activation);
        through(rest, joined)
    }

    /// Multiplies the outputs of a head by `mixing` from now on.
    pub(super) fn mix_outputs(&mut self, mixing: Tensor<2>) {
        let last = self.layers.last_mut().expect("a head has a layer");
        for parameter in [&mut last.weight, &mut last.bias] {
            *parameter = parameter.clone().map(|of| of.matmul(mixing.clone()));
        }
    }

    /// The same in an ONNX graph.
    pub fn trace<'a>(&self, x: Node<'a>) -> Node<'a> {
        self.layers.iter().fold(x, |x, layer| layer.trace(x))
    }
}

impl Setup<'_> {
    /// What `build` makes, after a dry run has shown that there is memory to train it. `batch` is the
    /// key that sizes an update, and the most steps in one.
    pub fn network<T>(
        &self,
        activation: Activation,
        batch: (&str, usize),
        build: impl Fn(&mut Init) -> T,
    ) -> Result<T> {
        self.sharded_network(activation, batch, 1, build)
    }

    /// The same for an update whose steps are cut into shards between this many `sequences`.
    pub(crate) fn sharded_network<T>(
        &self,
        activation: Activation,
        batch: (&str, usize),
        sequences: usize,
        build: impl Fn(&mut Init) -> T,
    ) -> Result<T> {
        let init = Init::new(self.seed, activation, &self.device);
        Init { sharing: [sequences, self.threads], ..init }.build(self.budget, batch, build)
    }
}

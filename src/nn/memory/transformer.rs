//! A pre-norm transformer over a sliding window. Its state is each block's key-value cache.

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use halflight_envs::{Error, Result};
use halflight_kernels::{Sequences, dense::Activation::Identity};
use serde::{Deserialize, Serialize};

use crate::{
    agent::settings::in_range,
    nn::{
        Init, MemoryCore, Mlp,
        layers::Dense,
        ops::{self, Unrolled},
    },
    onnx::Node,
};

#[derive(Module, Debug)]
pub(crate) struct Transformer {
    input: Dense,
    blocks: Vec<Block>,
}

#[derive(Module, Debug)]
struct Block {
    query_key_value: Dense,
    /// `[heads, window]`. Positions are relative, so cached keys stay valid as the window slides.
    position_bias: Param<Tensor<2>>,
    merge: Dense,
    feed_forward: Mlp,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TransformerConfig {
    /// The steps in view, the current one included.
    window: usize,
    heads: usize,
}

impl Default for TransformerConfig {
    fn default() -> Self {
        Self { window: 16, heads: 4 }
    }
}

impl MemoryCore for Transformer {
    type Config = TransformerConfig;

    const LEAST_SHARD: usize = 1;

    fn validate(&TransformerConfig { window, heads }: &Self::Config, size: usize) -> Result<()> {
        in_range("agent.memory.window", window, 2..=1024)?;
        in_range("agent.memory.heads", heads, 1..=64)?;
        let uneven = || {
            Error::setting(
                "agent.memory.heads",
                format!("{heads} heads do not divide a size of {size}"),
            )
        };
        size.is_multiple_of(heads).then_some(()).ok_or_else(uneven)
    }

    fn new(config: &Self::Config, inputs: usize, size: usize, init: &mut Init) -> Self {
        Self::stack(config, [inputs, size], 1, init).remove(0)
    }

    /// Its layers are blocks on one residual stream.
    fn stack(
        &TransformerConfig { window, heads }: &Self::Config,
        [inputs, size]: [usize; 2],
        layers: usize,
        init: &mut Init,
    ) -> Vec<Self> {
        let input = init.dense([inputs, size], 1.0, Identity);
        // The keys and values in the window, as other devices than the CPU gather them.
        init.spans(2 * window * size);
        // The heads start with different reaches: the first prefers the last few steps.
        let bias = |at: usize| (at % window) as f32 * 0.5f32.powi(1 + 2 * (at / window) as i32);
        let block = |_| Block {
            query_key_value: init.dense([size, 3 * size], 1.0, Identity),
            position_bias: init.parameter((0..heads * window).map(bias).collect(), window),
            merge: init.dense([size, size], 0.5, Identity),
            feed_forward: init.head(size, &[2 * size], size, 0.5),
        };
        vec![Self { input, blocks: (0..layers).map(block).collect() }]
    }

    fn state_width(&self) -> usize {
        let (size, window) = (self.input.bias.dims()[1], self.blocks[0].position_bias.dims()[1]);
        self.blocks.len() * (2 * size * (window - 1) + 1)
    }

    fn unroll(&self, x: Tensor<2>, sequences: &Sequences, state: Tensor<2>) -> Unrolled {
        let (mut x, mut caches) = (self.input.forward(x), Vec::new());
        for (block, cache) in self.blocks.iter().zip(state.chunk(self.blocks.len(), 1)) {
            let projected = block.query_key_value.forward(ops::rms_norm(x.clone()));
            let (attended, cache) =
                ops::attention([projected, block.position_bias.val()], sequences, cache);
            x = x + block.merge.forward(attended);
            x = x.clone() + block.feed_forward.forward(ops::rms_norm(x));
            caches.push(cache);
        }
        (
            ops::rms_norm(x),
            if caches.len() == 1 { caches.remove(0) } else { Tensor::cat(caches, 1) },
        )
    }

    fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        let (mut x, mut caches) = (self.input.trace(x), Vec::new());
        let width = state.width / self.blocks.len();
        for (layer, block) in self.blocks.iter().enumerate() {
            let cache = state.columns(layer * width..(layer + 1) * width);
            let (attended, cache) = block.trace_attention(x.rms_norm(), cache);
            x = x + block.merge.trace(attended);
            x = x + block.feed_forward.trace(x.rms_norm());
            caches.push(cache);
        }
        Some((x.rms_norm(), Node::cat(&caches)))
    }
}

impl Block {
    fn trace_attention<'a>(&self, x: Node<'a>, cache: Node<'a>) -> (Node<'a>, Node<'a>) {
        let ([heads, window], size, graph) = (self.position_bias.dims(), x.width, x.graph);
        let (projected, span) = (self.query_key_value.trace(x), size / heads);
        let (seen, next_cache) = projected.columns(size..3 * size).windows(cache);
        let [keys, contents] =
            seen.reshape(&[2 * size]).blocks().map(|of| of.reshape(&[window, heads, span]));
        let queries = projected.columns(0..size).reshape(&[1, heads, span]);
        let ages = graph.row((0..window).rev().map(|age| age as f32));
        let hidden = ages.with("Greater", cache.columns(cache.width - 1..cache.width)).float();
        let scores = (keys * queries).sum(3) / (span as f32).sqrt()
            + graph.matrix(&self.position_bias.val().transpose()).reshape(&[window, heads, 1])
            - hidden.reshape(&[window, 1, 1]) * 1e9;
        ((contents * scores.softmax(1)).sum(1).reshape(&[size]), next_cache)
    }
}

//! GPT-2 with frozen weights, low-rank adapters and a key-value cache.

mod hub;
#[cfg(test)]
mod tests;
mod tokenizer;
mod weights;

use std::sync::Arc;

use burn::{
    module::{Module, Param},
    tensor::{Device, Tensor},
};
use halflight_envs::rng::Rng;
use halflight_kernels::{
    dense::Activation::Identity,
    language::{Causal, LayerNorm},
};
use rand::RngExt;

use super::{
    Init, matrix,
    ops::{
        self,
        language::{Projection, causal_attention, gelu, layer_norm},
    },
    values,
};

pub(crate) use self::{hub::model_folder, tokenizer::Tokenizer, weights::Shape};

pub(crate) struct Gpt2 {
    pub(crate) shape: Shape,
    /// Of the weights' file.
    pub(crate) checksum: u32,
    /// `[token, width]`, which is also the output layer, and `[position, width]`.
    embeddings: [Vec<f32>; 2],
    blocks: Vec<Block>,
    last_norm: Arc<LayerNorm>,
    device: Device,
}

struct Block {
    /// Before attention, and before the MLP.
    norms: [Arc<LayerNorm>; 2],
    /// In the order of [`Shape::projections`].
    projections: [Projection; 4],
}

/// `W + scale · down · up` in the place of each projection.
#[derive(Module, Debug)]
pub(crate) struct Adapters {
    down: Vec<Param<Tensor<2>>>,
    up: Vec<Param<Tensor<2>>>,
    #[module(skip)]
    scale: f32,
}

/// The keys and values of the tokens that a sequence has had, for each block.
#[derive(Default)]
pub(crate) struct Cache {
    tokens: Vec<u32>,
    blocks: Vec<Vec<f32>>,
}

/// The chance that an adapter's input is dropped, and the generator that decides.
pub(crate) type Dropout<'a> = Option<(f32, &'a mut Rng)>;

impl Adapters {
    /// They start by changing nothing.
    pub(crate) fn new(shape: &Shape, rank: usize, scale: f32, init: &mut Init) -> Self {
        let all = || (0..shape.layers).flat_map(|_| shape.projections());
        let down = all()
            .map(|[inputs, _]| init.uniform([inputs, rank], (inputs as f32).sqrt().recip()))
            .collect();
        Self {
            down,
            up: all().map(|[_, outputs]| init.uniform([rank, outputs], 0.0)).collect(),
            scale,
        }
    }

    fn change(&self, index: usize, mut x: Tensor<2>, dropout: &mut Dropout) -> Tensor<2> {
        let (down, up) = (self.down[index].val(), self.up[index].val());
        if let Some((chance, rng)) = dropout.as_mut().filter(|of| of.0 > 0.0) {
            let kept = (0..x.shape().num_elements())
                .map(|_| f32::from(rng.random::<f32>() >= *chance) / (1.0 - *chance));
            x = x.clone() * matrix(kept.collect(), x.dims()[1], &x.device());
        }
        let [first, second] =
            [&down, &up].map(|of| matrix(vec![0.0; of.dims()[1]], of.dims()[1], &of.device()));
        let up = if self.scale == 1.0 { up } else { up * self.scale };
        ops::dense([x, down, first, up, second], &[Identity; 2])
    }
}

impl Gpt2 {
    /// The output layer for some `tokens` alone.
    pub(crate) fn readout(&self, tokens: &[u32]) -> Projection {
        let width = self.shape.width;
        let mut weight = vec![0.0; width * tokens.len()];
        for (column, &token) in tokens.iter().enumerate() {
            let places = weight[column..].iter_mut().step_by(tokens.len());
            places
                .zip(&self.embeddings[0][token as usize * width..][..width])
                .for_each(|(place, &value)| *place = value);
        }
        Projection::new(weight, vec![0.0; tokens.len()], &self.device)
    }

    /// What the output layer reads after each token of `sequences`, which must fit the positions.
    pub(crate) fn unroll(
        &self,
        adapters: &Adapters,
        sequences: &[&[u32]],
        dropout: Dropout,
    ) -> Tensor<2> {
        self.run(adapters, sequences, &mut [], dropout)
    }

    /// The same after only the last token of each sequence. What a sequence shares with the start of
    /// its cache is not computed again, so the caches must come from the same adapters.
    pub(crate) fn last(
        &self,
        adapters: &Adapters,
        sequences: &[Vec<u32>],
        caches: &mut [Cache],
    ) -> Tensor<2> {
        let (mut news, mut ends) = (Vec::new(), Vec::new());
        for (tokens, cache) in sequences.iter().zip(&mut *caches) {
            let shared = tokens[..tokens.len() - 1]
                .iter()
                .zip(&cache.tokens)
                .take_while(|(own, kept)| own == kept)
                .count();
            cache.tokens.clone_from(tokens);
            cache.blocks.resize(self.blocks.len(), Vec::new());
            cache.blocks.iter_mut().for_each(|block| block.truncate(shared * 2 * self.shape.width));
            news.push(&tokens[shared..]);
            ends.push(ends.last().map_or(0, |end| end + 1) + tokens.len() - shared - 1);
        }
        super::select_rows(self.run(adapters, &news, caches, None), &ends)
    }

    /// `caches` is empty, or has one for each sequence to follow and extend.
    fn run(
        &self,
        adapters: &Adapters,
        sequences: &[&[u32]],
        caches: &mut [Cache],
        mut dropout: Dropout,
    ) -> Tensor<2> {
        let Shape { width, heads, .. } = self.shape;
        let (lengths, mut rows): (Vec<_>, _) =
            (sequences.iter().map(|tokens| tokens.len()).collect(), Vec::new());
        for (index, tokens) in sequences.iter().enumerate() {
            let first = caches.get(index).map_or(0, |cache| cache.tokens.len() - tokens.len());
            for (&token, position) in
                tokens.iter().zip(self.embeddings[1][first * width..].chunks(width))
            {
                rows.extend(
                    position
                        .iter()
                        .zip(&self.embeddings[0][token as usize * width..])
                        .map(|(a, b)| a + b),
                );
            }
        }
        let mut x = matrix(rows, width, &self.device);
        for (layer, Block { norms, projections }) in self.blocks.iter().enumerate() {
            let mut project = |part: usize, x: Tensor<2>| {
                projections[part].forward(x.clone())
                    + adapters.change(4 * layer + part, x, &mut dropout)
            };
            let projected = project(0, layer_norm(x.clone(), &norms[0]));
            let past: Vec<_> = (0..lengths.len())
                .map(|index| caches.get(index).map_or(&[][..], |cache| &cache.blocks[layer]))
                .collect();
            x = x + project(
                1,
                causal_attention(projected.clone(), Causal { size: width, heads }, &lengths, &past),
            );
            if !caches.is_empty() {
                let projected = values(&projected);
                let mut rows = projected.chunks(3 * width);
                for (cache, &length) in caches.iter_mut().zip(&lengths) {
                    rows.by_ref()
                        .take(length)
                        .for_each(|row| cache.blocks[layer].extend_from_slice(&row[width..]));
                }
            }
            let widened = gelu(project(2, layer_norm(x.clone(), &norms[1])));
            x = x + project(3, widened);
        }
        layer_norm(x, &self.last_norm)
    }
}

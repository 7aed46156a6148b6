//! The two losses that keep the future from being ignored (§3.2).

use burn::{module::Module, tensor::Tensor};

use super::{
    config::{AuxiliaryKind, FutureConfig},
    futures::Futures,
};
use crate::{
    losses,
    nn::{Gaussian, Init, Mlp},
};

#[derive(Module, Debug)]
pub(super) enum Auxiliary {
    /// `p(b | latent)`.
    Force(Mlp),
    Vpn(ValuePrediction),
}

#[derive(Module, Debug)]
pub(super) struct ValuePrediction {
    embedding: Mlp,
    value: Mlp,
    /// The reward, and whether the episode goes on.
    outcome: Mlp,
    transition: Mlp,
}

impl Auxiliary {
    pub(super) fn new(config: &FutureConfig, actions: usize, init: &mut Init) -> Option<Self> {
        let (size, hidden) = (config.size, &config.hidden);
        match config.auxiliary {
            AuxiliaryKind::None => None,
            AuxiliaryKind::Force => {
                Some(Self::Force(init.head(config.latent, hidden, 2 * size, 0.1)))
            }
            AuxiliaryKind::Vpn => Some(Self::Vpn(ValuePrediction {
                embedding: init.trunk(size, &[size]),
                value: init.head(size, hidden, 1, 1.0),
                outcome: init.head(size + actions, hidden, 2, 1.0),
                transition: init.trunk(size + actions, &[size]),
            })),
        }
    }

    pub(super) fn loss(
        &self,
        [summary, latent]: [Tensor<2>; 2],
        futures: &Futures,
        weights: &Tensor<2>,
    ) -> Tensor<1> {
        match self {
            // As a target the summary is a constant, or it would collapse to one.
            Self::Force(decoder) => losses::weighted_sum(
                Gaussian::new(decoder.forward(latent)).surprise(summary.without_autodiff()),
                weights.clone(),
            ),
            Self::Vpn(networks) => networks.loss(summary, futures, weights),
        }
    }
}

impl ValuePrediction {
    /// Eq. 10.
    fn loss(&self, summary: Tensor<2>, futures: &Futures, weights: &Tensor<2>) -> Tensor<1> {
        let (mut x, mut terms) = (self.embedding.forward(summary), Vec::new());
        for (offset, later) in futures.later.iter().enumerate() {
            let pair = Tensor::cat(vec![x.clone(), later.actions.clone()], 1);
            let predicted = Tensor::cat(
                vec![self.value.forward(x.clone()), self.outcome.forward(pair.clone())],
                1,
            );
            let weights = weights.clone() * later.known.clone();
            terms.push(losses::squared_error(predicted, later.targets.clone(), weights));
            if offset + 1 < futures.later.len() {
                x = self.transition.forward(pair);
            }
        }
        terms.into_iter().reduce(|sum, term| sum + term).expect("the depth is at least 1")
    }
}

//! An extra input for one head, with its prior and its posterior.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::{ActionChoice, rng::Rng};

use super::{auxiliary::Auxiliary, config::FutureConfig, futures::Futures};
use crate::{
    agent::Metrics,
    losses,
    nn::{Encoder, Gaussian, Init, Inputs, Mlp, Vision, normal_noise},
    onnx::Node,
};

/// The head that a latent serves.
#[derive(Clone, Copy, Debug)]
pub(super) enum Role {
    Actor,
    Critic,
}

#[derive(Module, Debug)]
pub(super) struct Latent {
    prior: Mlp,
    pub(super) hindsight: Hindsight,
    width: usize,
}

/// Everything that sees the future.
#[derive(Module, Debug)]
pub(super) struct Hindsight {
    backward: Encoder,
    output: Mlp,
    posterior: Mlp,
    auxiliary: Option<Auxiliary>,
    kl_weight: f64,
    auxiliary_weight: f64,
    #[module(skip)]
    role: Role,
}

impl Latent {
    /// `summary` is the width of what the head reads of the present.
    pub(super) fn new(
        config: &FutureConfig,
        role: Role,
        summary: usize,
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let (size, width) = (config.size, config.latent);
        let vision = Vision::new(&inputs.features, inputs.features.width(), init);
        let hindsight = Hindsight {
            backward: Encoder::of(vision, &config.embedding, &config.memory(), init),
            output: init.head(size, &config.hidden, size, 1.0),
            posterior: init.head(size + summary, &config.hidden, 2 * width, 0.1),
            auxiliary: Auxiliary::new(config, inputs.actions.width(), init),
            kl_weight: config.kl_weight,
            auxiliary_weight: config.auxiliary_weight.unwrap_or(0.0),
            role,
        };
        Self { prior: init.head(summary, &config.hidden, 2 * width, 0.1), hindsight, width }
    }

    /// The randomness of one draw for each row of `present`. A greedy policy reads the prior's mean,
    /// so that it is a function of what it has seen.
    pub(super) fn noise(
        &self,
        present: &Tensor<2>,
        choice: ActionChoice,
        rng: &mut Rng,
    ) -> Vec<f32> {
        match choice {
            ActionChoice::Sample => normal_noise(present.dims()[0] * self.width, rng),
            ActionChoice::Greedy => vec![0.0; present.dims()[0] * self.width],
        }
    }

    /// `present`, beside a draw from the prior.
    pub(super) fn with_prior(&self, present: Tensor<2>, noise: &[f32]) -> Tensor<2> {
        let latent = Gaussian::new(self.prior.forward(present.clone())).draw(noise);
        Tensor::cat(vec![present, latent], 1)
    }

    /// `present`, beside a draw from the posterior; and `α auxiliary + β KL`, summed with `weights`.
    pub(super) fn with_posterior(
        &self,
        present: Tensor<2>,
        noise: &[f32],
        (futures, weights): (&Futures, &Tensor<2>),
        metrics: &mut Metrics,
    ) -> (Tensor<2>, Tensor<1>) {
        let hindsight = &self.hindsight;
        let [kl_name, auxiliary_name] = match hindsight.role {
            Role::Actor => ["loss/actor_kl", "loss/actor_auxiliary"],
            Role::Critic => ["loss/critic_kl", "loss/critic_auxiliary"],
        };
        let summary = hindsight.summary(futures);
        let both = Tensor::cat(vec![summary.clone(), present.clone()], 1);
        let posterior = Gaussian::new(hindsight.posterior.forward(both));
        let latent = posterior.draw(noise);

        let prior = Gaussian::new(self.prior.forward(present.clone()));
        let kl = losses::weighted_sum(losses::gaussian_kl(&posterior, &prior), weights.clone());
        metrics.record_tensor(kl_name, &kl);
        let mut loss = kl * hindsight.kl_weight;
        if let Some(auxiliary) = &hindsight.auxiliary {
            let term = auxiliary.loss([summary, latent.clone()], futures, weights);
            metrics.record_tensor(auxiliary_name, &term);
            loss = loss + term * hindsight.auxiliary_weight;
        }
        (Tensor::cat(vec![present, latent], 1), loss)
    }

    /// `present`, beside the prior's mean.
    pub(super) fn trace<'a>(&self, present: Node<'a>) -> Node<'a> {
        Node::cat(&[present, self.prior.trace(present).columns(0..self.width)])
    }
}

impl Hindsight {
    /// `b`, for each learned step.
    pub(super) fn summary(&self, futures: &Futures) -> Tensor<2> {
        self.output.forward(futures.encode(&self.backward))
    }
}

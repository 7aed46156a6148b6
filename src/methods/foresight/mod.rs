//! The latent input of Venuto et al., "Policy Gradients Incorporating the Future".
//!
//! In an update a head reads a draw from a posterior that has seen the rest of the episode. In
//! acting and in targets it reads a draw from a prior that has not. A KL term prices the difference.

mod auxiliary;
mod config;
mod futures;
#[cfg(test)]
mod tests;

use burn::{module::Module, tensor::Tensor};
use halflight_envs::{ActionChoice, rng::Rng};

use self::auxiliary::Auxiliary;
use crate::{
    agent::Metrics,
    nn::{
        Encoder, Gaussian, Init, Inputs, Matrix, Mlp, Vision, normal_noise, scalar, weighted_sum,
    },
    onnx::Node,
};

pub(super) use self::{
    config::ForesightConfig,
    futures::{Futures, Reach, Stretch},
};

/// The head that a latent serves.
#[derive(Clone, Copy, Debug)]
pub(super) enum Role {
    Actor,
    Critic,
}

/// An extra input for one head. Without a config it is empty, and changes nothing.
#[derive(Module, Debug)]
pub(super) struct Latent {
    prior: Option<Mlp>,
    hindsight: Option<Hindsight>,
    width: usize,
}

/// Everything that sees the future.
#[derive(Module, Debug)]
struct Hindsight {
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
        config: Option<&ForesightConfig>,
        role: Role,
        summary: usize,
        inputs: &Inputs,
        init: &mut Init,
    ) -> Self {
        let Some(config) = config else { return Self { prior: None, hindsight: None, width: 0 } };
        let (size, width) = (config.size, config.latent);
        let hindsight = Hindsight {
            backward: Encoder::new(
                Vision::new(&inputs.features, inputs.features.width(), init),
                &config.embedding,
                &config.memory(),
                init,
            ),
            output: init.head(size, &config.hidden, size, 1.0),
            posterior: init.head(size + summary, &config.hidden, 2 * width, 0.1),
            auxiliary: Auxiliary::new(config, inputs.actions.width(), init),
            kl_weight: config.kl_weight,
            auxiliary_weight: config.auxiliary_weight.unwrap_or(0.0),
            role,
        };
        let prior = init.head(summary, &config.hidden, 2 * width, 0.1);
        Self { prior: Some(prior), hindsight: Some(hindsight), width }
    }

    /// The floats that it adds to a row.
    pub(super) fn width(&self) -> usize {
        self.width
    }

    /// The randomness of one draw for each row of `present`.
    pub(super) fn noise(&self, present: &Matrix, rng: &mut Rng) -> Vec<f32> {
        normal_noise(present.dims()[0] * self.width, rng)
    }

    /// A greedy policy reads the prior's mean, so that it is a function of what it has seen.
    pub(super) fn acting_noise(
        &self,
        present: &Matrix,
        choice: ActionChoice,
        rng: &mut Rng,
    ) -> Vec<f32> {
        match choice {
            ActionChoice::Sample => self.noise(present, rng),
            ActionChoice::Greedy => vec![0.0; present.dims()[0] * self.width],
        }
    }

    /// `present`, beside a draw from the prior.
    pub(super) fn with_prior(&self, present: Matrix, noise: &[f32]) -> Matrix {
        let Some(prior) = &self.prior else { return present };
        let latent = Gaussian::new(prior.forward(present.clone())).draw(noise);
        Tensor::cat(vec![present, latent], 1)
    }

    /// `present`, beside a draw from the posterior; and `α auxiliary + β KL`, summed with `weights`.
    pub(super) fn with_posterior(
        &self,
        present: Matrix,
        noise: &[f32],
        (futures, weights): (Option<&Futures>, &[f32]),
        metrics: &mut Metrics,
    ) -> (Matrix, Option<Tensor<1>>) {
        let (Some(prior), Some(hindsight), Some(futures)) = (&self.prior, &self.hindsight, futures)
        else {
            return (present, None);
        };
        let [kl_name, auxiliary_name] = match hindsight.role {
            Role::Actor => ["loss/actor_kl", "loss/actor_auxiliary"],
            Role::Critic => ["loss/critic_kl", "loss/critic_auxiliary"],
        };
        let summary = hindsight.summary(futures);
        let both = Tensor::cat(vec![summary.clone(), present.clone()], 1);
        let posterior = Gaussian::new(hindsight.posterior.forward(both));
        let latent = posterior.draw(noise);

        let prior = Gaussian::new(prior.forward(present.clone()));
        let kl = weighted_sum(posterior.divergence_from(&prior), weights);
        metrics.record(kl_name, scalar(&kl));
        let mut loss = kl * hindsight.kl_weight;
        if let Some(auxiliary) = &hindsight.auxiliary {
            let term = auxiliary.loss([summary, latent.clone()], futures, weights);
            metrics.record(auxiliary_name, scalar(&term));
            loss = loss + term * hindsight.auxiliary_weight;
        }
        (Tensor::cat(vec![present, latent], 1), Some(loss))
    }

    /// `present`, beside the prior's mean.
    pub(super) fn trace<'a>(&self, present: Node<'a>) -> Node<'a> {
        let mean = self.prior.as_ref().map(|prior| prior.trace(present).columns(0..self.width));
        mean.map_or(present, |mean| Node::cat(&[present, mean]))
    }
}

impl Hindsight {
    /// `b`, for each learned step.
    fn summary(&self, futures: &Futures) -> Matrix {
        self.output.forward(futures.encode(&self.backward))
    }
}

//! SDVT's evidence lower bound, in which the latent is drawn given a mixture of subtasks.

use burn::tensor::Tensor;
use halflight_envs::rng::Rng;

use super::{
    MixtureConfig, Network,
    encoder::{Composition, with_softplus},
    reconstruction::{Sample, Terms},
};
use crate::{
    agent::Metrics,
    losses,
    nn::{Gaussian, Mlp, matrix, select_rows},
};

pub(super) fn elbo(
    network: &Network,
    (prior, mixture): (&Mlp, MixtureConfig),
    sample: &Sample,
    rng: &mut Rng,
    metrics: &mut Metrics,
) -> Terms {
    let inferred =
        network.encoder.infer(select_rows(sample.summaries.all.clone(), &sample.rows), rng);
    let composition = inferred.composition.expect("a mixture infers one");
    let categorical = categorical(&composition);
    metrics.record_tensor(
        "belief/subtask_entropy",
        &((mixture.subtasks as f64).ln() - categorical.clone()),
    );

    let posterior = Gaussian::new(inferred.latent);
    let prior = Gaussian::new(with_softplus(prior.forward(composition.drawn.clone())));
    let mut terms = vec![
        ("categorical", mixture.categorical_weight, categorical),
        ("occupancy", mixture.occupancy_weight, occupancy(&composition)),
        ("kl", sample.belief.config.kl_weight, losses::gaussian_kl(&posterior, &prior).mean()),
    ];
    terms.extend(sample.reconstruction(network, posterior.sample(rng), rng));
    terms
}

/// `KL(ω ‖ uniform)`.
pub(super) fn categorical(Composition { log_weights, .. }: &Composition) -> Tensor<1> {
    let [rows, count] = log_weights.dims();
    (log_weights.clone().exp() * log_weights.clone()).sum() / rows as f32 + (count as f32).ln()
}

/// `ln K Σ e^(k - K) y_k`, Eq. 7 of SDVT.
pub(super) fn occupancy(Composition { drawn, .. }: &Composition) -> Tensor<1> {
    let [rows, count] = drawn.dims();
    let cost = |k: usize| (count as f32).ln() * (k as f32 - count as f32).exp() / rows as f32;
    (drawn.clone() * matrix((1..=count).map(cost).collect(), count, &drawn.device())).sum()
}

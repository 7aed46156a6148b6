//! VariBAD's evidence lower bound (Eq. 8).

use burn::tensor::Tensor;
use halflight_envs::rng::Rng;

use super::{
    Network,
    encoder::Summaries,
    reconstruction::{Sample, Terms},
};
use crate::{
    losses,
    nn::{Gaussian, matrix, select_rows},
};

pub(super) fn elbo(network: &Network, sample: &Sample, rng: &mut Rng) -> Terms {
    let (config, Summaries { all, rows }) = (&sample.belief.config, &sample.summaries);
    // A belief's prior is the one before it. A row of zeros, N(0, I), comes before the first.
    let standard = matrix(vec![0.0; 2 * config.latent], 2 * config.latent, &all.device());
    let every = Tensor::cat(vec![network.encoder.infer(all.clone(), rng).latent, standard], 0);
    let before = |&(trial, time): &(usize, usize)| {
        time.checked_sub(1).map_or(all.dims()[0], |time| rows[trial][time])
    };
    let before: Vec<_> = sample.beliefs.iter().map(before).collect();
    let [posterior, prior] =
        [&sample.rows, &before].map(|rows| Gaussian::new(select_rows(every.clone(), rows)));

    let mut terms = vec![("kl", config.kl_weight, losses::gaussian_kl(&posterior, &prior).mean())];
    terms.extend(sample.reconstruction(network, posterior.sample(rng), rng));
    terms
}

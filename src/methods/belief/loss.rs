//! The evidence lower bound: each belief must decode its whole trial, the future included.
//!
//! Every term is a mean over beliefs. Squared errors are also means over decoded steps and their
//! elements, and a map's cross-entropy is a sum over steps.

use burn::tensor::Tensor;
use halflight_envs::rng::Rng;
use rand::{RngExt, seq::index};

use super::{
    Belief, Network, Transition, Trial,
    encoder::{Composition, Summaries, with_softplus},
    map::Cells,
};
use crate::{
    agent::Metrics,
    nn::{Gaussian, Matrix, column, matrix, normal_noise, ops, scalar, select_rows},
};

/// The beliefs that one update uses, and the steps that each decodes.
struct Sample<'a> {
    /// Each belief's trial, and the number of its steps that it has seen.
    beliefs: Vec<(usize, usize)>,
    steps: Vec<Transition<'a>>,
    /// Places in `beliefs` and in `steps`.
    pairs: Vec<[usize; 2]>,
}

impl<'a> Sample<'a> {
    /// A count of 0 takes all. With no count of `decoded` steps, none are paired.
    fn draw(trials: &[&'a Trial], beliefs: usize, decoded: Option<usize>, rng: &mut Rng) -> Self {
        let mut sample = Self { beliefs: Vec::new(), steps: Vec::new(), pairs: Vec::new() };
        for (number, trial) in trials.iter().enumerate() {
            let (first, length) = (sample.beliefs.len(), trial.len());
            let times = match (1..=length).contains(&beliefs) {
                true => index::sample(rng, length + 1, beliefs).into_vec(),
                false => (0..=length).collect(),
            };
            sample.beliefs.extend(times.into_iter().map(|time| (number, time)));
            let Some(decoded) = decoded else { continue };
            let (all, mut places) = (!(1..length).contains(&decoded), vec![None; length]);
            for belief in first..sample.beliefs.len() {
                for turn in 0..if all { length } else { decoded } {
                    let time = if all { turn } else { rng.random_range(0..length) };
                    let place = *places[time].get_or_insert_with(|| {
                        sample.steps.push(trial.step(time));
                        sample.steps.len() - 1
                    });
                    sample.pairs.push([belief, place]);
                }
            }
        }
        sample
    }

    /// The step of each pair.
    fn decoded(&self) -> impl Iterator<Item = Transition<'a>> {
        self.pairs.iter().map(|pair| self.steps[pair[1]])
    }
}

/// The loss of `network`, a tracked copy of `belief`'s own, on `trials`.
pub(super) fn loss(
    network: &Network,
    belief: &Belief,
    trials: &[&Trial],
    rng: &mut Rng,
    metrics: &mut Metrics,
) -> Tensor<1> {
    let Belief { config, inputs, .. } = belief;
    let pairs_steps = network.reward.cells.is_none() || network.transition.is_some();
    let decoded = pairs_steps.then_some(config.decoded_steps);
    let sample = Sample::draw(trials, config.sampled_beliefs, decoded, rng);
    let Summaries { all, rows } = network.encoder.unroll(trials, config.backprop_steps, inputs);
    let now: Vec<_> = sample.beliefs.iter().map(|&(trial, time)| rows[trial][time]).collect();
    let summaries = || select_rows(all.clone(), &now);

    let mut terms = Vec::new();
    let (posterior, prior) = match network.prior.as_ref().zip(config.mixture.0) {
        Some((prior, mixture)) => {
            let posterior = network.encoder.infer(summaries(), rng);
            let composition = posterior.composition.expect("a mixture infers one");
            let categorical = categorical(&composition);
            let entropy = (mixture.subtasks as f64).ln() - scalar(&categorical);
            metrics.record("belief/subtask_entropy", entropy);
            terms.push(("categorical", mixture.categorical_weight, categorical));
            terms.push(("occupancy", mixture.occupancy_weight, occupancy(&composition)));
            (posterior.latent, with_softplus(prior.forward(composition.drawn)))
        }
        None => {
            // A belief's prior is the one before it. A row of zeros, N(0, I), comes before the first.
            let every = network.encoder.infer(all.clone(), rng).latent;
            let (width, standard) = (2 * config.latent, all.dims()[0]);
            let every =
                Tensor::cat(vec![every, matrix(vec![0.0; width], width, &inputs.device)], 0);
            let before = |&(trial, time): &(usize, usize)| {
                time.checked_sub(1).map_or(standard, |time| rows[trial][time])
            };
            let before: Vec<_> = sample.beliefs.iter().map(before).collect();
            (select_rows(every.clone(), &now), select_rows(every, &before))
        }
    };
    let [posterior, prior] = [posterior, prior].map(Gaussian::new);
    let latents = posterior.draw(&normal_noise(now.len() * config.latent, rng));
    terms.push(("kl", config.kl_weight, posterior.divergence_from(&prior).mean()));

    let (context, paired) =
        (network.reward.context(latents.clone()), (&sample.steps[..], &sample.pairs[..]));
    if let Some(dispersion) = &config.dispersion.0 {
        let wanted = select_rows(all.without_autodiff(), &now);
        terms.push(("dispersion", dispersion.weight, mean_square(context.clone(), wanted)));
    }
    let decoder = &network.reward.decoder;
    let reward = match &network.reward.cells {
        Some(cells) => map_loss(decoder.head.forward(context), cells, trials, &sample.beliefs),
        None => mean_square(
            decoder.decode(context, paired, inputs, Some(rng)),
            column(sample.decoded().map(|step| step.reward), &inputs.device),
        ),
    };
    terms.push(("reward", config.decoder.reward_weight, reward));
    if let Some(decoder) = &network.transition {
        let predicted = decoder.decode(latents, paired, inputs, Some(rng));
        let error = mean_square(predicted, inputs.targets(&sample.decoded().collect::<Vec<_>>()));
        terms.push(("transition", config.decoder.transition_weight, error));
    }

    let weighted = terms.into_iter().map(|(name, weight, term)| {
        metrics.record(&format!("belief/{name}"), scalar(&term));
        term * weight
    });
    weighted.reduce(|sum, term| sum + term).expect("there is always a reward term")
}

fn mean_square(prediction: Matrix, target: Matrix) -> Tensor<1> {
    let [rows, width] = prediction.dims();
    ops::squared_error(prediction, target, &vec![1.0 / (rows * width) as f32; rows])
}

/// A cell's logit is the same at every visit, so counting visits decodes all steps at the cost of one.
fn map_loss(
    logits: Matrix,
    cells: &Cells,
    trials: &[&Trial],
    beliefs: &[(usize, usize)],
) -> Tensor<1> {
    let tallies: Vec<_> = trials.iter().map(|trial| cells.tally(trial)).collect();
    let [hits, visits] = [0, 1].map(|part| {
        beliefs.iter().map(|&(trial, _)| &tallies[trial][part][..]).collect::<Vec<_>>().concat()
    });
    ops::logistic_loss(logits, hits, visits).sum() / beliefs.len() as f32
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

//! A learned belief about the hidden task, after Zintgraf et al., "VariBAD: A Very Good Method for
//! Bayes-Adaptive Deep RL via Meta-Learning", with the mixture of Lee, Cho and Sung,
//! "Parameterizing Non-Parametric Meta-Reinforcement Learning Tasks via Subtask Decomposition".
//!
//! Only its decoders train it. A policy reads it as plain numbers, so no RL gradient can reach it.

mod config;
mod decoder;
mod encoder;
mod inputs;
mod map;
mod reconstruction;
mod sdvt;
#[cfg(test)]
mod tests;
mod trial;
mod varibad;

use burn::{module::Module, tensor::Tensor};
use halflight_envs::{
    Observations, Result,
    rng::{self, Rng},
};

use self::{
    config::{DecoderKind, Part},
    decoder::{Decoder, RewardDecoder},
    encoder::{BeliefEncoder, Posterior},
    inputs::StepInputs,
    map::Cells,
    reconstruction::Sample,
};
use crate::{
    agent::{Archive, Metrics, Setup},
    nn::{
        Activation, Adam, Gaussian, Gradients, Init, Mlp, matrix, select_rows, state_values, values,
    },
};

pub(crate) use self::{
    config::{BeliefConfig, DispersionConfig, MixtureConfig},
    trial::{Transition, Trial, TrialBuffer},
};

/// The shares of a trial after which the belief map is drawn.
const PANELS: [f64; 5] = [0.0, 0.1, 0.25, 0.5, 1.0];

#[derive(Module, Debug)]
struct Network {
    encoder: BeliefEncoder,
    /// A mixture's `p(z | y)`.
    prior: Option<Mlp>,
    reward: RewardDecoder,
    transition: Option<Decoder>,
}

pub(crate) struct Belief {
    pub(crate) config: BeliefConfig,
    inputs: StepInputs,
    network: Network,
    /// For the parts of the network, in order. Each clips its own gradient.
    adams: [Adam; 4],
    probes: Option<Cells>,
}

impl Belief {
    pub(crate) fn new(config: BeliefConfig, setup: &Setup) -> Result<Self> {
        let inputs = StepInputs::new(setup.spec, &config, &setup.device)?;
        let probes = Cells::new(setup.spec);
        let cells = probes.clone().filter(|_| config.decoder.kind == DecoderKind::Map);
        let init = Init::new(rng::split(setup.seed, "belief"), Activation::Relu, &setup.device);
        let rows = config.batch_size * setup.spec.time_limit.unwrap_or(1) as usize;
        let network = init.build(setup.budget, ("agent.belief.batch_size", rows), |init| {
            let encoder = BeliefEncoder::new(&config, &inputs, init);
            Network {
                prior: config
                    .mixture
                    .0
                    .map(|of| init.head(of.subtasks, &[], 2 * config.latent, 1.0)),
                reward: RewardDecoder::new(
                    &config,
                    cells.clone(),
                    encoder.memory.width(),
                    &inputs,
                    init,
                ),
                transition: Decoder::of_transitions(&config, &inputs, init),
                encoder,
            }
        })?;
        if network.reward.cells.is_none() || network.transition.is_some() {
            let length = rows / config.batch_size;
            let [beliefs, steps] = [config.sampled_beliefs, config.decoded_steps]
                .map(|count| if count == 0 { length + 1 } else { count.min(length + 1) });
            let pairs = config.batch_size.saturating_mul(beliefs).saturating_mul(steps);
            setup.heads_fit(("agent.belief.decoded_steps", pairs), 1, &config.decoder.hidden)?;
        }
        let norm = config.max_gradient_norm;
        let adams = [
            Adam::new("belief encoder", &network.encoder, norm),
            Adam::new("belief prior", &network.prior, norm),
            Adam::new("reward decoder", &network.reward, norm),
            Adam::new("transition decoder", &network.transition, norm),
        ];
        Ok(Self { config, inputs, network, adams, probes })
    }

    /// The floats that the encoder remembers about one trial.
    pub(crate) fn state_width(&self) -> usize {
        self.network.encoder.memory.state_width()
    }

    /// The floats in one belief: the latent's mean and log-variance, then the weight of each subtask.
    pub(crate) fn width(&self) -> usize {
        2 * self.config.latent + self.config.subtasks()
    }

    /// Folds the step that led to `seen` into each slot's `state`, and returns the memory's outputs.
    pub(crate) fn step(&self, seen: &Observations, state: &mut Vec<f32>) -> Tensor<2> {
        let step = |slot| Transition {
            // The encoder reads only the arrival.
            observation: &[],
            action: seen.previous_action(slot),
            reward: seen.previous_rewards[slot],
            arrival: seen.arrival(slot),
        };
        let (steps, encoder): (Vec<_>, _) =
            ((0..seen.slots()).map(step).collect(), &self.network.encoder);
        let before = encoder.memory.state(std::mem::take(state), &self.inputs.device);
        let (outputs, after) = encoder.remember(&steps, vec![1; steps.len()], before, &self.inputs);
        *state = state_values(&after);
        if !seen.first.contains(&true) {
            return outputs;
        }
        // No step has led to a trial's start.
        let (mut outputs, width, state_width) =
            (values(&outputs), encoder.memory.width(), self.state_width());
        for slot in (0..steps.len()).filter(|&slot| seen.first[slot]) {
            outputs[slot * width..][..width].fill(0.0);
            state[slot * state_width..][..state_width].fill(0.0);
        }
        matrix(outputs, width, &self.inputs.device)
    }

    /// The memory's outputs after each of `times` steps of `trial`.
    pub(crate) fn recall(
        &self,
        trial: &Trial,
        times: impl IntoIterator<Item = usize>,
    ) -> Tensor<2> {
        let summaries = self.network.encoder.unroll(&[trial], 0, &self.inputs);
        let rows: Vec<_> = times.into_iter().map(|time| summaries.rows[0][time]).collect();
        select_rows(summaries.all, &rows)
    }

    /// The belief at each of the memory's `outputs`: `[rows, width]`.
    pub(crate) fn infer(&self, outputs: Tensor<2>, rng: &mut Rng) -> Vec<f32> {
        let Posterior { latent, composition } = self.network.encoder.infer(outputs, rng);
        let Some(composition) = composition else { return values(&latent) };
        let (latents, weights) = (values(&latent), values(&composition.log_weights.exp()));
        let rows =
            latents.chunks(2 * self.config.latent).zip(weights.chunks(self.config.subtasks()));
        rows.flat_map(|(latent, weights)| [latent, weights]).flatten().copied().collect()
    }

    /// Zeroes the parts of one belief that the policy is not to see.
    pub(crate) fn hide(&self, belief: &mut [f32]) {
        let (latent, subtasks) = belief.split_at_mut(2 * self.config.latent);
        for (part, values) in [(Part::Latent, latent), (Part::Subtasks, subtasks)] {
            if self.config.hide.contains(&part) {
                values.fill(0.0);
            }
        }
    }

    /// A latent at each of the memory's `outputs`, given a row of `compositions` in place of the
    /// inferred one if there are any.
    pub(crate) fn latents(
        &self,
        outputs: Tensor<2>,
        compositions: Option<Vec<f32>>,
        rng: &mut Rng,
    ) -> Vec<f32> {
        let encoder = &self.network.encoder;
        let beliefs = match compositions {
            Some(of) => {
                encoder.given(outputs, matrix(of, self.config.subtasks(), &self.inputs.device))
            }
            None => encoder.infer(outputs, rng).latent,
        };
        values(&Gaussian::new(beliefs).sample(rng))
    }

    /// The reward of each of `steps` under its row of `latents`, with dropout as in training.
    pub(crate) fn imagine(
        &self,
        latents: Vec<f32>,
        steps: &[Transition],
        rng: &mut Rng,
    ) -> Vec<f32> {
        let latents = matrix(latents, self.config.latent, &self.inputs.device);
        let pairs: Vec<_> = (0..steps.len()).map(|row| [row, row]).collect();
        self.network.reward.expect(latents, (steps, &pairs), &self.inputs, Some(rng))
    }

    /// The reward that the decoder expects at each probe after each of `times` steps of `trial`, at
    /// the latent's mean.
    fn map(&self, probes: &Cells, trial: &Trial, times: &[usize]) -> Vec<f32> {
        let outputs = self.recall(trial, times.iter().copied());
        let beliefs = self.network.encoder.infer(outputs, &mut rng::seeded(0)).latent;
        let action = &vec![0.0; trial.step(0).action.len()];
        let steps: Vec<_> = (probes.observations.iter())
            .map(|at| Transition { observation: at, action, reward: 0.0, arrival: at })
            .collect();
        let pairs: Vec<_> = (0..times.len())
            .flat_map(|row| (0..steps.len()).map(move |step| [row, step]))
            .collect();
        let means = beliefs.narrow(1, 0, self.config.latent);
        self.network.reward.expect(means, (&steps, &pairs), &self.inputs, None)
    }

    /// Shows the belief map along `trial`, if the task has probes.
    pub(crate) fn show(&self, trial: &Trial, metrics: &mut Metrics) {
        let Some(probes) = &self.probes else { return };
        let times = PANELS.map(|share| (share * trial.len() as f64).ceil() as usize);
        metrics.show("belief/map", probes.draw(&self.map(probes, trial, &times), trial, &times));
    }

    /// Adds a trial to the statistics that standardise the inputs.
    pub(crate) fn observe(&mut self, trial: &Trial) {
        self.inputs.observe(trial);
    }

    /// One gradient step, when the share `progress` of all of them is done.
    pub(crate) fn update(
        &mut self,
        trials: &[&Trial],
        progress: f64,
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Result<()> {
        let loss = |network: &Network| {
            let sample = Sample::draw(network, self, trials, rng);
            let terms = match network.prior.as_ref().zip(self.config.mixture.0) {
                Some(mixture) => sdvt::elbo(network, mixture, &sample, rng, metrics),
                None => varibad::elbo(network, &sample, rng),
            };
            let variance = sample.reward_variance(network.reward.unit);
            let error =
                terms.iter().find(|term| term.0 == "reward" && network.reward.cells.is_none());
            if let Some(((_, _, error), variance)) = error.zip(variance) {
                // The error alone also grows when a better policy finds larger rewards.
                metrics
                    .record_tensor("belief/reward_explained", &(error.clone() / -variance + 1.0));
            }
            let weighted = terms.into_iter().map(|(name, weight, term)| {
                metrics.record_tensor(&format!("belief/{name}"), &term);
                term * weight
            });
            (weighted.reduce(Tensor::add).expect("there is always a reward term"), ())
        };
        let (gradients, ()) = Gradients::of(&self.network, loss);
        let (rate, network) = (self.config.learning_rate.at(progress), &mut self.network);
        let [encoder, prior, reward, transition] = &mut self.adams;
        encoder.step(&mut network.encoder, &gradients, rate)?;
        prior.step(&mut network.prior, &gradients, rate)?;
        reward.step(&mut network.reward, &gradients, rate)?;
        transition.step(&mut network.transition, &gradients, rate).map(drop)
    }

    pub(crate) fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        archive.scope("belief", |archive| {
            self.inputs.keep(archive)?;
            archive.module("network", &mut self.network)
        })
    }

    pub(crate) fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.adams.iter_mut().try_for_each(|adam| adam.keep(archive))
    }
}

//! How much of the exact belief a linear read-out can recover from a policy's memory.
//!
//! A [`Probe`] watches episodes, keeps a bounded sample of their steps, and fits ridge regressions
//! to the belief: one from the memory, and one from the current observation as a control. Both are
//! scored on episodes that neither was fitted on.

mod ridge;
mod sketch;

use std::sync::Arc;

use halflight_envs::{
    Error, Result, Space,
    model::Pomdp,
    rng::{self, Rng},
};
use rand::RngExt;
use serde::Serialize;

use crate::planning::BeliefFilter;
use ridge::Moments;
use sketch::{Coder, sketch};

/// The most inputs of a read-out. More are hashed down to this.
const MAX_INPUTS: usize = 512;
/// The same for the states of a belief.
const MAX_TARGETS: usize = 128;
/// The most steps kept of each [`Part`].
const MAX_STEPS: usize = 8192;

/// What an episode is used for.
#[derive(Clone, Copy)]
enum Part {
    Fit,
    ChoosePenalty,
    Score,
}

/// The use of episode `n` is entry `n % 4`.
const PARTS: [Part; 4] = [Part::Fit, Part::Score, Part::ChoosePenalty, Part::Fit];

/// The result of a [`Probe`]. R² is 1 for a perfect read-out and 0 for the mean belief. It is `None`
/// if the belief never changes in the held-out episodes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ProbeScore {
    /// R² of the read-out from the policy's memory.
    pub memory_r2: Option<f64>,
    /// R² of the read-out from the current observation alone.
    pub observation_r2: Option<f64>,
    /// The steps that the read-outs were fitted on.
    pub fitted_steps: usize,
    /// The steps of other episodes that they were scored on.
    pub held_out_steps: usize,
}

/// One step, as a [`Probe`] is shown it.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct ProbeStep<'a> {
    /// The episode's number.
    pub episode: u64,
    /// The action that led here; `None` at an episode's start.
    pub action: Option<usize>,
    /// The model's observation, under any wrappers.
    pub symbol: usize,
    /// What the policy saw.
    pub observation: &'a [f32],
    /// The policy's memory once it had seen that.
    pub memory: &'a [f32],
}

struct Sample {
    /// The coded memory and observation.
    inputs: [Vec<f32>; 2],
    target: Vec<f32>,
}

/// A uniform sample of the steps offered to it.
#[derive(Default)]
struct Reservoir {
    offered: u64,
    samples: Vec<Sample>,
}

/// Gathers pairs of a memory and the exact belief.
#[doc(hidden)]
pub struct Probe {
    model: Arc<Pomdp>,
    filters: Vec<BeliefFilter>,
    samples: Samples,
}

/// The same for values that the task gives, such as its privileged state.
#[doc(hidden)]
pub struct ValueProbe {
    coder: Coder,
    samples: Samples,
}

struct Samples {
    /// Of the memory and of the observation.
    coders: [Coder; 2],
    /// One for each [`Part`].
    reservoirs: [Reservoir; 3],
    rng: Rng,
}

impl Probe {
    /// The fewest episodes that give every part of the fit one.
    pub const LEAST_EPISODES: u64 = PARTS.len() as u64;

    /// A probe of `slots` copies of a task, for a policy with these spaces.
    pub fn new(model: &Arc<Pomdp>, slots: usize, memory: &Space, observations: &Space) -> Self {
        Self {
            model: Arc::clone(model),
            filters: (0..slots).map(|_| BeliefFilter::new(Arc::clone(model))).collect(),
            samples: Samples::new(memory, observations),
        }
    }

    /// Takes in the next step of one slot.
    pub fn watch(&mut self, slot: usize, step: ProbeStep) -> Result<()> {
        let filter = &mut self.filters[slot];
        match step.action {
            Some(action) => _ = filter.update(action, step.symbol)?,
            None => filter.reset(step.symbol)?,
        }
        self.samples.offer(step.episode, [step.memory, step.observation], || {
            // The episode goes on, so its state is not terminal.
            let alive = filter.belief().iter().filter(|&(state, _)| !self.model.is_terminal(state));
            let total: f64 = alive.clone().map(|(_, mass)| mass).sum();
            let belief = alive.map(|(state, mass)| (state, (mass / total) as f32));
            sketch(belief, self.model.states(), MAX_TARGETS)
        });
        Ok(())
    }

    /// Fits and scores the read-outs.
    pub fn score(&self) -> Result<ProbeScore> {
        self.samples.score()
    }
}

impl ValueProbe {
    /// A probe of `values`, for a policy with the other two spaces.
    pub fn new(values: &Space, memory: &Space, observations: &Space) -> Self {
        Self { coder: Coder::new(values), samples: Samples::new(memory, observations) }
    }

    /// Takes in a step of `episode`: the memory, the observation that it has seen, and the values.
    pub fn watch(&mut self, episode: u64, inputs: [&[f32]; 2], values: &[f32]) {
        self.samples.offer(episode, inputs, || self.coder.code(values));
    }

    /// Fits and scores the read-outs.
    pub fn score(&self) -> Result<ProbeScore> {
        self.samples.score()
    }
}

impl Samples {
    fn new(memory: &Space, observations: &Space) -> Self {
        let coders = [memory, observations].map(Coder::new);
        Self { coders, reservoirs: Default::default(), rng: rng::stream(0, "probe") }
    }

    /// May keep the memory and observation in `inputs`, with their `target`.
    fn offer(&mut self, episode: u64, inputs: [&[f32]; 2], target: impl FnOnce() -> Vec<f32>) {
        let part = PARTS[episode as usize % PARTS.len()];
        let Reservoir { offered, samples } = &mut self.reservoirs[part as usize];
        *offered += 1;
        let place = self.rng.random_range(0..*offered) as usize;
        if place >= MAX_STEPS {
            return;
        }
        let inputs = [0, 1].map(|input| self.coders[input].code(inputs[input]));
        samples.push(Sample { inputs, target: target() });
        if samples.len() > MAX_STEPS {
            samples.swap_remove(place);
        }
    }

    fn score(&self) -> Result<ProbeScore> {
        let parts = self.reservoirs.each_ref().map(|reservoir| &reservoir.samples);
        if parts.iter().any(|samples| samples.is_empty()) {
            let least = Probe::LEAST_EPISODES;
            return Err(Error::input(format!("a probe needs at least {least} episodes")));
        }
        let [memory_r2, observation_r2] = [0, 1].map(|input| {
            let [fit, choose, score] = parts.map(|samples| {
                Moments::of(samples.iter().map(|of| (&of.inputs[input][..], &of.target[..])))
            });
            score.r_squared(&ridge::fit(fit, &choose))
        });
        let [fit, choose, held_out_steps] = parts.map(Vec::len);
        Ok(ProbeScore { memory_r2, observation_r2, fitted_steps: fit + choose, held_out_steps })
    }
}

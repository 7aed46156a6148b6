//! Sequential importance sampling, with and without resampling (Algorithms 4.1 and 4.2).

use halflight_envs::{Error, Result, rng::Rng};
use rand::RngExt;

use crate::dense::{at_points, dot, require, resample, softmax};

const MAX_PARTICLES: usize = 10_000_000;

/// All that a particle filter needs of a model.
pub trait StateSpaceModel {
    /// The hidden state.
    type State: Clone;
    /// What is seen at one step.
    type Observation: ?Sized;

    /// Draws the first state.
    fn start(&self, rng: &mut Rng) -> Self::State;

    /// Draws the state that follows `state`.
    fn transition(&self, state: &Self::State, rng: &mut Rng) -> Self::State;

    /// The log density of `observation` in `state`; `-inf` if it is impossible there.
    fn log_density(&self, state: &Self::State, observation: &Self::Observation) -> f64;
}

/// How a [`ParticleFilter`] renews its particles before each transition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resampling {
    /// Not at all: SIS. The weights soon collapse onto one particle.
    Never,
    /// By independent draws: SIS-R, the bootstrap filter, as in the notes.
    Multinomial,
    /// By evenly spaced draws, which add less noise. Not in the notes.
    Systematic,
}

/// Tracks the law of the state as weighted samples.
#[derive(Clone, Debug)]
pub struct ParticleFilter<M: StateSpaceModel> {
    model: M,
    resampling: Resampling,
    particles: Vec<M::State>,
    weights: Vec<f64>,
    /// Kept beside the weights, since in SIS a weight can underflow and later recover.
    log_weights: Vec<f64>,
    steps: usize,
    log_likelihood: f64,
}

impl<M: StateSpaceModel> ParticleFilter<M> {
    /// `count` draws of the first state.
    pub fn new(model: M, count: usize, resampling: Resampling, rng: &mut Rng) -> Result<Self> {
        let allowed = format_args!("from 1 to {MAX_PARTICLES}");
        require((1..=MAX_PARTICLES).contains(&count), "particles", allowed)?;
        Ok(Self {
            particles: (0..count).map(|_| model.start(rng)).collect(),
            weights: vec![1.0 / count as f64; count],
            log_weights: vec![-(count as f64).ln(); count],
            model,
            resampling,
            steps: 0,
            log_likelihood: 0.0,
        })
    }

    /// Takes in one observation, and returns an estimate of its log density given the past. After
    /// an error the filter is unchanged.
    pub fn update(&mut self, observation: &M::Observation, rng: &mut Rng) -> Result<f64> {
        let (count, mut log_weights) = (self.particles.len(), self.log_weights.clone());
        let particles: Vec<M::State> = if self.steps == 0 {
            self.particles.clone()
        } else if self.resampling == Resampling::Never {
            self.particles.iter().map(|state| self.model.transition(state, rng)).collect()
        } else {
            log_weights.fill(-(count as f64).ln());
            let parents = self.parents(rng).into_iter();
            parents.map(|parent| self.model.transition(&self.particles[parent], rng)).collect()
        };
        let fault = |cause: &str| Err(Error::input(format!("step {}: {cause}", self.steps)));
        for (log_weight, state) in log_weights.iter_mut().zip(&particles) {
            *log_weight += self.model.log_density(state, observation);
            if log_weight.is_nan() || *log_weight == f64::INFINITY {
                return fault("the model's log density is NaN or infinite");
            }
        }
        let mut weights = log_weights.clone();
        let log_density = softmax(&mut weights);
        if log_density == f64::NEG_INFINITY {
            return fault("the observation is impossible for every particle");
        }
        log_weights.iter_mut().for_each(|log_weight| *log_weight -= log_density);
        (self.particles, self.weights, self.log_weights) = (particles, weights, log_weights);
        self.steps += 1;
        self.log_likelihood += log_density;
        Ok(log_density)
    }

    /// One draw by weight for each particle, in linear time, from rising points in `(0, 1]`.
    fn parents(&self, rng: &mut Rng) -> Vec<usize> {
        let count = self.particles.len();
        if self.resampling == Resampling::Systematic {
            return resample(&self.weights, count, rng).collect();
        }
        // Partial sums of exponentials, over their total, are sorted uniform draws.
        let mut total = 0.0;
        let mut next_sum = |_| {
            total += rng.sample::<f64, _>(rand_distr::Exp1);
            total
        };
        let sums: Vec<f64> = (0..=count).map(&mut next_sum).collect();
        at_points(&self.weights, sums[..count].iter().map(|sum| sum / total)).collect()
    }

    /// Each particle with its weight. The weights sum to 1.
    pub fn particles(&self) -> impl Iterator<Item = (&M::State, f64)> {
        self.particles.iter().zip(self.weights.iter().copied())
    }

    /// The estimated mean of `f(state)` at the last step.
    pub fn expectation(&self, f: impl Fn(&M::State) -> f64) -> f64 {
        self.particles().filter(|(_, w)| *w > 0.0).map(|(state, weight)| weight * f(state)).sum()
    }

    /// How many equally weighted particles would be as good.
    pub fn effective_size(&self) -> f64 {
        1.0 / dot(&self.weights, &self.weights)
    }

    /// An estimate of the log-likelihood of all steps so far.
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }
}

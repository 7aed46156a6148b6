//! Sampled states of a factored model: a particle belief, and steps for a tree search.

use halflight_envs::{
    factored::{Factored, Workspace},
    rng::{self, Rng},
};
use rand::RngExt;

use crate::{
    dense::{resample, softmax},
    uct::{Simulator, Stride},
};

/// The chance given to an observed bit that a particle rules out, so that the nearest ones survive.
const LEAST_CHANCE: f64 = 1e-9;

pub(super) struct Sampler<'a> {
    pub model: &'a Factored,
    space: Workspace,
}

impl<'a> Sampler<'a> {
    pub fn new(model: &'a Factored) -> Self {
        Self { model, space: model.workspace() }
    }

    pub fn start(&self, count: usize, rng: &mut Rng) -> Vec<Vec<bool>> {
        let mut particles = vec![vec![false; self.model.start().len()]; count];
        particles.iter_mut().for_each(|state| self.model.sample_start(state, rng));
        particles
    }

    pub fn update(
        &mut self,
        mut particles: Vec<Vec<bool>>,
        action: usize,
        observation: &[f32],
        rng: &mut Rng,
    ) -> Vec<Vec<bool>> {
        let log_likelihood = |state: &mut Vec<bool>| {
            self.model.sample_step(state, action, &mut self.space, rng);
            let chances = self.model.sights(&mut self.space).zip(observation);
            chances
                .map(|(chance, &bit)| {
                    (if bit > 0.0 { chance } else { 1.0 - chance }).max(LEAST_CHANCE).ln()
                })
                .sum()
        };
        let mut weights: Vec<f64> = particles.iter_mut().map(log_likelihood).collect();
        softmax(&mut weights);
        resample(&weights, weights.len(), rng).map(|parent| particles[parent].clone()).collect()
    }

    /// A step whose observation nobody needs.
    pub fn blind_step(&mut self, state: &mut [bool], action: usize, rng: &mut Rng) -> f64 {
        self.model.sample_step(state, action, &mut self.space, rng)
    }
}

impl Simulator for Sampler<'_> {
    type State = Vec<bool>;

    fn discount(&self) -> f64 {
        self.model.discount()
    }

    fn actions(&mut self, _: &Vec<bool>) -> usize {
        self.model.actions().len()
    }

    fn step(&mut self, state: &mut Vec<bool>, action: usize, rng: &mut Rng) -> Stride {
        let reward = self.blind_step(state, action, rng);
        let observation = self
            .model
            .sights(&mut self.space)
            .fold(0, |hash, chance| rng::nth(hash, (rng.random::<f64>() < chance).into()));
        Stride { reward, observation, ended: false }
    }

    fn leaf_value(&mut self, mut state: Vec<bool>, steps_left: usize, rng: &mut Rng) -> f64 {
        let (discount, actions) = (self.discount(), self.model.actions().len());
        let reward = |time| {
            discount.powi(time) * self.blind_step(&mut state, rng.random_range(0..actions), rng)
        };
        (0..steps_left as i32).map(reward).sum()
    }
}

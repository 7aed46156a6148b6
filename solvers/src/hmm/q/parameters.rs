//! θ: the model as one vector, which gradient steps move.

use std::ops::Range;

use halflight_envs::{Error, Result, rng::Rng};
use serde::{Deserialize, Serialize};

use crate::{
    dense::{Matrix, max, normal, softmax},
    hmm::{Emission, Hmm},
};

/// The sizes of a model, and where its parts lie in θ: the logits of the first state, of the
/// transitions and of the observations, then the mean rewards, then sigma.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Layout {
    pub states: usize,
    pub observations: usize,
    pub actions: usize,
    /// The number of transition matrices: 1, or one for each action.
    pub matrices: usize,
}

impl Layout {
    pub fn start(self) -> Range<usize> {
        0..self.states
    }

    pub fn transition(self, action: usize, from: usize) -> Range<usize> {
        let first = self.states * (1 + action % self.matrices * self.states + from);
        first..first + self.states
    }

    pub fn observation(self, state: usize) -> Range<usize> {
        let first = self.states * (1 + self.matrices * self.states) + state * self.observations;
        first..first + self.observations
    }

    pub fn rewards(self, action: usize) -> Range<usize> {
        let first = self.observation(self.states).start + action * self.states;
        first..first + self.states
    }

    pub fn sigma(self) -> usize {
        self.rewards(self.actions).start
    }

    pub fn len(self) -> usize {
        self.sigma() + 1
    }

    /// Every row of logits.
    fn rows(self) -> impl Iterator<Item = Range<usize>> {
        let of_states = (0..=self.matrices * self.states)
            .map(move |row| row * self.states..(row + 1) * self.states);
        of_states.chain((0..self.states).map(move |state| self.observation(state)))
    }
}

/// The box that θ stays in (Equation 6).
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub logit: f64,
    /// The unit of the next two, and of the gradient steps on rewards.
    pub unit: f64,
    pub reward: f64,
    pub sigma: [f64; 2],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Parameters {
    pub layout: Layout,
    theta: Vec<f64>,
    /// θ with each row of logits turned into probabilities.
    pub values: Vec<f64>,
}

/// The observation probabilities, mean rewards and sigma of a model with HMM-Q's emissions.
pub(super) fn emissions_of(model: &Hmm) -> Result<(&Matrix, &Matrix, f64)> {
    match model.emissions() {
        [Emission::Categorical { probabilities }, Emission::Reward { means, sigma }] => {
            Ok((probabilities, means, *sigma))
        }
        _ => Err(Error::input("HMM-Q needs a model that emits a symbol and then a reward")),
    }
}

impl Parameters {
    pub fn new(layout: Layout, theta: Vec<f64>) -> Self {
        let mut parameters = Self { layout, values: theta.clone(), theta };
        parameters.refresh();
        parameters
    }

    pub fn random(layout: Layout, limits: Limits, rng: &mut Rng) -> Self {
        let mut theta: Vec<f64> = (0..layout.len()).map(|_| 0.5 * normal(rng)).collect();
        theta[layout.start()].fill(0.0);
        theta[layout.rewards(0).start..].iter_mut().for_each(|mean| *mean *= 2.0 * limits.unit);
        theta[layout.sigma()] = 2.0 * limits.unit;
        Self::inside(layout, theta, limits)
    }

    /// The nearest parameters to `model`. A single matrix is the mean of the model's, by `weights`.
    pub fn from_model(
        layout: Layout,
        model: &Hmm,
        weights: &[f64],
        limits: Limits,
    ) -> Result<Self> {
        let (probabilities, means, sigma) = emissions_of(model)?;
        let shape = (model.states(), probabilities[0].len(), means.len());
        if shape != (layout.states, layout.observations, layout.actions) {
            return Err(Error::input("the model has other states, observations or actions"));
        }
        let mut theta = vec![0.0; layout.len()];
        theta[layout.start()].copy_from_slice(model.start());
        for (state, law) in probabilities.iter().enumerate() {
            theta[layout.observation(state)].copy_from_slice(law);
            for (action, &weight) in weights.iter().enumerate() {
                let row = &mut theta[layout.transition(action, state)];
                crate::dense::add_scaled(row, weight, &model.transition(action)[state]);
            }
        }
        for row in layout.rows() {
            // Logits are centred, so that the box cuts as little as it can.
            let (peak, row) = (max(&theta[row.clone()]), &mut theta[row]);
            row.iter_mut().for_each(|p| *p = (*p / peak).ln().max(-2.0 * limits.logit));
            let centre = row.iter().copied().fold(0.0, f64::min) / 2.0;
            row.iter_mut().for_each(|logit| *logit -= centre);
        }
        theta[layout.rewards(0).start..layout.sigma()].copy_from_slice(&means.concat());
        theta[layout.sigma()] = sigma;
        Ok(Self::inside(layout, theta, limits))
    }

    fn inside(layout: Layout, theta: Vec<f64>, limits: Limits) -> Self {
        let mut parameters = Self::new(layout, theta);
        parameters.ascend(&vec![0.0; layout.len()], 0.0, limits);
        parameters
    }

    /// Equation 6. Rewards move as they would if measured in `limits.unit`.
    pub fn ascend(&mut self, score: &[f64], step_size: f64, limits: Limits) {
        let (first_mean, sigma, unit) =
            (self.layout.rewards(0).start, self.layout.sigma(), limits.unit);
        for (index, (value, slope)) in self.theta.iter_mut().zip(score).enumerate() {
            let (scale, [low, high]) = match index {
                _ if index < first_mean => (1.0, [-limits.logit, limits.logit]),
                _ if index < sigma => (unit, [-limits.reward, limits.reward]),
                _ => (unit, limits.sigma),
            };
            *value = (*value + step_size * scale * scale * slope).clamp(scale * low, scale * high);
        }
        self.refresh();
    }

    /// Whether restored parameters have this layout.
    pub fn fits(&self, layout: Layout) -> bool {
        self.layout == layout && [self.theta.len(), self.values.len()] == [layout.len(); 2]
    }

    fn refresh(&mut self) {
        self.values.copy_from_slice(&self.theta);
        for row in self.layout.rows() {
            softmax(&mut self.values[row]);
        }
    }

    pub fn transition(&self, action: usize, from: usize) -> &[f64] {
        &self.values[self.layout.transition(action, from)]
    }

    pub fn observation(&self, state: usize) -> &[f64] {
        &self.values[self.layout.observation(state)]
    }

    /// The model, with `transitions` in place of its own.
    pub fn model(&self, transitions: Vec<Matrix>) -> Hmm {
        let layout = self.layout;
        let probabilities = (0..layout.states).map(|s| self.observation(s).to_vec()).collect();
        let means = (0..layout.actions).map(|a| self.values[layout.rewards(a)].to_vec()).collect();
        let reward = Emission::Reward { means, sigma: self.values[layout.sigma()] };
        let emissions = vec![Emission::Categorical { probabilities }, reward];
        Hmm { start: self.values[layout.start()].to_vec(), transitions, emissions }
    }
}

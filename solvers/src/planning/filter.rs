//! The exact Bayes filter of a tabular model.

use std::sync::Arc;

use halflight_envs::{
    Error, Result,
    model::{Distribution, Pomdp},
};

use super::belief::{Belief, Predictor};

/// The probability of each state, given the actions and observations of an episode so far.
pub struct BeliefFilter {
    model: Arc<Pomdp>,
    predictor: Predictor,
    pub(super) belief: Belief,
    /// Actions taken in this episode.
    pub(super) steps: usize,
}

impl BeliefFilter {
    /// A filter that holds the model's start distribution.
    pub fn new(model: Arc<Pomdp>) -> Self {
        let belief = model.start().iter().collect();
        Self { predictor: Predictor::new(&model), belief, steps: 0, model }
    }

    /// The current belief.
    pub fn belief(&self) -> Distribution<'_> {
        self.belief.view()
    }

    /// Starts an episode from its first observation, which for most models is the blank.
    pub fn reset(&mut self, observation: usize) -> Result<()> {
        let model = &self.model;
        let likelihood = |state| match model.first_observation(state) {
            Some(row) => row.probability(observation),
            None => f64::from(model.blank() == Some(observation)),
        };
        let (belief, _) = condition(model.start(), likelihood).ok_or_else(|| {
            let seen = model.observation_names().name(observation);
            Error::input(format!("step 0: the model cannot start with observation `{seen}`"))
        })?;
        (self.belief, self.steps) = (belief, 0);
        Ok(())
    }

    /// Folds in one step, and returns the probability that the model gave to its observation.
    /// An impossible observation is an error and leaves the belief as it was.
    pub fn update(&mut self, action: usize, observation: usize) -> Result<f64> {
        let (model, step) = (&self.model, self.steps + 1);
        if action >= model.actions() {
            return Err(Error::input(format!("step {step}: the model has no action {action}")));
        }
        let (predicted, _) = self.predictor.predict(model, &self.belief, action);
        let likelihood = |next| model.observation(action, next).probability(observation);
        let (belief, probability) = condition(predicted.view(), likelihood).ok_or_else(|| {
            let seen = model.observation_names().name(observation);
            let action = model.action_names().name(action);
            Error::input(format!(
                "step {step}: observation `{seen}` is impossible after action `{action}`, \
                 given the earlier steps"
            ))
        })?;
        (self.belief, self.steps) = (belief, step);
        Ok(probability)
    }
}

/// The posterior and the evidence, unless the evidence is zero.
fn condition(prior: Distribution, likelihood: impl Fn(usize) -> f64) -> Option<(Belief, f64)> {
    let mut belief: Belief = prior.iter().map(|(at, mass)| (at, mass * likelihood(at))).collect();
    let evidence = belief.normalise();
    (evidence > 0.0).then_some((belief, evidence))
}

//! A model in the form that the solvers take.

use std::{collections::BTreeMap, sync::Arc};

use halflight_envs::{
    Error, Result,
    model::{Pomdp, PomdpBuilder},
};

use super::belief::{Belief, Branch};

pub(super) struct Problem {
    /// With a horizon, the state of this model is `step * states + state` of the given one, and
    /// one terminal state follows the last step. So no solver needs to know about horizons.
    pub model: Arc<Pomdp>,
    pub horizon: Option<usize>,
    /// The sum of the discounts of all steps.
    pub steps: f64,
    /// The beliefs that the first observation can lead to, without terminal states.
    pub roots: Vec<Branch>,
    /// No policy earns less from any state.
    pub floor: f64,
    /// No policy earns more from any state.
    pub ceiling: f64,
}

impl Problem {
    pub fn new(given: &Arc<Pomdp>, horizon: Option<usize>) -> Result<Self> {
        let discount = given.discount();
        let (model, steps) = match horizon {
            Some(horizon) => {
                let model = unroll(given, horizon)
                    .map_err(|error| error.at(format!("a horizon of {horizon} is too long")))?;
                (Arc::new(model), (0..horizon).fold(0.0, |steps, _| 1.0 + discount * steps))
            }
            None if discount < 1.0 => (Arc::clone(given), 1.0 / (1.0 - discount)),
            None => {
                return Err(Error::input(
                    "the model's discount is 1, so its value may be infinite: pass `--horizon N`, \
                     or set a `discount` below 1 in the model",
                ));
            }
        };
        let (least, greatest) = model.reward_range();
        let roots = roots(given);
        Ok(Self { model, horizon, steps, roots, floor: least * steps, ceiling: greatest * steps })
    }

    /// The mean over the first observation of `value(belief)`.
    pub fn start_value(&self, value: impl Fn(&Belief) -> f64) -> f64 {
        self.roots.iter().fold(0.0, |sum, root| sum + root.probability * value(&root.belief))
    }
}

fn roots(model: &Pomdp) -> Vec<Branch> {
    let mut beliefs = BTreeMap::<usize, Belief>::new();
    for (state, mass) in model.start().iter().filter(|entry| !model.is_terminal(entry.0)) {
        let mut add = |(seen, chance)| beliefs.entry(seen).or_default().push(state, mass * chance);
        match model.first_observation(state) {
            Some(row) => row.iter().for_each(add),
            None => add((model.observations(), 1.0)),
        }
    }
    let root = |(observation, mut belief): (usize, Belief)| Branch {
        observation,
        probability: belief.normalise(),
        belief,
    };
    beliefs.into_iter().map(root).filter(|root| root.probability > 0.0).collect()
}

fn unroll(model: &Pomdp, horizon: usize) -> Result<Pomdp> {
    let states = model.states();
    let end = states.saturating_mul(horizon);
    let is_over = |state: usize| state == end || model.is_terminal(state % states);
    let (actions, observations) = (model.actions(), model.observations());
    PomdpBuilder::new(end.saturating_add(1), actions, observations, model.discount())?
        .start(|row| model.start().iter().for_each(|(state, mass)| row.add(state, mass)))?
        .transitions(|action, state, row| {
            if is_over(state) {
                return row.add(state, 1.0);
            }
            let next_step = (state / states + 1) * states;
            for (next, chance) in model.transition(action, state % states).iter() {
                row.add((next_step + next).min(end), chance);
            }
        })?
        .observations(|action, next, row| {
            model.observation(action, next % states).iter().for_each(|(seen, p)| row.add(seen, p));
        })?
        .rewards(
            |action, state| if state == end { 0.0 } else { model.rewards(action)[state % states] },
        )
}

//! A model in the form that the solvers take.

use std::{collections::BTreeMap, sync::Arc};

use halflight_envs::{
    Error, Result,
    model::{Distribution, Pomdp, PomdpBuilder, Row},
};

use super::{
    belief::{Belief, Branch},
    budget::{Budget, Limited, Stop},
};

/// A policy counts its steps in an `f32`.
const MAX_HORIZON: usize = 1 << 24;

#[derive(Clone)]
pub(super) struct Problem {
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

/// `1 + γ + … + γ^(count - 1)`.
pub(super) fn discounted_steps(discount: f64, count: usize) -> f64 {
    if discount == 1.0 || count == 0 {
        return count as f64;
    }
    -libm::expm1(count as f64 * libm::log(discount)) / (1.0 - discount)
}

impl Problem {
    pub fn new(model: &Arc<Pomdp>, horizon: Option<usize>) -> Result<Self> {
        let steps = Self::count_steps(model, horizon)?;
        let (least, greatest) = model.reward_range();
        let (model, roots) = (Arc::clone(model), roots(model));
        Ok(Self { model, horizon, steps, roots, floor: least * steps, ceiling: greatest * steps })
    }

    /// The sum of the discounts of all steps, or why there can be no such problem.
    pub fn count_steps(model: &Pomdp, horizon: Option<usize>) -> Result<f64> {
        match (horizon, model.discount()) {
            (Some(steps @ ..=MAX_HORIZON), discount) => Ok(discounted_steps(discount, steps)),
            (Some(steps), _) => Err(Error::input(format!(
                "a horizon of {steps} is too long; the limit is {MAX_HORIZON}"
            ))),
            (None, discount @ ..1.0) => Ok(1.0 / (1.0 - discount)),
            (None, _) => Err(Error::input(
                "the model's discount is 1, so its value may be infinite: pass `--horizon N`, \
                 or set a `discount` below 1 in the model",
            )),
        }
    }

    /// Whether the discount is so near 1 that waiting for backups to converge takes too long.
    pub fn has_high_discount(&self) -> bool {
        self.horizon.is_none() && self.model.discount() >= 0.998
    }

    /// The same without its horizon, unless the discount is 1.
    pub fn without_end(&self) -> Option<Self> {
        Self::new(&self.model, None).ok()
    }

    /// The same with `step * states + state` as its state, and one terminal state after the last
    /// step. So the search and PBVI need not know about horizons.
    pub fn unrolled(&self, horizon: usize, budget: &mut Budget) -> Limited<Self> {
        let model = unroll(&self.model, horizon, budget);
        // Unless time ran out, the model is past the limits on its size.
        let model = model.map_err(|_| budget.check().err().unwrap_or(Stop::Memory))?;
        Ok(Self { model: Arc::new(model), ..self.clone() })
    }

    /// The size of one value for each state and action.
    pub fn table_bytes(&self) -> usize {
        8 * self.model.states() * self.model.actions()
    }

    /// The size of the model's transitions, observations and mean rewards.
    pub fn model_bytes(&self) -> usize {
        let model = &self.model;
        let rows = (0..model.actions()).flat_map(|a| (0..model.states()).map(move |s| (a, s)));
        let entries =
            |(a, s)| model.transition(a, s).indices.len() + model.observation(a, s).indices.len();
        2 * self.table_bytes() + 12 * rows.map(entries).sum::<usize>()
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

/// When the budget ends it gives the builder an invalid row, and so fails at once.
fn unroll(model: &Pomdp, horizon: usize, budget: &mut Budget) -> Result<Pomdp> {
    let states = model.states();
    let end = states.saturating_mul(horizon);
    let is_over = |state: usize| state == end || model.is_terminal(state % states);
    let (actions, observations) = (model.actions(), model.observations());
    let mut copy = |from: Distribution, place: &dyn Fn(usize) -> usize, row: &mut Row| {
        if budget.spend(20 + 10 * from.indices.len()).is_ok() {
            from.iter().for_each(|(index, chance)| row.add(place(index), chance));
        }
    };
    PomdpBuilder::new(end.saturating_add(1), actions, observations, model.discount())?
        .start(|row| copy(model.start(), &|state| state, row))?
        .transitions(|action, state, row| {
            if is_over(state) {
                return row.add(state, 1.0);
            }
            let next_step = (state / states + 1) * states;
            copy(
                model.transition(action, state % states),
                &|next| (next_step + next).min(end),
                row,
            );
        })?
        .observations(|action, next, row| {
            copy(model.observation(action, next % states), &|seen| seen, row)
        })?
        .rewards(|action, state| match budget.spend(15) {
            Ok(()) if state == end => 0.0,
            Ok(()) => model.rewards(action)[state % states],
            Err(_) => f64::NAN,
        })
}

//! Acting on a plan.

use std::sync::Arc;

use halflight_envs::{
    ActionChoice, Error, Memory, Observations, Policy, Result, model::Pomdp, rng::Rng,
};

use super::{BeliefFilter, Plan, belief::Belief, plan::Rule, problem::Problem};

/// A [`Plan`] with its model. Its memory is the belief, then the number of steps taken.
pub struct PlannedPolicy {
    plan: Plan,
    model: Arc<Pomdp>,
    /// Each state with each vector set that holds it, in order.
    holders: Vec<(u32, u32)>,
}

impl PlannedPolicy {
    pub(super) fn new(plan: Plan, model: &Arc<Pomdp>) -> Result<Self> {
        Problem::count_steps(model, plan.horizon)?;
        let mut holders = Vec::new();
        if let Rule::Vectors(sets) = &plan.rule {
            for (set, index) in sets.iter().zip(0..) {
                holders.extend(set.states.iter().map(|&state| (state, index)));
            }
        }
        holders.sort_unstable();
        Ok(Self { plan, model: Arc::clone(model), holders })
    }

    /// The [`memory_width`](Policy::memory_width) of any plan's policy in `model`.
    pub fn memory_width_for(model: &Pomdp) -> usize {
        model.states() + 1
    }

    /// The plan that it follows.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    fn choose(&self, belief: &Belief, step: usize, rng: &mut Rng) -> Result<usize> {
        if let Some(horizon) = self.plan.horizon.filter(|&horizon| step >= horizon) {
            return Err(Error::input(format!(
                "the policy was solved for {horizon} steps: set `env.time_limit` to {horizon}"
            )));
        }
        let sets = match &self.plan.rule {
            _ if belief.states.is_empty() => return Ok(0),
            Rule::Pomcp(planner) => {
                return Ok(planner.choose(&self.model, belief, (step, self.plan.horizon), rng));
            }
            Rule::Vectors(sets) => sets,
        };
        let states = self.model.states();
        let last_step = self.holders.last().map_or(0, |last| last.0 as usize / states);
        let offset = step.min(last_step) * states;
        let belief: Belief = belief.iter().map(|(state, mass)| (offset + state, mass)).collect();
        let state = belief.states[0];
        let holders = &self.holders[self.holders.partition_point(|holder| holder.0 < state)..];
        let holders = holders.iter().take_while(|holder| holder.0 == state);
        let choices = holders.filter_map(|holder| sets[holder.1 as usize].best(&belief));
        let best = choices.max_by(|left, right| left.1.total_cmp(&right.1));
        best.map(|(action, _)| action).ok_or_else(|| {
            Error::input(format!("step {step}: the policy was solved for another model"))
        })
    }
}

impl Policy for PlannedPolicy {
    fn memory_width(&self) -> usize {
        Self::memory_width_for(&self.model)
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let mut filter = BeliefFilter::new(Arc::clone(&self.model));
        for (slot, action) in actions.iter_mut().enumerate() {
            let (masses, steps) = memory.row_mut(slot).split_at_mut(self.model.states());
            let &[observation] = seen.observation(slot) else {
                return Err(Error::input("a solved policy needs its model's own observations"));
            };
            if seen.first[slot] {
                filter.reset(observation as usize)?;
            } else {
                filter.belief = masses.iter().map(|&mass| f64::from(mass)).enumerate().collect();
                filter.steps = steps[0] as usize;
                filter.update(seen.previous_action(slot)[0] as usize, observation as usize)?;
            }
            // The episode goes on, so its state is not terminal.
            filter.belief.retain(|state, _| !self.model.is_terminal(state));
            filter.belief.normalise();
            masses.fill(0.0);
            for (state, mass) in filter.belief.iter() {
                // A state that rounded to zero could make a later observation look impossible.
                masses[state] = (mass as f32).max(f32::MIN_POSITIVE);
            }
            steps[0] = filter.steps as f32;
            *action = self.choose(&filter.belief, filter.steps, rng)? as f32;
        }
        Ok(())
    }
}

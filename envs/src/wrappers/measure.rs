//! Puts a price on seeing: the active-measure task of "The Value of Measuring in Q-learning for
//! Markov Decision Processes" by Krale, Simão and Jansen.

use super::Place;
use crate::{Backend, Env, EnvSpec, Result, Space, Step, View};

/// With A actions and S observations below, action `a + A` takes `a` and pays to see what follows,
/// and action `a` shows the extra observation S.
pub(super) struct Measure {
    inner: Box<dyn Backend>,
    spec: EnvSpec,
    cost: f64,
    /// A and S.
    counts: (f32, f32),
    plain_actions: Vec<f32>,
}

impl Measure {
    pub(super) fn new(inner: Box<dyn Backend>, cost: f64, place: Place) -> Result<Self> {
        let below = inner.spec();
        let (&Space::Discrete(states), &Space::Discrete(actions)) =
            (&below.observations, &below.actions)
        else {
            let spaces = format!("{} and {}", below.observations, below.actions);
            let cause = format!("`measure` needs Discrete observations and actions, not {spaces}");
            return Err(place.refuse("kind", cause));
        };
        if below.masked || below.trials.is_some() || below.measuring_cost.is_some() {
            let cause = "`measure` takes no task with action masks, trials or another `measure`";
            return Err(place.refuse("kind", cause));
        }
        if !(0.0..=1e30).contains(&cost) {
            return Err(place.refuse("cost", format!("must be from 0 to 1e30, not {cost}")));
        }
        let spec = EnvSpec {
            observations: Space::Discrete(states + 1),
            actions: Space::Discrete(2 * actions),
            reward_range: below.reward_range.map(|(least, most)| (least - cost, most)),
            measuring_cost: Some(cost),
            // It describes other actions and rewards.
            model: None,
            unwrapped: Some(below.base_observations().clone()),
            view: below.view.max(View::Derived),
            ..below.clone()
        };
        let counts = (actions as f32, states as f32);
        Ok(Self { inner, spec, cost, counts, plain_actions: Vec::new() })
    }
}

impl Backend for Measure {
    fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()> {
        self.inner.reset(seeds, observations, masks)
    }

    fn step(
        &mut self,
        actions: &[f32],
        next_seeds: &[u64],
        observations: &mut [f32],
        masks: &mut [bool],
        steps: &mut [Step],
    ) -> Result<()> {
        let (plain, nothing) = self.counts;
        self.plain_actions.clear();
        self.plain_actions.extend(actions.iter().map(|action| action % plain));
        self.inner.step(&self.plain_actions, next_seeds, observations, masks, steps)?;
        for (slot, step) in steps.iter_mut().enumerate() {
            if actions[slot] >= plain {
                step.reward -= self.cost;
            } else {
                observations[slot] = nothing;
            }
        }
        Ok(())
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        self.inner.save()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<Vec<usize>> {
        self.inner.restore(saved)
    }

    fn inner(&mut self) -> Option<&mut dyn Backend> {
        Some(self.inner.as_mut())
    }

    fn env(&self, slot: usize) -> Option<&dyn Env> {
        self.inner.env(slot)
    }
}

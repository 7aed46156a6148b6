//! The steps of random play, as actions and symbols.

use halflight_envs::{EnvSpec, Error, Result, Transitions, dataset::Dataset};
use serde::{Deserialize, Serialize};

use super::Symbol;
use crate::tabular::spaces::{Symbols, action_count};

/// An action and the number of a symbol.
pub(super) type Pair = (u8, u8);

/// Unbroken runs of steps. A run goes on through a termination, and ends at a time limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    observations: Symbols,
    pub(super) actions: usize,
    reward_symbols: bool,
    pub(super) symbols: Vec<Symbol>,
    pub(super) runs: Vec<Vec<Pair>>,
    slots: Vec<Slot>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Slot {
    run: usize,
    /// The action and reward of a termination, which awaits the next first observation.
    ending: Option<(usize, f32)>,
}

impl Record {
    /// An empty record of `slots` copies of a task with finitely many observations and actions.
    pub fn new(spec: &EnvSpec, slots: usize, reward_symbols: bool) -> Result<Self> {
        let (observations, actions) = (Symbols::new(&spec.observations)?, action_count(spec)?);
        if spec.masked || actions > 256 {
            return Err(Error::input(
                "spectral learning takes every action at random, so it needs at most 256 and no masks",
            ));
        }
        let slots = vec![Slot::default(); slots];
        Ok(Self { observations, actions, reward_symbols, symbols: vec![], runs: vec![], slots })
    }

    /// The number of different observations that the task can show.
    pub fn observations(&self) -> usize {
        self.observations.count()
    }

    /// The steps so far.
    pub fn steps(&self) -> usize {
        self.runs.iter().map(Vec::len).sum()
    }

    /// Adds one step of every slot.
    pub fn add(&mut self, step: &Transitions) -> Result<()> {
        for (slot, outcome) in step.steps.iter().enumerate() {
            if step.before.first[slot] {
                self.begin(slot, step.before.observation(slot))?;
            }
            let arrival = (!outcome.terminated).then(|| step.after.observation(slot));
            let action = step.after.previous_action(slot)[0] as usize;
            self.follow(slot, action, outcome.reward as f32, arrival)?;
        }
        Ok(())
    }

    /// Adds the episodes of `data`, whose actions should not depend on what was seen.
    pub fn add_dataset(&mut self, data: &Dataset) -> Result<()> {
        for episode in data.episodes() {
            let seen = episode.observations();
            let seen: Vec<_> = seen.chunks(episode.observation_width()).collect();
            self.begin(0, seen[0])?;
            for (time, &reward) in episode.rewards().iter().enumerate() {
                let goes_on = time + 1 < episode.steps() || !episode.terminated();
                let action = episode.action(time)[0] as usize;
                self.follow(0, action, reward, goes_on.then(|| seen[time + 1]))?;
            }
        }
        Ok(())
    }

    fn begin(&mut self, slot: usize, observation: &[f32]) -> Result<()> {
        if let Some((action, reward)) = self.slots[slot].ending.take() {
            return self.push(slot, action, observation, reward, true);
        }
        self.slots[slot].run = self.runs.len();
        self.runs.push(Vec::new());
        Ok(())
    }

    fn follow(
        &mut self,
        slot: usize,
        action: usize,
        reward: f32,
        arrival: Option<&[f32]>,
    ) -> Result<()> {
        let reward = if self.reward_symbols { reward } else { 0.0 };
        self.slots[slot].ending = arrival.is_none().then_some((action, reward));
        arrival.map_or(Ok(()), |seen| self.push(slot, action, seen, reward, false))
    }

    fn push(
        &mut self,
        slot: usize,
        action: usize,
        seen: &[f32],
        reward: f32,
        restart: bool,
    ) -> Result<()> {
        let symbol = Symbol { observation: self.observations.index(seen)?, reward, restart };
        let pair = (action as u8, symbol.number(&mut self.symbols)? as u8);
        let run = self.runs.get_mut(self.slots[slot].run);
        run.ok_or_else(|| Error::input("a record must start with a first step"))?.push(pair);
        Ok(())
    }
}

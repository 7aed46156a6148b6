//! Refuses what no agent could learn from, before it reaches one.

use super::{Episode, Observations, row_mut};
use crate::{EnvSpec, Error, Result, Space, Step, elements::Element};

/// The most floats in the observations of all slots together: 1 GiB.
const MAX_FLOATS: usize = 1 << 28;

/// Refuses `slots` observations of `width` floats if they are too large to allocate.
pub(crate) fn check_size(slots: usize, width: usize) -> Result<()> {
    if slots.saturating_mul(width) > MAX_FLOATS {
        return Err(Error::input(format!(
            "{slots} observations of {width} numbers each exceed the limit of {MAX_FLOATS} in all"
        )));
    }
    Ok(())
}

/// Refuses a task that cannot be run in `slots` copies.
pub(crate) fn check_spec(spec: &EnvSpec, slots: usize) -> Result<()> {
    check_size(slots, spec.observations.width())?;
    spec.observations.validate().map_err(|error| error.at("the task's observation space"))?;
    spec.actions.validate().map_err(|error| error.at("the task's action space"))?;
    spec.trials.as_ref().map_or(Ok(()), |trials| trials.validate(spec))?;
    let actions = &spec.actions;
    if spec.masked && actions.leaves().iter().any(|leaf| matches!(leaf, Space::Box(_))) {
        return Err(Error::input(format!("action masks need discrete actions, not {actions}")));
    }
    if slots.saturating_mul(spec.mask_width()) > 4 * MAX_FLOATS {
        return Err(Error::input(format!("{slots} masks for the actions {actions} exceed 1 GiB")));
    }
    match spec.discount {
        Some(discount) if !(0.0..=1.0).contains(&discount) => {
            Err(Error::input(format!("the task's discount must be from 0 to 1, not {discount}")))
        }
        _ => Ok(()),
    }
}

/// The checks on everything that passes between a task and a policy.
pub(super) struct Checks {
    observation: RowCheck,
    action: RowCheck,
    mask: MaskCheck,
    /// What has been mended so far, once for each kind.
    pub(super) notices: Vec<String>,
}

impl Checks {
    pub(super) fn new(spec: &EnvSpec) -> Self {
        Self {
            observation: RowCheck::new(&spec.observations),
            action: RowCheck::new(&spec.actions),
            mask: MaskCheck::new(&spec.actions),
            notices: Vec::new(),
        }
    }

    /// Checks one action for each of `episodes`.
    pub(super) fn actions(&self, actions: &[f32], episodes: &[Episode]) -> Result<()> {
        let (given, needed) = (actions.len(), episodes.len() * self.action.width);
        if given != needed {
            return Err(Error::run(format!("the actions have {given} numbers, not {needed}")));
        }
        for (action, episode) in actions.chunks_exact(self.action.width).zip(episodes) {
            if let Some(what) = self.action.fault(action, "action") {
                return Err(fault("policy", &what, episode));
            }
        }
        Ok(())
    }

    /// Nothing follows a termination, so many tasks give no proper observation with it. Networks
    /// and tables still read one, and get the observation `before` in its place.
    pub(super) fn mend_terminal(&mut self, before: &Observations, after: &mut [f32], slot: usize) {
        const NOTICE: &str = "the observation that comes with `terminated` is missing or outside \
            its space, so the one before it stands in; no value is estimated from it";
        let last = row_mut(after, before.slots(), slot);
        if self.observation.fault(last, "observation").is_some() {
            last.copy_from_slice(before.observation(slot));
            if !self.notices.iter().any(|told| told == NOTICE) {
                self.notices.push(NOTICE.into());
            }
        }
    }

    /// Checks what the task gave in one slot.
    pub(super) fn outcome(
        &self,
        seen: &mut Observations,
        slot: usize,
        step: &Step,
        episode: &Episode,
    ) -> Result<()> {
        if let Some(what) = self.observation.fault(seen.observation(slot), "observation") {
            let error = fault("task", &what, episode);
            let why =
                "a truncated episode needs its last observation, to estimate what would follow";
            return Err(if step.truncated { Error::run(format!("{error}; {why}")) } else { error });
        }
        if step.ended() {
            self.mask.open_up(row_mut(&mut seen.masks, seen.first.len(), slot));
        } else if let Some(what) = self.mask.fault(seen.mask(slot)) {
            return Err(fault("task", &what, episode));
        }
        Ok(())
    }

    /// Checks that a reward is finite as the `f32` that learners hold.
    pub(super) fn reward(step: &Step, episode: &Episode) -> Result<()> {
        if (step.reward as f32).is_finite() {
            return Ok(());
        }
        Err(fault("task", &format!("a reward of {:e}", step.reward), episode))
    }
}

fn fault(who: &str, what: &str, episode: &Episode) -> Error {
    let (number, steps) = (episode.number, episode.length);
    Error::run(format!("the {who} gave {what} at step {steps} of episode {number}"))
}

/// Holds the rows of one space to finite numbers, and its discrete elements to their ranges.
///
/// A box's bounds are not enforced, because many tasks overstep theirs harmlessly.
pub(crate) struct RowCheck {
    width: usize,
    /// The place and the count of each discrete element.
    choices: Vec<(usize, u32)>,
}

impl RowCheck {
    pub(crate) fn new(space: &Space) -> Self {
        let choice = |(index, element)| match element {
            Element::Choice(count) => Some((index, count as u32)),
            Element::Real { .. } => None,
        };
        let choices = space.elements().into_iter().enumerate().filter_map(choice).collect();
        Self { width: space.width(), choices }
    }

    pub(crate) fn fault(&self, row: &[f32], name: &str) -> Option<String> {
        // A fold without early exit vectorises; the search runs only on failure.
        if !row.iter().fold(true, |finite, value| finite & value.is_finite()) {
            let index = row.iter().take_while(|value| value.is_finite()).count();
            return Some(format!("{} in element {index} of its {name}", row[index]));
        }
        let is_index = |value: f32, count| (value as u32) < count && value as u32 as f32 == value;
        let (index, count) = self.choices.iter().find(|&&(at, count)| !is_index(row[at], count))?;
        let (value, last) = (row[*index], count - 1);
        Some(format!("{value} in element {index} of its {name}, not an index from 0 to {last},"))
    }
}

/// Holds a mask to allowing an option in each part of the action. An empty mask allows everything.
pub(crate) struct MaskCheck {
    counts: Vec<usize>,
}

impl MaskCheck {
    pub(crate) fn new(actions: &Space) -> Self {
        Self { counts: actions.option_counts() }
    }

    pub(crate) fn fault(&self, mut mask: &[bool]) -> Option<String> {
        let mut parts = self.counts.iter().map_while(|&count| mask.split_off(..count));
        let closed = parts.position(|part| !part.contains(&true))?;
        Some(match self.counts.len() {
            1 => "an action mask that allows no action".into(),
            _ => format!("an action mask that allows nothing in element {closed} of the action"),
        })
    }

    /// Allows everything in each part that allows nothing. Nobody acts on an episode's last
    /// observation, but targets still read its mask.
    pub(crate) fn open_up(&self, mut mask: &mut [bool]) {
        let parts = self.counts.iter().map_while(|&count| mask.split_off_mut(..count));
        parts.filter(|part| !part.contains(&true)).for_each(|part| part.fill(true));
    }
}

//! Takes what `env.privileged` names out of a task's observations, and keeps it for critics.

use std::{collections::BTreeMap, ops::Range};

use super::selected_parts;
use crate::{
    Backend, Env, EnvConfig, EnvSpec, Error, Move, Result, Space, Step, Trials, View,
    batch::{RowCheck, check_size, row, row_mut, saved_by_another_batch},
    did_you_mean, state,
};

/// The name of the true state of a task with a model.
const STATE: &str = "state";

enum Source {
    /// A part of the inner backend's row.
    Row(Range<usize>),
    TrueState,
}

struct Concealed {
    inner: Box<dyn Backend>,
    spec: EnvSpec,
    /// The observations of `inner`, and the parts of one that stay in view.
    inputs: Vec<f32>,
    visible: Vec<Range<usize>>,
    /// Each privileged field, in the order of its space.
    fields: Vec<(String, Source, RowCheck)>,
    rows: Vec<f32>,
}

/// Each of `fields` with its space and its place in a row, in which they start at `offset`.
fn places(
    fields: &BTreeMap<String, Space>,
    mut offset: usize,
) -> BTreeMap<String, (Space, Source)> {
    let place = |(name, space): (&String, &Space)| {
        offset += space.width();
        (name.clone(), (space.clone(), Source::Row(offset - space.width()..offset)))
    };
    fields.iter().map(place).collect()
}

/// `inner` without the privileged fields of `config`. A Python task that has any in its `info` gives
/// a Tuple of its observation and those, and declares them as privileged.
pub(crate) fn conceal(
    inner: Box<dyn Backend>,
    config: &EnvConfig,
    slots: usize,
) -> Result<Box<dyn Backend>> {
    let (below, names) = (inner.spec(), &config.privileged);
    let refuse = |cause: String| Err(Error::input(format!("env.privileged: {cause}")));
    let (own, mut offered) = match (&below.observations, &below.privileged) {
        _ if names.is_empty() => return Ok(inner),
        (Space::Tuple(parts), Some(Space::Dict(info))) => {
            (&parts[0], places(info, parts[0].width()))
        }
        (own, _) => (own, BTreeMap::new()),
    };
    if let Some(model) = &below.model {
        offered.insert(STATE.into(), (Space::Discrete(model.states()), Source::TrueState));
    }
    let mut seen = own.clone();
    if let Space::Dict(fields) = &mut seen {
        offered.extend(places(fields, 0));
        fields.retain(|name, _| !names.contains(name));
        if fields.is_empty() {
            return refuse(format!("it names every field of {own}, and leaves the policy nothing"));
        }
    }
    let is_read = config.reads_privileged();
    if let Some(name) = names.iter().find(|&name| is_read && !offered.contains_key(name)) {
        let hint = did_you_mean(name, offered.keys());
        let state = if below.model.is_some() {
            format!("; its true state is `{STATE}`")
        } else {
            String::new()
        };
        return refuse(format!("the observations {own} have no field `{name}`{state}{hint}"));
    }
    offered.retain(|name, _| is_read && names.contains(name));
    let hidden =
        Space::Dict(offered.iter().map(|(name, of)| (name.clone(), of.0.clone())).collect());
    check_size(slots, hidden.width())?;
    let field = |(name, (space, source))| (name, source, RowCheck::new(&space));
    let mut spec = EnvSpec { observations: seen.clone(), ..below.clone() };
    if seen != *own {
        (spec.view, spec.team) = (spec.view.max(View::Derived), None);
        spec.trials = spec.trials.as_ref().map(Trials::wrapped);
    }
    let (inputs, rows) = (below.observations.width(), hidden.width());
    spec.privileged = is_read.then_some(hidden);
    Ok(Box::new(Concealed {
        visible: selected_parts(own, &seen).expect("only fields were dropped"),
        fields: offered.into_iter().map(field).collect(),
        inputs: vec![0.0; slots * inputs],
        rows: vec![0.0; slots * rows],
        spec,
        inner,
    }))
}

impl Concealed {
    /// Deals the inner row of one of `slots` into its observation and its privileged row.
    fn split(
        &mut self,
        [slot, slots]: [usize; 2],
        terminated: bool,
        seen: &mut [f32],
    ) -> Result<()> {
        let (input, mut seen) = (row(&self.inputs, slots, slot), row_mut(seen, slots, slot));
        for part in &self.visible {
            let place = seen.split_off_mut(..part.len()).expect("the parts make up the row");
            place.copy_from_slice(&input[part.clone()]);
        }
        let mut hidden = row_mut(&mut self.rows, slots, slot);
        for (name, source, check) in &self.fields {
            let state;
            let value = match source {
                Source::Row(part) => &input[part.clone()],
                Source::TrueState => {
                    let index = self.inner.env(slot).and_then(Env::true_state);
                    state = [index.map_or(f32::NAN, |index| index as f32)];
                    &state
                }
            };
            let place = hidden.split_off_mut(..value.len()).expect("the fields make up the row");
            match check.fault(value, "value") {
                None => place.copy_from_slice(value),
                // No value is estimated after a termination, so the one before it stands in.
                Some(_) if terminated => {}
                Some(what) => {
                    return Err(Error::run(format!("the privileged `{name}` has {what}")));
                }
            }
        }
        Ok(())
    }
}

impl Backend for Concealed {
    fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    fn reset(&mut self, seeds: &[Option<u64>], seen: &mut [f32], masks: &mut [bool]) -> Result<()> {
        self.inner.reset(seeds, &mut self.inputs, masks)?;
        let mut started = (0..seeds.len()).filter(|&slot| seeds[slot].is_some());
        started.try_for_each(|slot| self.split([slot, seeds.len()], false, seen))
    }

    fn step(
        &mut self,
        actions: &[f32],
        next_seeds: &[u64],
        seen: &mut [f32],
        masks: &mut [bool],
        steps: &mut [Step],
    ) -> Result<()> {
        self.inner.step(actions, next_seeds, &mut self.inputs, masks, steps)?;
        (0..steps.len())
            .try_for_each(|slot| self.split([slot, steps.len()], steps[slot].terminated, seen))
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        state::encode(&(&self.rows, self.inner.save()?))
    }

    fn restore(&mut self, saved: &[u8]) -> Result<Vec<usize>> {
        let (rows, inner): (Vec<f32>, Vec<u8>) = state::decode(saved)?;
        if rows.len() != self.rows.len() {
            return Err(saved_by_another_batch());
        }
        self.rows = rows;
        self.inner.restore(&inner)
    }

    fn privileged(&mut self) -> &[f32] {
        &self.rows
    }

    fn inner(&mut self) -> Option<&mut dyn Backend> {
        Some(self.inner.as_mut())
    }

    fn env(&self, slot: usize) -> Option<&dyn Env> {
        self.inner.env(slot)
    }

    fn succeeded(&self, slot: usize) -> bool {
        self.inner.succeeded(slot)
    }

    fn task_rewards(&mut self, task: usize, steps: &[Move]) -> Result<Vec<f64>> {
        self.inner.task_rewards(task, steps)
    }
}

/// Shows the privileged fields after the observation, for the baseline that sees everything.
struct Revealed {
    inner: Box<dyn Backend>,
    spec: EnvSpec,
    /// The observations of `inner`.
    inputs: Vec<f32>,
}

pub(crate) fn reveal(inner: Box<dyn Backend>, slots: usize) -> Box<dyn Backend> {
    let below = inner.spec();
    let parts = [&below.observations].into_iter().chain(&below.privileged);
    let spec = EnvSpec {
        observations: Space::Tuple(parts.cloned().collect()),
        unwrapped: Some(below.base_observations().clone()),
        view: View::Revealing,
        trials: below.trials.as_ref().map(Trials::wrapped),
        team: None,
        privileged: None,
        ..below.clone()
    };
    Box::new(Revealed { inputs: vec![0.0; slots * below.observations.width()], spec, inner })
}

impl Revealed {
    fn join(&mut self, [slot, slots]: [usize; 2], seen: &mut [f32]) {
        let input = row(&self.inputs, slots, slot);
        let (own, rest) = row_mut(seen, slots, slot).split_at_mut(input.len());
        own.copy_from_slice(input);
        rest.copy_from_slice(row(self.inner.privileged(), slots, slot));
    }
}

impl Backend for Revealed {
    fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    fn reset(&mut self, seeds: &[Option<u64>], seen: &mut [f32], masks: &mut [bool]) -> Result<()> {
        self.inner.reset(seeds, &mut self.inputs, masks)?;
        let started = (0..seeds.len()).filter(|&slot| seeds[slot].is_some());
        started.for_each(|slot| self.join([slot, seeds.len()], seen));
        Ok(())
    }

    fn step(
        &mut self,
        actions: &[f32],
        next_seeds: &[u64],
        seen: &mut [f32],
        masks: &mut [bool],
        steps: &mut [Step],
    ) -> Result<()> {
        self.inner.step(actions, next_seeds, &mut self.inputs, masks, steps)?;
        (0..steps.len()).for_each(|slot| self.join([slot, steps.len()], seen));
        Ok(())
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        self.inner.save()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<Vec<usize>> {
        self.inner.restore(saved)
    }

    fn privileged(&mut self) -> &[f32] {
        &[]
    }

    fn inner(&mut self) -> Option<&mut dyn Backend> {
        Some(self.inner.as_mut())
    }

    fn env(&self, slot: usize) -> Option<&dyn Env> {
        self.inner.env(slot)
    }

    fn succeeded(&self, slot: usize) -> bool {
        self.inner.succeeded(slot)
    }
}

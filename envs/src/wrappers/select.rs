//! Keeps part of a Dict observation: by name, or to fit the space that a policy was trained on.

use std::ops::Range;

use super::{
    Place,
    transform::{Cause, Transform, Wrapped},
};
use crate::{Backend, EnvSpec, Error, Result, Space, View, did_you_mean};

pub(super) struct Select {
    space: Space,
    /// The parts of the input that make up the output.
    parts: Vec<Range<usize>>,
}

impl Select {
    pub(super) fn fields(space: &Space, keep: &[String], place: Place) -> Result<Self> {
        let Space::Dict(fields) = space else {
            return Err(place.refuse("kind", format!("`fields` needs a Dict, not {space}")));
        };
        if let Some(name) = keep.iter().find(|name| !fields.contains_key(*name)) {
            let hint = did_you_mean(name, fields.keys());
            return Err(place.refuse("keep", format!("{space} has no field `{name}`{hint}")));
        }
        let mut kept = fields.clone();
        kept.retain(|name, _| keep.contains(name));
        Self::new(space, &Space::Dict(kept))
            .filter(|select| select.space.width() > 0)
            .ok_or_else(|| place.refuse("keep", "must name at least one field"))
    }

    /// The selection from `given` that has the layout of `wanted`, if there is one.
    fn new(given: &Space, wanted: &Space) -> Option<Self> {
        Some(Self { space: wanted.clone(), parts: selected_parts(given, wanted)? })
    }
}

/// The parts of a row of `given` that make up a row of `wanted`, if dropping fields can do that.
pub(crate) fn selected_parts(given: &Space, wanted: &Space) -> Option<Vec<Range<usize>>> {
    let mut parts = Vec::new();
    locate(given, wanted, 0, &mut parts)?;
    Some(parts)
}

/// Adds to `parts` where each leaf of `wanted` lies in `given`, which starts at `offset`.
fn locate(
    given: &Space,
    wanted: &Space,
    mut offset: usize,
    parts: &mut Vec<Range<usize>>,
) -> Option<()> {
    match (given, wanted) {
        (Space::Dict(given), Space::Dict(wanted)) => {
            wanted.keys().all(|name| given.contains_key(name)).then_some(())?;
            for (name, field) in given {
                if let Some(wanted) = wanted.get(name) {
                    locate(field, wanted, offset, parts)?;
                }
                offset += field.width();
            }
        }
        (Space::Tuple(given), Space::Tuple(wanted)) if given.len() == wanted.len() => {
            for (part, wanted) in given.iter().zip(wanted) {
                locate(part, wanted, offset, parts)?;
                offset += part.width();
            }
        }
        (Space::Box(array), Space::Box(wanted)) if array.shape == wanted.shape => {
            parts.push(offset..offset + given.width());
        }
        _ if given == wanted => parts.push(offset..offset + given.width()),
        _ => return None,
    }
    Some(())
}

impl Transform for Select {
    type State = ();

    fn space(&self, _input: &Space) -> Space {
        self.space.clone()
    }

    fn blank(&self) {}

    fn apply(&self, _: &mut (), _: Cause, input: &[f32], output: &mut [f32]) {
        let mut offset = 0;
        for part in &self.parts {
            output[offset..][..part.len()].copy_from_slice(&input[part.clone()]);
            offset += part.len();
        }
    }
}

/// `inner` presented as a task whose own observation space is `trained`, bounds included.
pub(crate) fn match_space(
    inner: Box<dyn Backend>,
    slots: usize,
    trained: &Space,
) -> Result<Box<dyn Backend>> {
    let given = &inner.spec().observations;
    if given == trained {
        return Ok(inner);
    }
    trained.validate().map_err(|error| error.at("the policy's observation space"))?;
    let select = Select::new(given, trained).ok_or_else(|| {
        Error::input(format!("the policy was trained on {trained}, but this task shows {given}"))
    })?;
    let view = if given.width() == trained.width() { View::Exact } else { View::Derived };
    let spec = EnvSpec { observations: trained.clone(), view, ..inner.spec().clone() };
    Ok(Box::new(Wrapped::new(select, spec, inner, slots)?))
}

//! The entries of `env.wrappers`, which change what an agent sees of a task.
//!
//! Each lies over a whole batch, so it serves native and Gymnasium tasks alike.

mod blank;
mod categories;
mod frame_stack;
mod images;
mod mask;
mod measure;
mod noise;
mod normalize;
mod previous;
mod privileged;
mod select;
mod time_limit;
mod transform;
mod true_state;

use serde::{Deserialize, Serialize};

pub use normalize::PerElement;
pub(crate) use privileged::{conceal, reveal};
pub(crate) use select::{match_space, selected_parts};
pub(crate) use time_limit::TimeLimit;

use crate::{Backend, Error, Result, Space};
use images::{Change, Images};
use transform::wrap;

/// One wrapper and its settings. An "element" is an index into the flat observation.
// Variants without settings have braces because serde ignores unknown keys in a unit variant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Wrapper {
    /// Hides elements by holding them at 0, or at the bound nearest to it.
    Mask {
        /// The elements to hide.
        elements: Vec<usize>,
    },
    /// Corrupts each element independently at every step.
    Noise {
        /// The standard deviation of the Gaussian noise added to elements of a box.
        std: Option<f64>,
        /// The chance that a discrete element is replaced by a uniform draw.
        probability: Option<f64>,
        /// The elements to corrupt; all of them if this is not set.
        elements: Option<Vec<usize>>,
    },
    /// Sets one element to 0, drawn afresh at every step.
    Blank {},
    /// Shows the latest observations, oldest first, padded with the episode's first.
    FrameStack {
        /// How many to show.
        frames: usize,
    },
    /// Gives every image a new size. A pixel is the mean of the area that it covers.
    Resize {
        /// Rows.
        height: usize,
        /// Pixels in a row.
        width: usize,
    },
    /// Replaces the three colours of every image by their luma, and drops that axis.
    GreyScale {},
    /// Appends the action that led to the observation.
    PreviousAction {},
    /// Appends the reward that came with the observation.
    PreviousReward {},
    /// Maps box elements to `(x - mean) / std`, or from their bounds to [-1, 1] if neither is set.
    Normalize {
        /// What to subtract; 0 if only `std` is set.
        mean: Option<PerElement>,
        /// What to divide by; 1 if only `mean` is set.
        std: Option<PerElement>,
    },
    /// Keeps some fields of a Dict observation.
    Fields {
        /// Their names.
        keep: Vec<String>,
    },
    /// Shows the index of the true state in the task's model, in place of the observation.
    TrueState {},
    /// Doubles the Discrete actions: only the second half show the next observation, at a price.
    Measure {
        /// What one look costs.
        cost: f64,
    },
    /// Turns each box of a few whole numbers into a MultiDiscrete, which a network reads one-hot.
    Categories {},
}

impl Wrapper {
    /// `inner` under this wrapper, which is entry `position` of `env.wrappers`.
    pub(crate) fn around(
        &self,
        inner: Box<dyn Backend>,
        slots: usize,
        position: usize,
    ) -> Result<Box<dyn Backend>> {
        let place = Place(position);
        let (space, actions) = (&inner.spec().observations, &inner.spec().actions);
        match self {
            Self::Mask { elements } => wrap(mask::Mask::new(space, elements, place)?, inner, slots),
            Self::Noise { std, probability, elements } => {
                let elements = elements.as_deref();
                wrap(noise::Noise::new(space, *std, *probability, elements, place)?, inner, slots)
            }
            Self::Blank {} => wrap(blank::Blank::new(space, place)?, inner, slots),
            Self::FrameStack { frames } => {
                wrap(frame_stack::FrameStack::new(space, *frames, slots, place)?, inner, slots)
            }
            &Self::Resize { height, width } => {
                wrap(Images::new(space, Change::Resize { height, width }, place)?, inner, slots)
            }
            Self::Categories {} => wrap(categories::Categories::new(space, place)?, inner, slots),
            Self::GreyScale {} => wrap(Images::new(space, Change::Grey, place)?, inner, slots),
            Self::PreviousAction {} => wrap(previous::PreviousAction::new(actions), inner, slots),
            Self::PreviousReward {} => wrap(previous::PreviousReward, inner, slots),
            Self::Normalize { mean, std } => {
                let (mean, std) = (mean.as_ref(), std.as_ref());
                wrap(normalize::Normalize::new(space, mean, std, place)?, inner, slots)
            }
            Self::Fields { keep } => {
                wrap(select::Select::fields(space, keep, place)?, inner, slots)
            }
            Self::TrueState {} => Ok(Box::new(true_state::TrueState::new(inner, slots, place)?)),
            Self::Measure { cost } => Ok(Box::new(measure::Measure::new(inner, *cost, place)?)),
        }
    }
}

/// A wrapper's position in `env.wrappers`, for error messages.
#[derive(Clone, Copy)]
struct Place(usize);

impl Place {
    fn refuse(self, key: &str, cause: impl std::fmt::Display) -> Error {
        Error::input(format!("env.wrappers[{}].{key}: {cause}", self.0))
    }

    /// For each element of `space`, whether the `elements` key lists it.
    fn chosen(self, space: &Space, elements: &[usize]) -> Result<Vec<bool>> {
        if elements.is_empty() {
            return Err(self.refuse("elements", "must list at least one element"));
        }
        let mut chosen = vec![false; space.width()];
        let last = chosen.len() - 1;
        for &element in elements {
            *chosen.get_mut(element).ok_or_else(|| {
                self.refuse("elements", format!("{space} has elements 0 to {last}, not {element}"))
            })? = true;
        }
        Ok(chosen)
    }
}

//! A space seen one float at a time.

use crate::{Error, Result, Space};

/// An `f32` holds every whole number up to this one.
const MAX_CHOICES: usize = 1 << 24;
const MAX_WIDTH: usize = 1 << 24;

/// What one float of a row stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Element {
    /// An index below this count.
    Choice(usize),
    /// An element of a box.
    Real { low: f32, high: f32 },
}

impl Space {
    /// One entry for each float of a row.
    pub(crate) fn elements(&self) -> Vec<Element> {
        match self {
            Self::Discrete(count) => vec![Element::Choice(*count)],
            Self::MultiDiscrete(counts) => counts.iter().copied().map(Element::Choice).collect(),
            Self::MultiBinary(length) => vec![Element::Choice(2); *length],
            Self::Box(array) => {
                let bounds = array.low.iter().zip(&array.high);
                bounds.map(|(&low, &high)| Element::Real { low, high }).collect()
            }
            Self::Tuple(parts) => parts.iter().flat_map(Self::elements).collect(),
            Self::Dict(parts) => parts.values().flat_map(Self::elements).collect(),
        }
    }

    /// The number of options of each discrete element. An action mask has them end to end.
    pub fn option_counts(&self) -> Vec<usize> {
        let count = |element| match element {
            Element::Choice(count) => Some(count),
            Element::Real { .. } => None,
        };
        self.elements().into_iter().filter_map(count).collect()
    }

    /// The sum of the [`option_counts`](Self::option_counts), without allocating.
    pub(crate) fn mask_width(&self) -> usize {
        match self {
            Self::Discrete(count) => *count,
            Self::MultiDiscrete(counts) => counts.iter().copied().fold(0, usize::saturating_add),
            Self::MultiBinary(length) => length.saturating_mul(2),
            Self::Box(_) => 0,
            Self::Tuple(parts) => parts.iter().map(Self::mask_width).fold(0, usize::saturating_add),
            Self::Dict(parts) => {
                parts.values().map(Self::mask_width).fold(0, usize::saturating_add)
            }
        }
    }

    /// [`leaves`](Self::leaves), to change.
    pub(crate) fn leaves_mut(&mut self) -> Vec<&mut Self> {
        match self {
            Self::Tuple(parts) => parts.iter_mut().flat_map(Self::leaves_mut).collect(),
            Self::Dict(parts) => parts.values_mut().flat_map(Self::leaves_mut).collect(),
            leaf => vec![leaf],
        }
    }

    /// Refuses a space that has no values, or whose values do not fit a row of floats.
    pub fn validate(&self) -> Result<()> {
        let widths = self.leaves().into_iter().map(Self::width);
        if widths.fold(0, usize::saturating_add) > MAX_WIDTH {
            return Err(Error::input(format!("{self} has more than {MAX_WIDTH} elements")));
        }
        if self.width() == 0 {
            return Err(Error::input(format!("{self} has no elements")));
        }
        for leaf in self.leaves() {
            let refuse = |cause: String| Err(Error::input(format!("{leaf} {cause}")));
            if let Self::Box(array) = leaf {
                let size = array.shape.iter().try_fold(1usize, |size, &n| size.checked_mul(n));
                if size != Some(array.low.len()) || size != Some(array.high.len()) {
                    return refuse("needs a low and a high bound for each element".into());
                }
            }
            for element in leaf.elements() {
                match element {
                    Element::Choice(1..=MAX_CHOICES) => {}
                    Element::Choice(_) => {
                        return refuse(format!("must have from 1 to {MAX_CHOICES} values"));
                    }
                    Element::Real { low, high } if low <= high => {}
                    Element::Real { low, high } => {
                        return refuse(format!("has a low bound of {low} and a high of {high}"));
                    }
                }
            }
        }
        Ok(())
    }
}

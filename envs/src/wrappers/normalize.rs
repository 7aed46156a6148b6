//! A fixed affine map on the boxes of the observation.

use serde::{Deserialize, Serialize};

use super::{
    Place,
    transform::{Cause, Transform},
};
use crate::{Result, Space, elements::Element};

/// A setting that has a value for each element of the observation's boxes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number or a list of numbers")]
#[non_exhaustive]
pub enum PerElement {
    /// The same for all.
    All(f64),
    /// One each, in order. Discrete elements are not counted.
    Each(Vec<f64>),
}

pub(super) struct Normalize {
    /// The mean and std of every element; [`UNCHANGED`] for those that are left alone.
    maps: Vec<(f32, f32)>,
}

const UNCHANGED: (f32, f32) = (0.0, 1.0);

impl Normalize {
    pub(super) fn new(
        space: &Space,
        mean: Option<&PerElement>,
        std: Option<&PerElement>,
        place: Place,
    ) -> Result<Self> {
        let elements = space.elements();
        let is_real = |element: &Element| matches!(element, Element::Real { .. });
        let reals = elements.iter().filter(|element| is_real(element)).count();
        if reals == 0 {
            return Err(place.refuse("kind", format!("`normalize` needs a Box, not {space}")));
        }
        if mean.is_none() && std.is_none() {
            return Self::from_bounds(space, place);
        }
        let values = |key, setting: Option<&PerElement>, default| match setting {
            None => Ok(vec![default; reals]),
            Some(PerElement::All(value)) => Ok(vec![*value as f32; reals]),
            Some(PerElement::Each(list)) if list.len() == reals => {
                Ok(list.iter().map(|&value| value as f32).collect())
            }
            Some(PerElement::Each(list)) => Err(place.refuse(
                key,
                format!("has {} numbers, but the boxes of {space} have {reals}", list.len()),
            )),
        };
        let (means, stds) = (values("mean", mean, 0.0)?, values("std", std, 1.0)?);
        if let Some(mean) = means.iter().find(|mean| !mean.is_finite()) {
            return Err(place.refuse("mean", format!("must be finite, not {mean}")));
        }
        if let Some(std) = stds.iter().find(|std| !(std.is_finite() && **std > 0.0)) {
            return Err(place.refuse("std", format!("must be finite and above 0, not {std}")));
        }
        let mut given = means.into_iter().zip(stds);
        let maps = elements.iter().map(|element| is_real(element).then(|| given.next()).flatten());
        Ok(Self { maps: maps.map(|map| map.unwrap_or(UNCHANGED)).collect() })
    }

    fn from_bounds(space: &Space, place: Place) -> Result<Self> {
        let map = |element| match element {
            Element::Real { low, high } if (high - low).is_finite() => {
                let radius = (high - low) / 2.0;
                Some((low + radius, if radius > 0.0 { radius } else { 1.0 }))
            }
            _ => None,
        };
        let maps: Vec<_> = space.elements().into_iter().map(map).collect();
        if maps.iter().all(Option::is_none) {
            return Err(place.refuse("std", format!("is needed, because {space} has no bounds")));
        }
        Ok(Self { maps: maps.into_iter().map(|map| map.unwrap_or(UNCHANGED)).collect() })
    }

    fn map(maps: &[(f32, f32)], values: &mut [f32]) {
        for (value, (mean, std)) in values.iter_mut().zip(maps) {
            *value = (*value - mean) / std;
        }
    }
}

impl Transform for Normalize {
    type State = ();

    fn space(&self, input: &Space) -> Space {
        let (mut space, mut offset) = (input.clone(), 0);
        for leaf in space.leaves_mut() {
            let maps = &self.maps[offset..][..leaf.width()];
            offset += maps.len();
            if let Space::Box(array) = leaf {
                Self::map(maps, &mut array.low);
                Self::map(maps, &mut array.high);
                array.integer &= maps.iter().all(|&map| map == UNCHANGED);
            }
        }
        space
    }

    fn blank(&self) {}

    fn apply(&self, _: &mut (), _: Cause, input: &[f32], output: &mut [f32]) {
        output.copy_from_slice(input);
        Self::map(&self.maps, output);
    }
}

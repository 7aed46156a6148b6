//! Hides chosen elements of the observation.

use super::{
    Place,
    transform::{Cause, Transform},
};
use crate::{Result, Space, elements::Element};

pub(super) struct Mask {
    /// Each hidden element, and the constant that it shows instead.
    hidden: Vec<(usize, f32)>,
}

impl Mask {
    pub(super) fn new(space: &Space, elements: &[usize], place: Place) -> Result<Self> {
        let chosen = place.chosen(space, elements)?;
        let hidden = space.elements().into_iter().enumerate().filter(|&(index, _)| chosen[index]);
        let hidden = hidden.map(|(index, element)| match element {
            Element::Choice(_) => (index, 0.0),
            Element::Real { low, high } => (index, 0.0f32.clamp(low, high)),
        });
        Ok(Self { hidden: hidden.collect() })
    }
}

impl Transform for Mask {
    type State = ();

    fn space(&self, input: &Space) -> Space {
        input.clone()
    }

    fn blank(&self) {}

    fn apply(&self, _: &mut (), _: Cause, input: &[f32], output: &mut [f32]) {
        output.copy_from_slice(input);
        for &(index, constant) in &self.hidden {
            output[index] = constant;
        }
    }
}

//! Declares whole numbers to be categories, which a network then reads one-hot.

use super::{
    Place,
    transform::{Cause, Transform},
};
use crate::{BoxSpace, Result, Space};

/// More values than this are a quantity, such as a pixel's brightness.
const MOST_VALUES: f32 = 64.0;

pub(super) struct Categories {
    /// For each element of the observation, the value of its category 0.
    least: Vec<f32>,
}

fn are_categories(array: &BoxSpace) -> bool {
    array.integer && array.low.iter().zip(&array.high).all(|(low, high)| high - low < MOST_VALUES)
}

impl Categories {
    pub(super) fn new(space: &Space, place: Place) -> Result<Self> {
        let (mut least, mut found) = (Vec::new(), false);
        for leaf in space.leaves() {
            match leaf {
                Space::Box(array) if are_categories(array) => {
                    least.extend(&array.low);
                    found = true;
                }
                _ => least.resize(least.len() + leaf.width(), 0.0),
            }
        }
        if !found {
            let cause = format!(
                "{space} has no box of whole numbers with at most {MOST_VALUES} values each"
            );
            return Err(place.refuse("kind", cause));
        }
        Ok(Self { least })
    }
}

impl Transform for Categories {
    type State = ();

    fn space(&self, input: &Space) -> Space {
        let mut space = input.clone();
        for leaf in space.leaves_mut() {
            if let Space::Box(array) = leaf
                && are_categories(array)
            {
                let counts =
                    array.low.iter().zip(&array.high).map(|(low, high)| (high - low) as usize + 1);
                *leaf = Space::MultiDiscrete(counts.collect());
            }
        }
        space
    }

    fn blank(&self) {}

    fn apply(&self, _: &mut (), _: Cause, input: &[f32], output: &mut [f32]) {
        for ((output, input), least) in output.iter_mut().zip(input).zip(&self.least) {
            *output = input - least;
        }
    }
}

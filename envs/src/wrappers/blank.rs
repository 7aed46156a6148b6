//! Zeroes one element of the observation, drawn afresh at every step.

use rand::RngExt;

use super::{
    Place,
    transform::{Cause, Transform},
};
use crate::{
    Result, Space,
    rng::{self, Rng},
};

pub(super) struct Blank {
    /// Keeps the draws of two such wrappers apart.
    position: u64,
}

impl Blank {
    pub(super) fn new(space: &Space, place: Place) -> Result<Self> {
        if space.width() < 2 {
            let cause = format!("`blank` would always hide the only element of {space}");
            return Err(place.refuse("kind", cause));
        }
        Ok(Self { position: place.0 as u64 })
    }
}

impl Transform for Blank {
    type State = Rng;

    fn space(&self, input: &Space) -> Space {
        let mut space = input.clone();
        for leaf in space.leaves_mut() {
            if let Space::Box(array) = leaf {
                array.low.iter_mut().for_each(|low| *low = low.min(0.0));
                array.high.iter_mut().for_each(|high| *high = high.max(0.0));
            }
        }
        space
    }

    fn blank(&self) -> Rng {
        rng::seeded(0)
    }

    fn apply(&self, rng: &mut Rng, cause: Cause, input: &[f32], output: &mut [f32]) {
        if let Cause::Reset { seed } = cause {
            *rng = rng::stream(rng::nth(seed, self.position), "blanked element");
        }
        output.copy_from_slice(input);
        output[rng.random_range(0..input.len())] = 0.0;
    }
}

//! Shows the latest few observations together.

use super::{
    Place,
    transform::{Cause, Transform},
};
use crate::{BoxSpace, Result, Space, batch::check_size};

const MAX_FRAMES: usize = 1024;

/// The most floats in a stack. Its space holds two bounds for each, in every copy of the spec.
const MAX_WIDTH: usize = 1 << 22;

pub(super) struct FrameStack {
    frames: usize,
    /// Of the whole stack.
    width: usize,
}

impl FrameStack {
    pub(super) fn new(space: &Space, frames: usize, slots: usize, place: Place) -> Result<Self> {
        let most = MAX_FRAMES.min(MAX_WIDTH / space.width()).max(1);
        if !(1..=most).contains(&frames) {
            return Err(place.refuse("frames", format!("must be from 1 to {most}, not {frames}")));
        }
        let width = frames * space.width();
        check_size(slots, width).map_err(|cause| place.refuse("frames", cause))?;
        Ok(Self { frames, width })
    }
}

impl Transform for FrameStack {
    /// The stack as last shown.
    type State = Vec<f32>;

    fn space(&self, input: &Space) -> Space {
        match input {
            Space::Box(array) => Space::Box(BoxSpace {
                shape: [&[self.frames], &array.shape[..]].concat(),
                low: array.low.repeat(self.frames),
                high: array.high.repeat(self.frames),
                integer: array.integer,
            }),
            Space::Discrete(count) => Space::MultiDiscrete(vec![*count; self.frames]),
            Space::MultiDiscrete(counts) => Space::MultiDiscrete(counts.repeat(self.frames)),
            Space::MultiBinary(_) => Space::MultiBinary(self.width),
            Space::Tuple(_) | Space::Dict(_) => Space::Tuple(vec![input.clone(); self.frames]),
        }
    }

    fn blank(&self) -> Vec<f32> {
        vec![0.0; self.width]
    }

    fn fits(&self, stack: &Vec<f32>) -> bool {
        stack.len() == self.width
    }

    fn apply(&self, stack: &mut Vec<f32>, cause: Cause, input: &[f32], output: &mut [f32]) {
        if let Cause::Reset { .. } = cause {
            stack.chunks_exact_mut(input.len()).for_each(|frame| frame.copy_from_slice(input));
        } else {
            stack.copy_within(input.len().., 0);
            stack[self.width - input.len()..].copy_from_slice(input);
        }
        output.copy_from_slice(stack);
    }
}

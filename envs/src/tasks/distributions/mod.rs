//! The task distributions of "Offline Meta Learning of Exploration" by Dorfman, Shenfeld and
//! Tamar, and one whose tasks are made of parts.

mod grid_search;
mod gridworld;
mod plane;
mod sliders;

pub use grid_search::GridSearch;

use super::{Args, Task, invalid_action};
use crate::{Result, trials::MAX_EPISODES};

/// The most that an action moves along one axis.
const STRIDE: f32 = 0.1;

pub(crate) fn tasks() -> Vec<Task> {
    [gridworld::task()].into_iter().chain(plane::tasks()).chain([sliders::task()]).collect()
}

/// The setting `episodes`, the length of a trial.
fn episodes(args: &mut Args, default: u32) -> Result<u32> {
    Ok(args.integer("episodes", 1..=MAX_EPISODES)?.unwrap_or(default))
}

/// An action of `N` reals, each clipped to the stride.
fn strides<const N: usize>(action: &[f32]) -> Result<[f32; N]> {
    match <[f32; N]>::try_from(action) {
        Ok(action) if action.iter().all(|value| value.is_finite()) => {
            Ok(action.map(|value| value.clamp(-STRIDE, STRIDE)))
        }
        _ => Err(invalid_action(action, &format!("{N} finite numbers"))),
    }
}

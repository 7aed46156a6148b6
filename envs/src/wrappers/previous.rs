//! Appends the previous action or reward to the observation.

use super::transform::{Cause, Transform};
use crate::{Space, View};

pub(super) struct PreviousAction {
    /// The action space, widened to hold `none`.
    space: Space,
    /// What the first step shows: an extra index for a discrete action, and zeros otherwise.
    none: Vec<f32>,
}

impl PreviousAction {
    pub(super) fn new(actions: &Space) -> Self {
        let (mut space, mut none) = (actions.clone(), Vec::new());
        for leaf in space.leaves_mut() {
            let counts = match leaf {
                Space::Discrete(count) => std::slice::from_mut(count),
                Space::MultiDiscrete(counts) => counts,
                _ => {
                    if let Space::Box(array) = leaf {
                        array.low.iter_mut().for_each(|low| *low = low.min(0.0));
                        array.high.iter_mut().for_each(|high| *high = high.max(0.0));
                    }
                    none.resize(none.len() + leaf.width(), 0.0);
                    continue;
                }
            };
            for count in counts {
                none.push(*count as f32);
                *count += 1;
            }
        }
        Self { space, none }
    }
}

impl Transform for PreviousAction {
    type State = ();

    fn space(&self, input: &Space) -> Space {
        Space::Tuple(vec![input.clone(), self.space.clone()])
    }

    fn blank(&self) {}

    fn apply(&self, _: &mut (), cause: Cause, input: &[f32], output: &mut [f32]) {
        let (observation, appended) = output.split_at_mut(input.len());
        observation.copy_from_slice(input);
        appended.copy_from_slice(match cause {
            Cause::Reset { .. } => &self.none,
            Cause::Step { action, .. } => action,
        });
    }
}

pub(super) struct PreviousReward;

impl Transform for PreviousReward {
    type State = ();

    /// A reward can give the hidden state away.
    const VIEW: View = View::Revealing;

    /// The reward has no bounds even if the task declares a range, so that a policy reads it in
    /// the same way on a version of the task that declares none.
    fn space(&self, input: &Space) -> Space {
        Space::Tuple(vec![input.clone(), Space::unbounded(1)])
    }

    fn blank(&self) {}

    fn apply(&self, _: &mut (), cause: Cause, input: &[f32], output: &mut [f32]) {
        output[..input.len()].copy_from_slice(input);
        output[input.len()] = match cause {
            Cause::Reset { .. } => 0.0,
            Cause::Step { reward, .. } => reward as f32,
        };
    }
}

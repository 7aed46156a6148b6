//! Replayed steps, each with the observations before it.

use crate::{
    experience::{Drawn, Windows},
    nn::ActionLayout,
};

/// Every field has one row for each step.
#[derive(Default)]
pub(super) struct Steps {
    /// The observations up to the one that followed the step, as far back as its window goes.
    histories: Vec<Vec<f32>>,
    /// The floats in an observation.
    width: usize,
    /// Coded, and zeros at an episode's first step.
    pub(super) previous_actions: Vec<f32>,
    pub(super) first: Vec<bool>,
    pub(super) actions: Vec<f32>,
    pub(super) rewards: Vec<f32>,
    pub(super) terminated: Vec<bool>,
    pub(super) masks: Vec<bool>,
    pub(super) next_masks: Vec<bool>,
}

/// A moment, from the step's point of view.
#[derive(Clone, Copy)]
pub(super) enum When {
    Before,
    Now,
    Next,
}

impl Steps {
    pub(super) fn gather(source: &dyn Windows, drawn: &[Drawn], layout: &ActionLayout) -> Self {
        let mut steps = Self::default();
        for drawn in drawn {
            let (now, mut history, mut position) = (source.span(drawn.id).burn_in, Vec::new(), 0);
            let terminated = source.read(drawn.id, 0..now + 2, &mut |row| {
                steps.width = row.observation.len();
                history.extend_from_slice(row.observation);
                if position == now {
                    let coded = &mut steps.previous_actions;
                    match row.previous {
                        Some((action, _)) => layout.push(action, coded),
                        None => coded.resize(coded.len() + layout.width(), 0.0),
                    }
                    steps.first.push(row.previous.is_none());
                    steps.masks.extend_from_slice(row.mask);
                } else if let Some((action, reward)) = row.previous.filter(|_| position > now) {
                    layout.push(action, &mut steps.actions);
                    steps.rewards.push(reward);
                    steps.next_masks.extend_from_slice(row.mask);
                }
                position += 1;
            });
            steps.terminated.push(terminated);
            steps.histories.push(history);
        }
        steps
    }

    /// For each step, the latest `frames` observations at that moment, or as many as its episode had.
    pub(super) fn stacks(&self, when: When, frames: usize) -> Vec<&[f32]> {
        let later = When::Next as usize - when as usize;
        let stack = |history: &'_ Vec<f32>| {
            let end = history.len() - later * self.width;
            end.saturating_sub(frames * self.width)..end
        };
        self.histories.iter().map(|history| &history[stack(history)]).collect()
    }
}

//! The steps since the last update, kept by environment.

use halflight_envs::{Step, Transitions};
use halflight_kernels::Sequences;
use serde::{Deserialize, Serialize};

use crate::{
    methods::{ais::Outcomes, foresight::Stretch},
    nn::{Encoder, Inputs, Matrix, Mlp, values},
};

/// One environment's steps.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Lane {
    /// The actor's memory before the first step.
    pub(super) actor_state: Vec<f32>,
    /// Scaled as they were when the actor read them, so that the probability ratio starts at 1.
    pub(super) inputs: Vec<f32>,
    pub(super) first: Vec<bool>,
    pub(super) masks: Vec<bool>,
    /// The coded actions as they were drawn, before clipping.
    pub(super) drawn: Vec<f32>,
    pub(super) log_probabilities: Vec<f32>,
    /// The noise of the actor's latent. Its posterior reuses it, so that the ratio is 1 where that
    /// equals the prior.
    pub(super) noise: Vec<f32>,
    pub(super) steps: Vec<Step>,
    /// The inputs that followed each truncated step and the last step, within their episodes.
    bootstraps: Vec<f32>,
    /// For the AIS losses and a latent: the coded actions as taken, and the next observations' features.
    taken: Vec<f32>,
    next: Vec<f32>,
}

impl Lane {
    /// Completes the step that the actor began.
    pub(super) fn finish_step(
        &mut self,
        step: &Transitions,
        slot: usize,
        inputs: &Inputs,
        last: bool,
        outcomes: bool,
    ) {
        self.steps.push(step.steps[slot]);
        if last || step.steps[slot].truncated {
            inputs.push_slot(&step.after, slot, &mut self.bootstraps);
        }
        if outcomes {
            inputs.actions.push(step.after.previous_action(slot), &mut self.taken);
            inputs.features.push(step.after.observation(slot), &mut self.next);
        }
    }
}

/// A critic's view of one lane.
pub(super) struct Values {
    pub(super) now: Vec<f32>,
    /// The value of what followed each step, seen with that episode's memory.
    pub(super) next: Vec<f32>,
}

/// Runs a critic over full lanes from `state`. Also returns its memory after their last steps.
pub(super) fn estimate(
    lanes: &[Lane],
    (encoder, critic): (&Encoder, &Mlp),
    state: &[f32],
    inputs: &Inputs,
) -> (Vec<Values>, Vec<f32>) {
    let (width, length) = (inputs.width(), lanes[0].steps.len());
    let cut_short = |lane: &Lane, time: usize| lane.steps[time].truncated && time + 1 < length;
    // A truncated episode's last observation goes between its last step and the next episode.
    let (mut rows, mut resets, mut lengths, mut last_rows) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for lane in lanes {
        let (start, mut bootstraps) = (resets.len(), lane.bootstraps.chunks(width));
        for (time, row) in lane.inputs.chunks(width).enumerate() {
            rows.extend_from_slice(row);
            resets.push(lane.first[time]);
            if cut_short(lane, time) {
                rows.extend(bootstraps.next().into_iter().flatten());
                resets.push(false);
            }
        }
        last_rows.extend(bootstraps.flatten());
        lengths.push(resets.len() - start);
    }
    let (z, state) =
        encoder.unroll(inputs.matrix(rows), &Sequences::with_resets(lengths, resets), state);
    let (last_z, _) =
        encoder.unroll(inputs.matrix(last_rows), &Sequences::new(vec![1; lanes.len()]), &state);
    let (all, mut row) = (values(&critic.forward(z)), 0);
    let lane_values = |(lane, last): (&Lane, f32)| {
        let mut found = Values { now: Vec::new(), next: Vec::new() };
        for time in 0..length {
            found.now.push(all[row]);
            found.next.push(if time + 1 < length { all[row + 1] } else { last });
            row += 1 + usize::from(cut_short(lane, time));
        }
        found
    };
    (lanes.iter().zip(values(&critic.forward(last_z))).map(lane_values).collect(), state)
}

/// What the update needs of a lane besides its steps.
pub(super) struct Estimates {
    pub(super) critic_state: Vec<f32>,
    pub(super) advantages: Vec<f32>,
    pub(super) returns: Vec<f32>,
}

/// Whole lanes, one after the other.
pub(super) struct Minibatch {
    pub(super) inputs: Matrix,
    pub(super) sequences: Sequences,
    pub(super) actor_state: Vec<f32>,
    pub(super) masks: Vec<bool>,
    pub(super) drawn: Vec<f32>,
    pub(super) log_probabilities: Vec<f32>,
    pub(super) noise: Vec<f32>,
    pub(super) estimates: Estimates,
    pub(super) outcomes: Outcomes,
}

impl Minibatch {
    pub(super) fn gather(members: &[(Lane, Estimates)], inputs: &Inputs) -> Self {
        fn join<'a, T: Clone + 'a>(
            members: &'a [(Lane, Estimates)],
            field: impl Fn(&'a Lane, &'a Estimates) -> &'a Vec<T>,
        ) -> Vec<T> {
            members
                .iter()
                .map(|(lane, estimates)| &field(lane, estimates)[..])
                .collect::<Vec<_>>()
                .concat()
        }
        let lengths = members.iter().map(|(lane, _)| lane.steps.len()).collect();
        let steps = join(members, |lane, _| &lane.steps);
        Self {
            inputs: inputs.matrix(join(members, |lane, _| &lane.inputs)),
            sequences: Sequences::with_resets(lengths, join(members, |lane, _| &lane.first)),
            actor_state: join(members, |lane, _| &lane.actor_state),
            masks: join(members, |lane, _| &lane.masks),
            drawn: join(members, |lane, _| &lane.drawn),
            log_probabilities: join(members, |lane, _| &lane.log_probabilities),
            noise: join(members, |lane, _| &lane.noise),
            estimates: Estimates {
                critic_state: join(members, |_, of| &of.critic_state),
                advantages: join(members, |_, of| &of.advantages),
                returns: join(members, |_, of| &of.returns),
            },
            outcomes: Outcomes {
                actions: join(members, |lane, _| &lane.taken),
                rewards: steps.iter().map(|step| step.reward as f32).collect(),
                next: join(members, |lane, _| &lane.next),
                terminated: steps.iter().map(|step| step.terminated).collect(),
            },
        }
    }

    /// Each lane's steps, cut where an episode starts.
    pub(super) fn stretches(&self) -> Vec<Stretch> {
        let lanes = self.sequences.resets().chunks(self.sequences.lengths()[0]);
        let runs = lanes.flat_map(|lane| lane.chunk_by(|_, &first| !first));
        runs.map(|run| Stretch { learned: run.len(), steps: run.len() }).collect()
    }
}

//! Policies that know how `gridworld` hides its goal, as yardsticks for agents that must learn it.

use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};

use super::gridworld::{Cell, EPISODES, GOALS, Gridworld, MOVES, cell_of, goals, moved};
use crate::{ActionChoice, Env, EnvSpec, Memory, Observations, Policy, Result, rng::Rng};

/// The cells to visit in the first two episodes, until the goal is found.
///
/// No search does better. The first finds a new candidate at every step from the second, which is
/// as early as any can be reached. The other passes all that are left, each by a shortest path, so
/// from then on the return is that of knowing the goal.
#[rustfmt::skip]
const ROUTES: [&[Cell]; 2] = [
    &[
        [0, 1], [0, 2], [0, 3], [0, 4], [1, 4], [1, 3], [1, 2], [2, 2],
        [2, 1], [3, 1], [3, 2], [3, 3], [2, 3], [2, 4], [3, 4],
    ],
    &[[1, 0], [2, 0], [3, 0], [4, 0], [4, 1], [4, 2], [4, 3], [4, 4]],
];

/// A way to search `gridworld`. Each goes straight to the goal once it has been paid there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GridSearch {
    /// The search with the greatest expected return.
    BayesOptimal,
    /// Draws a goal from the posterior at each episode's start, and goes there.
    Thompson,
    /// The same, with a new draw whenever the last one is ruled out.
    ThompsonRedraw,
}

impl GridSearch {
    /// Whether `spec` is that of `gridworld`, unwrapped and with trials of the usual length.
    pub fn suits(spec: &EnvSpec) -> bool {
        let own = Gridworld::new(EPISODES).spec();
        (&spec.observations, &spec.actions, spec.time_limit, &spec.trials)
            == (&own.observations, &own.actions, own.time_limit, &own.trials)
    }
}

impl Policy for GridSearch {
    /// Whether each goal is ruled out, then the goal that was drawn.
    fn memory_width(&self) -> usize {
        GOALS + 1
    }

    fn reads_rewards(&self) -> bool {
        true
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        for (slot, action) in actions.iter_mut().enumerate() {
            let (ruled_out, drawn) = memory.row_mut(slot).split_at_mut(GOALS);
            let (clock, paid) = (seen.clock(slot), seen.previous_rewards[slot] > 0.0);
            for (goal, ruled_out) in goals().zip(&mut *ruled_out) {
                if !seen.first[slot] && (goal == cell_of(seen.arrival(slot))) != paid {
                    *ruled_out = 1.0;
                }
            }
            let possible = || (0..GOALS).filter(|&goal| ruled_out[goal] == 0.0);
            let known = possible().count() == 1;
            let missed = ruled_out[drawn[0] as usize] == 1.0;
            if known && paid || clock.step == 0 || missed && *self != Self::Thompson {
                drawn[0] = possible().choose(rng).unwrap_or(0) as f32;
            }
            let planned = ROUTES
                .get(clock.episode as usize)
                .filter(|_| *self == Self::BayesOptimal && !known)
                .and_then(|route| route.get(clock.step as usize).copied());
            let target = planned.or(goals().nth(drawn[0] as usize)).unwrap_or_default();
            *action = towards(cell_of(seen.observation(slot)), target, rng) as f32;
        }
        Ok(())
    }
}

/// A random first move of a shortest path.
fn towards(cell: Cell, target: Cell, rng: &mut Rng) -> usize {
    let distance = |[x, y]: Cell| x.abs_diff(target[0]) + y.abs_diff(target[1]);
    let nearer = (0..MOVES.len()).filter(|&action| distance(moved(cell, action)) < distance(cell));
    nearer.choose(rng).unwrap_or(0)
}

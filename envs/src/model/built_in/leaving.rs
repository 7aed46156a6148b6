//! The tasks of "Toward Learning POMDPs Beyond Full-Rank Actions and State Observability" by Shaw,
//! Manderson, Kessens and Roy, in which a cell emits its observation as the agent leaves it.

use crate::{
    Result,
    model::{Pomdp, PomdpBuilder},
};

/// What an action does in a cell: the law of the next cell and of the observation, and the reward.
type Effect = (Vec<(usize, f64)>, Vec<f64>, f64);

/// A model observes the state that it arrives in, so a state here is a cell and the last observation.
fn model<const A: usize, const O: usize>(
    cells: usize,
    starts: &[usize],
    (actions, observations): ([&str; A], [&str; O]),
    effect: impl Fn(usize, usize) -> Effect,
) -> Result<Pomdp> {
    PomdpBuilder::new(cells * O, actions, observations, 0.95)?
        .start(|row| row.add_uniform(starts.iter().map(|cell| cell * O)))?
        .transitions(|action, state, row| {
            let (arrivals, sights, _) = effect(action, state / O);
            for (cell, reach) in arrivals {
                (0..O).for_each(|seen| row.add(cell * O + seen, reach * sights[seen]));
            }
        })?
        .observations(|_, next, row| row.add(next % O, 1.0))?
        .rewards(|action, state| effect(action, state / O).2)
}

pub fn sense_float_reset(cells: usize) -> Result<Pomdp> {
    const FLOAT: usize = 1;
    const RESET: usize = 2;
    model(cells, &[0], (["sense", "float", "reset"], ["elsewhere", "first"]), |action, cell| {
        let arrivals = match action {
            FLOAT => vec![(cell.saturating_sub(1), 0.5), ((cell + 1).min(cells - 1), 0.5)],
            RESET => vec![(0, 1.0)],
            _ => vec![(cell, 1.0)],
        };
        let first = f64::from(action != FLOAT && cell == 0);
        (arrivals, vec![1.0 - first, first], f64::from(cell == 1))
    })
}

/// A cell is `2 * place + goal`, where the place is 0 at the cue and 1 at the junction.
pub fn restarting_t_maze() -> Result<Pomdp> {
    let names = (["up", "down", "left", "right"], ["cue-up", "cue-down", "junction"]);
    model(4, &[0, 1], names, |action, cell| {
        let (at_junction, goal) = (cell >= 2, cell % 2);
        let (arrivals, reward) = match action {
            0 | 1 if at_junction => {
                (vec![(0, 0.5), (1, 0.5)], if action == goal { 4.0 } else { -0.1 })
            }
            0 | 1 => (vec![(cell, 1.0)], 0.0),
            _ => (vec![(2 * (action - 2) + goal, 0.9), (cell, 0.1)], 0.0),
        };
        let sights = match (at_junction, goal) {
            (true, _) => vec![0.0, 0.0, 1.0],
            (_, 0) => vec![0.95, 0.05, 0.0],
            _ => vec![0.05, 0.95, 0.0],
        };
        (arrivals, sights, reward)
    })
}

/// Three cells, of which the middle one pays. If `directional`, it names the end that the agent
/// moves towards, and otherwise either end.
pub fn short_hallway(directional: bool) -> Result<Pomdp> {
    const MIDDLE: usize = 1;
    let names = (["left", "right", "stay", "reset"], ["end-left", "end-right"]);
    model(3, &[0, 1, 2], names, |action, cell| {
        let arrivals = match action {
            0 => vec![(cell.saturating_sub(1), 0.8), (cell, 0.2)],
            1 => vec![((cell + 1).min(2), 0.8), (cell, 0.2)],
            2 => vec![(cell, 1.0)],
            _ => (0..3).map(|next| (next, 1.0 / 3.0)).collect(),
        };
        let left = match (action, cell) {
            (2.., _) => 0.5,
            (_, MIDDLE) if !directional => 0.5,
            (0, MIDDLE) | (_, 0) => 0.8,
            _ => 0.2,
        };
        (arrivals, vec![left, 1.0 - left], f64::from(cell == MIDDLE))
    })
}

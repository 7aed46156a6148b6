//! Dec-Tiger, from "Taming Decentralized POMDPs" by Nair, Tambe, Yokoo, Pynadath and Marsella.

use super::Team;
use crate::{Result, model::PomdpBuilder};

/// A player's actions are to listen, to open the left door and to open the right one.
pub fn team() -> Result<Team> {
    const BOTH_LISTEN: usize = 0;
    let hears = |side: usize, state| if side == state { 0.85 } else { 0.15 };
    let joint = PomdpBuilder::new(["tiger-left", "tiger-right"], 9, 4, 1.0)?
        .transitions(|action, state, row| {
            if action == BOTH_LISTEN { row.add(state, 1.0) } else { row.add_uniform(0..2) }
        })?
        .observations(|action, state, row| match action {
            BOTH_LISTEN => (0..4).for_each(|heard| {
                row.add(heard, hears(heard / 2, state) * hears(heard % 2, state))
            }),
            _ => row.add_uniform(0..4),
        })?
        // For each player: whether the door that it opens hides the tiger.
        .rewards(|action, state| {
            match [action / 3, action % 3].map(|own| own.checked_sub(1).map(|door| door == state)) {
                [None, None] => -2.0,
                [Some(false), Some(false)] => 20.0,
                [Some(true), Some(true)] => -50.0,
                [Some(_), Some(_)] => -100.0,
                [Some(false), _] | [_, Some(false)] => 9.0,
                _ => -101.0,
            }
        })?;
    Team::new(joint, vec![3; 2], vec![2; 2])
}

//! The Mars rovers of "Achieving Goals in Decentralized POMDPs" by Amato and Zilberstein.

use super::{Team, successes};
use crate::{Result, model::PomdpBuilder};

const DRILL: usize = 4;
const SAMPLE: usize = 5;

/// The rovers' sites, and a bit for each site that is done.
fn parts(state: usize) -> ([usize; 2], usize) {
    ([state / 64, state / 16 % 4], state % 16)
}

fn next(state: usize, actions: [usize; 2], succeeds: [bool; 2]) -> usize {
    let ((mut sites, mut done), works) =
        (parts(state), actions.iter().any(|&action| action >= DRILL));
    for (rover, site) in sites.iter_mut().enumerate() {
        match actions[rover] {
            DRILL | SAMPLE => done |= 1 << *site,
            // Bit 0 of a site is set in the lower row, and bit 1 in the right column.
            direction if succeeds[rover] => {
                *site = *site & !(1 << (direction / 2)) | (direction % 2) << (direction / 2)
            }
            _ => {}
        }
    }
    if works && done == 15 { 0 } else { 64 * sites[0] + 16 * sites[1] + done }
}

fn reward(state: usize, actions: [usize; 2]) -> f64 {
    let (sites, done) = parts(state);
    let fresh = sites.map(|site| done >> site & 1 == 0);
    if actions.iter().any(|&action| action < DRILL) || fresh == [false; 2] {
        let own = |rover: usize| match (actions[rover], fresh[rover]) {
            (..DRILL, _) => -0.1,
            (_, false) => -1.0,
            (DRILL, _) => -10.0,
            _ => 2.0,
        };
        return own(0) + own(1);
    }
    match (sites, actions) {
        ([0, 0] | [3, 3], [DRILL, DRILL]) => 6.0,
        ([0, 0] | [3, 3], [SAMPLE, SAMPLE]) => 1.0,
        ([1, 1] | [2, 2], [SAMPLE, SAMPLE]) => 2.0,
        _ if sites[0] == sites[1] => 0.0,
        // The published optima rely on this table, in which only the first rover's action counts.
        (_, [SAMPLE, _]) => [1.0, 4.0][usize::from(fresh == [true; 2])],
        _ => [-11.0, 0.0][usize::from(fresh == [true; 2])],
    }
}

/// A rover's actions are up, down, left, right, drill and sample.
pub fn team() -> Result<Team> {
    let joint = PomdpBuilder::new(256, 36, 64, 1.0)?
        .start(|row| row.add(0, 1.0))?
        .transitions(|action, state, row| {
            successes().into_iter().for_each(|(which, chance)| {
                row.add(next(state, [action / 6, action % 6], which), chance)
            })
        })?
        .observations(|_, state, row| {
            let (sites, done) = parts(state);
            let [first, second] = sites.map(|site| site + 4 * (done >> site & 1));
            row.add(8 * first + second, 1.0);
        })?
        .rewards(|action, state| reward(state, [action / 6, action % 6]))?;
    Team::new(joint, vec![6; 2], vec![8; 2])
}

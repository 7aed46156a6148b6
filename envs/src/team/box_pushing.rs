//! Cooperative box pushing, from "Improved Memory-Bounded Dynamic Programming for Decentralized
//! POMDPs" by Seuken and Zilberstein.

use super::{Team, successes};
use crate::{Result, model::PomdpBuilder};

/// A cell from 0 to 3, and a heading: north, east, south or west.
type Pose = (usize, usize);

/// The first states: the left box, the right one, both, or the large one is home.
const GOALS: usize = 4;
const FORWARD: usize = 2;

/// What a player faces, in the order of its observations.
#[derive(Clone, Copy, PartialEq)]
enum Ahead {
    Empty,
    Wall,
    Player,
    SmallBox,
    LargeBox,
}

fn next_cell((cell, heading): Pose) -> usize {
    if heading == 1 { cell + 1 } else { cell.wrapping_sub(1) }
}

fn ahead(poses: [Pose; 2], player: usize) -> Ahead {
    match poses[player] {
        (0 | 3, 0) => Ahead::SmallBox,
        (_, 0) => Ahead::LargeBox,
        pose if pose.1 == 2 || next_cell(pose) > 3 => Ahead::Wall,
        pose if next_cell(pose) == poses[1 - player].0 => Ahead::Player,
        _ => Ahead::Empty,
    }
}

/// What each player walks into, if it goes forward, and whether both make for one empty cell.
fn attempts(poses: [Pose; 2], actions: [usize; 2]) -> ([Option<Ahead>; 2], bool) {
    let met = [0, 1].map(|player| (actions[player] == FORWARD).then(|| ahead(poses, player)));
    (met, met == [Some(Ahead::Empty); 2] && next_cell(poses[0]) == next_cell(poses[1]))
}

/// A player's actions are to turn left, turn right, go forward and stay.
pub fn team() -> Result<Team> {
    let all = (0..256).map(|code| [(code / 64, code / 16 % 4), (code / 4 % 4, code % 4)]);
    let poses: Vec<[Pose; 2]> = all.filter(|[left, right]| left.0 < right.0).collect();
    let number = |wanted: [Pose; 2]| GOALS + poses.partition_point(|&other| other < wanted);
    let (start, posed) = (number([(0, 1), (3, 3)]), |state: usize| {
        state.checked_sub(GOALS).map(|index| poses[index])
    });
    let next = |poses: [Pose; 2], actions: [usize; 2], succeeds: [bool; 2]| {
        let (met, collides) = attempts(poses, actions);
        let pushes = |kind| [0, 1].map(|player| succeeds[player] && met[player] == Some(kind));
        let moved = |player: usize| match (poses[player], actions[player]) {
            (pose, _) if !succeeds[player] || collides && succeeds == [true; 2] => pose,
            ((cell, heading), turn @ (0 | 1)) => (cell, (heading + [3, 1][turn]) % 4),
            (pose, _) if met[player] == Some(Ahead::Empty) => (next_cell(pose), pose.1),
            (pose, _) => pose,
        };
        match (pushes(Ahead::SmallBox), pushes(Ahead::LargeBox)) {
            ([true, false], _) => 0,
            ([false, true], _) => 1,
            ([true, true], _) => 2,
            (_, [true, true]) => 3,
            _ => number([0, 1].map(moved)),
        }
    };
    let joint = PomdpBuilder::new(GOALS + poses.len(), 16, 25, 1.0)?
        .start(|row| row.add(start, 1.0))?
        .transitions(|action, state, row| match posed(state) {
            None => row.add(start, 1.0),
            Some(poses) => successes().into_iter().for_each(|(which, chance)| {
                row.add(next(poses, [action / 4, action % 4], which), chance)
            }),
        })?
        .observations(|_, state, row| {
            row.add(
                posed(state)
                    .map_or(0, |poses| 5 * ahead(poses, 0) as usize + ahead(poses, 1) as usize),
                1.0,
            )
        })?
        .rewards(|action, state| {
            let pay = |met: Option<Ahead>| match met {
                Some(Ahead::SmallBox) => 10.0,
                None | Some(Ahead::Empty) => 0.0,
                Some(_) => -5.0,
            };
            posed(state).map_or(0.0, |poses| match attempts(poses, [action / 4, action % 4]) {
                ([Some(Ahead::LargeBox), Some(Ahead::LargeBox)], _) => 99.8,
                (_, true) => -10.2,
                ([first, second], _) => pay(first) + pay(second) - 0.2,
            })
        })?;
    Team::new(joint, vec![4; 2], vec![5; 2])
}

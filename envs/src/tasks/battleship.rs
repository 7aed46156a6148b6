//! POPGym's Battleship: the player sees only whether the last shot hit.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{
    Task,
    canvas::{self, INK, MARK, PAPER, WOOD},
    foreign_state, square_action,
};
use crate::{Env, EnvSpec, Picture, Result, Space, Step, rng, state};

const SHIPS: [usize; 4] = [2, 3, 3, 4];
const SHIP_SQUARES: usize = SHIPS[0] + SHIPS[1] + SHIPS[2] + SHIPS[3];
const HIT_REWARD: f64 = 1.0 / SHIP_SQUARES as f64;

/// The name, and the side of the board.
const LEVELS: [(&str, usize); 3] =
    [("BattleshipEasy", 8), ("BattleshipMedium", 10), ("BattleshipHard", 12)];

pub(crate) fn tasks() -> Vec<Task> {
    let task = |(name, side)| {
        let summary = format!("Sink four ships on an unseen board of {side} by {side}");
        Task::new(format!("popgym/{name}"), summary, move |_| Ok(Battleship::new(side)))
    };
    LEVELS.map(task).into()
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Square {
    Water,
    Ship,
    Missed,
    Hit,
}

#[derive(Clone)]
struct Battleship {
    side: usize,
    /// Row by row.
    board: Vec<Square>,
    steps: u32,
}

impl Battleship {
    fn new(side: usize) -> Self {
        Self { side, board: vec![Square::Water; side * side], steps: 0 }
    }

    fn max_steps(&self) -> u32 {
        self.board.len() as u32
    }

    /// One shot at every square returns 0 in all.
    fn miss_reward(&self) -> f64 {
        -1.0 / (self.board.len() - SHIP_SQUARES) as f64
    }

    /// Puts a ship in one of the free places, all equally likely.
    fn launch(&mut self, length: usize, rng: &mut rng::Rng) {
        loop {
            let (along, across) = if rng.random() { (1, self.side) } else { (self.side, 1) };
            let bow = along * rng.random_range(0..=self.side - length)
                + across * rng.random_range(0..self.side);
            let hull = (0..length).map(|part| bow + part * along);
            if hull.clone().all(|square| self.board[square] == Square::Water) {
                return hull.for_each(|square| self.board[square] = Square::Ship);
            }
        }
    }
}

impl Env for Battleship {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            time_limit: Some(self.max_steps()),
            reward_range: Some((self.miss_reward(), HIT_REWARD)),
            ..EnvSpec::new(Space::Discrete(2), Space::MultiDiscrete(vec![self.side; 2]))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        let mut rng = rng::seeded(seed);
        self.board.fill(Square::Water);
        SHIPS.into_iter().for_each(|length| self.launch(length, &mut rng));
        (self.steps, observation[0]) = (0, 0.0);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let square = &mut self.board[square_action(action, self.side)?];
        let is_hit = *square == Square::Ship;
        *square = match *square {
            Square::Ship | Square::Hit => Square::Hit,
            Square::Water | Square::Missed => Square::Missed,
        };
        self.steps = self.steps.saturating_add(1);
        observation[0] = is_hit.into();
        Ok(Step {
            reward: if is_hit { HIT_REWARD } else { self.miss_reward() },
            terminated: is_hit && !self.board.contains(&Square::Ship),
            truncated: self.steps >= self.max_steps(),
        })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(&self.board, self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (board, steps): (Vec<Square>, u32) = state::decode(saved)?;
        if board.len() != self.board.len() {
            return Err(foreign_state());
        }
        (self.board, self.steps) = (board, steps);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        Some(canvas::board(self.side, |square| match self.board[square] {
            Square::Water => PAPER,
            Square::Ship => WOOD,
            Square::Missed => MARK,
            Square::Hit => INK,
        }))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::tasks::original::Original;

    #[test]
    fn battleship_matches_python_step_for_step() {
        let (mut original, mut rng) = (Original::start(), rng::seeded(0));
        for (name, side) in LEVELS {
            let (mut ours, mut endings) = (Battleship::new(side), BTreeSet::new());
            original.make_like(name, &ours);
            for seed in 0..6 {
                let mut first = [f32::NAN];
                ours.reset(seed, &mut first).unwrap();
                assert_eq!(original.reset(seed), first);
                let ships: Vec<usize> = original.state();
                ours.board = ships.iter().map(|&at| [Square::Water, Square::Ship][at]).collect();
                let last_ship = ships.iter().rposition(|&ship| ship == 1).unwrap();
                for time in 1.. {
                    let afloat = ours.board.iter().position(|&square| square == Square::Ship);
                    let square = match seed % 3 {
                        // Sinks the last ship with the last shot.
                        0 => (last_ship + time) % (side * side),
                        1 if rng.random() => afloat.unwrap(),
                        _ => rng.random_range(0..side * side),
                    };
                    let step = original.step_on_square(&mut ours, square, side);
                    if step.ended() {
                        endings.insert((step.terminated, step.truncated));
                        break;
                    }
                }
            }
            assert_eq!(endings.len(), 3, "{name}");
        }
    }

    #[test]
    fn ships_are_placed_as_in_python() {
        let (mut original, mut ours) = (Original::start(), Battleship::new(8));
        original.make_like("BattleshipEasy", &ours);
        let start = |seed| {
            ours.reset(seed, &mut [0.0]).unwrap();
            ours.board.iter().map(|&square| u8::from(square == Square::Ship)).collect()
        };
        // How many pairs of ship squares touch in each direction, and then the squares themselves.
        original.assert_same_boards(3000, start, |board| {
            assert_eq!(board.iter().sum::<u8>(), 12);
            let pairs = |gap: usize| board.iter().zip(&board[gap..]).map(|(a, b)| a * b).sum();
            [&[pairs(1), pairs(8)], board].concat()
        });
    }
}

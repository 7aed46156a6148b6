//! POPGym's MineSweeper: the player sees only the count of mines around the last square tried.

use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::{
    Task,
    canvas::{self, INK, MARK, PAPER},
    foreign_state, square_action,
};
use crate::{Env, EnvSpec, Picture, Result, Space, Step, rng, state};

/// The name, the side of the board, and the number of mines.
const LEVELS: [(&str, usize, usize); 3] =
    [("MineSweeperEasy", 4, 2), ("MineSweeperMedium", 6, 6), ("MineSweeperHard", 8, 10)];

pub(crate) fn tasks() -> Vec<Task> {
    let task = |(name, side, mines)| {
        let summary = format!("Clear an unseen board of {side} by {side} that hides {mines} mines");
        Task::new(format!("popgym/{name}"), summary, move |_| Ok(MineSweeper::new(side, mines)))
    };
    LEVELS.map(task).into()
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Square {
    Safe,
    Mine,
    Cleared,
}

#[derive(Clone)]
struct MineSweeper {
    side: usize,
    mines: usize,
    /// Row by row.
    board: Vec<Square>,
    steps: u32,
}

impl MineSweeper {
    fn new(side: usize, mines: usize) -> Self {
        Self { side, mines, board: vec![Square::Safe; side * side], steps: 0 }
    }

    /// There is just time to clear each safe square.
    fn max_steps(&self) -> u32 {
        (self.board.len() - self.mines) as u32
    }

    /// Scaled so that returns lie between −1 and 1.
    fn reward(&self, tried: Square) -> f64 {
        let safe_squares = f64::from(self.max_steps());
        match tried {
            Square::Safe => 1.0 / safe_squares,
            Square::Mine => -0.5 - 1.0 / safe_squares,
            Square::Cleared => -0.5 / (safe_squares - 2.0),
        }
    }

    /// The square itself counts too.
    fn mines_around(&self, square: usize) -> usize {
        let near = |line: usize| line.saturating_sub(1)..self.side.min(line + 2);
        let block = near(square / self.side)
            .flat_map(|row| &self.board[row * self.side..][near(square % self.side)]);
        block.filter(|&&square| square == Square::Mine).count()
    }
}

impl Env for MineSweeper {
    fn spec(&self) -> EnvSpec {
        let counts = Space::Discrete(self.mines.min(9) + 1);
        EnvSpec {
            time_limit: Some(self.max_steps()),
            reward_range: Some((self.reward(Square::Mine), self.reward(Square::Safe))),
            ..EnvSpec::new(counts, Space::MultiDiscrete(vec![self.side; 2]))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.board.fill(Square::Safe);
        self.board[..self.mines].fill(Square::Mine);
        self.board.shuffle(&mut rng::seeded(seed));
        (self.steps, observation[0]) = (0, 0.0);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let square = square_action(action, self.side)?;
        let tried = self.board[square];
        if tried == Square::Safe {
            self.board[square] = Square::Cleared;
        }
        self.steps = self.steps.saturating_add(1);
        observation[0] = self.mines_around(square) as f32;
        let terminated = tried == Square::Mine || !self.board.contains(&Square::Safe);
        let truncated = !terminated && self.steps >= self.max_steps();
        Ok(Step { reward: self.reward(tried), terminated, truncated })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(&self.board, self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (board, steps): (Vec<Square>, u32) = state::decode(saved)?;
        let mines = board.iter().filter(|&&square| square == Square::Mine).count();
        if board.len() != self.board.len() || mines != self.mines {
            return Err(foreign_state());
        }
        (self.board, self.steps) = (board, steps);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        Some(canvas::board(self.side, |square| match self.board[square] {
            Square::Safe => PAPER,
            Square::Mine => INK,
            Square::Cleared => MARK,
        }))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::seq::IteratorRandom;

    use super::*;
    use crate::tasks::original::Original;

    #[test]
    fn minesweeper_matches_python_step_for_step() {
        let (mut original, mut rng) = (Original::start(), rng::seeded(0));
        for (name, side, mines) in LEVELS {
            let (mut ours, mut endings) = (MineSweeper::new(side, mines), BTreeSet::new());
            original.make_like(name, &ours);
            for seed in 0..15 {
                let mut first = [f32::NAN];
                ours.reset(seed, &mut first).unwrap();
                assert_eq!(original.reset(seed), first);
                let count = ours.board.iter().filter(|&&square| square == Square::Mine).count();
                let laid: Vec<usize> = original.state();
                assert_eq!(count, laid.iter().sum::<usize>());
                ours.board = laid.iter().map(|&mine| [Square::Safe, Square::Mine][mine]).collect();
                let kinds = &[Square::Safe, Square::Cleared, Square::Mine][..=seed as usize % 3];
                loop {
                    let choices = (0..side * side).filter(|&at| kinds.contains(&ours.board[at]));
                    let square = choices.choose(&mut rng).unwrap();
                    let step = original.step_on_square(&mut ours, square, side);
                    if step.ended() {
                        endings.insert((step.terminated, step.terminated && step.reward > 0.0));
                        break;
                    }
                }
            }
            assert_eq!(endings.len(), 3, "{name} should be won, lost and timed out");
        }
    }

    #[test]
    fn mines_are_laid_as_in_python() {
        let (mut original, mut ours) = (Original::start(), MineSweeper::new(6, 6));
        original.make_like("MineSweeperMedium", &ours);
        let start = |seed| {
            ours.reset(seed, &mut [0.0]).unwrap();
            ours.board.iter().map(|&square| u8::from(square == Square::Mine)).collect()
        };
        original.assert_same_boards(1500, start, |board| {
            [&[board.windows(2).map(|pair| pair[0] * pair[1]).sum()], board].concat()
        });
    }
}

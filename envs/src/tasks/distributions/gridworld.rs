//! Gridworld: find the one cell that pays, and return to it in later episodes.

use rand::RngExt;

use super::episodes;
use crate::{
    Env, EnvSpec, Move, Picture, Probes, Result, Space, Starts, Step, Trials, rng, state,
    tasks::{
        Task,
        canvas::{self, INK, PAPER, WOOD},
        discrete_action, foreign_state,
    },
    trials::known_task,
};

const SIDE: usize = 5;
const STEPS: u32 = 15;
const PIXELS: usize = 40;
pub(super) const EPISODES: u32 = 4;
/// The cells outside the 2 × 2 corner at the start.
pub(super) const GOALS: usize = SIDE * SIDE - 4;
/// Stay, up, right, down, left.
pub(super) const MOVES: [[isize; 2]; 5] = [[0, 0], [0, 1], [1, 0], [0, -1], [-1, 0]];
const HIT: f64 = 1.0;
const MISS: f64 = -0.1;

/// `[x, y]`, from the bottom left.
pub(super) type Cell = [usize; 2];

pub(super) fn task() -> Task {
    let summary = "Trials on a grid with a hidden goal (args: episodes)";
    Task::new("gridworld", summary, |args| Ok(Gridworld::new(episodes(args, EPISODES)?)))
}

/// The goal of each hidden task, in order.
pub(super) fn goals() -> impl Iterator<Item = Cell> {
    (0..SIDE * SIDE).map(|at| [at % SIDE, at / SIDE]).filter(|&[x, y]| x.max(y) > 1)
}

pub(super) fn cell_of(observation: &[f32]) -> Cell {
    [0, 1].map(|axis| observation[axis] as usize)
}

pub(super) fn moved(cell: Cell, action: usize) -> Cell {
    [0, 1].map(|axis| cell[axis].saturating_add_signed(MOVES[action][axis]).min(SIDE - 1))
}

fn reward(goal: Cell, arrival: Cell) -> f64 {
    if arrival == goal { HIT } else { MISS }
}

#[derive(Clone)]
pub(super) struct Gridworld {
    episodes: u32,
    starts: Starts,
    goal: Cell,
    cell: Cell,
    steps: u32,
}

impl Gridworld {
    pub(super) fn new(episodes: u32) -> Self {
        Self { episodes, starts: Starts::Fixed, goal: [2, 0], cell: [0, 0], steps: 0 }
    }

    fn observe(&self, observation: &mut [f32]) {
        observation.copy_from_slice(&self.cell.map(|index| index as f32));
    }
}

impl Env for Gridworld {
    fn spec(&self) -> EnvSpec {
        let cells = (0..SIDE).rev().flat_map(|y| (0..SIDE).map(move |x| [x as f32, y as f32]));
        let trials = Trials {
            reward_query: true,
            varied_starts: true,
            probes: Some(Probes { columns: SIDE, observations: cells.flatten().collect() }),
            ..Trials::new(self.episodes, GOALS, 0)
        };
        EnvSpec {
            time_limit: Some(STEPS),
            reward_range: Some((MISS, HIT)),
            trials: Some(trials),
            ..EnvSpec::new(Space::MultiDiscrete(vec![SIDE; 2]), Space::Discrete(MOVES.len()))
        }
    }

    fn set_task(&mut self, task: usize, starts: Starts) -> Result<()> {
        self.goal = goals().nth(known_task(task, GOALS)?).unwrap_or(self.goal);
        self.starts = starts;
        Ok(())
    }

    fn task_reward(&self, task: usize, step: Move) -> Option<f64> {
        Some(reward(goals().nth(task)?, cell_of(step.arrival)))
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        let mut rng = rng::seeded(seed);
        self.steps = 0;
        self.cell = loop {
            match (self.starts, [(); 2].map(|()| rng.random_range(0..SIDE))) {
                (Starts::Fixed, _) => break [0, 0],
                (Starts::Excluding, cell) if cell == self.goal => {}
                (_, cell) => break cell,
            }
        };
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        self.cell = moved(self.cell, discrete_action(action, MOVES.len())?);
        self.steps = self.steps.saturating_add(1);
        self.observe(observation);
        let truncated = self.steps >= STEPS;
        Ok(Step { reward: reward(self.goal, self.cell), terminated: false, truncated })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.goal, self.cell, self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (goal, cell, steps): (Cell, Cell, u32) = state::decode(saved)?;
        if goal.iter().chain(&cell).any(|&index| index >= SIDE) {
            return Err(foreign_state());
        }
        (self.goal, self.cell, self.steps) = (goal, cell, steps);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        Some(canvas::paint(SIDE * PIXELS, SIDE * PIXELS, |x, y| {
            let (x, y) = (x / PIXELS as f64, SIDE as f64 - y / PIXELS as f64);
            let (cell, [across, up]) =
                ([x as usize, y as usize], [x, y].map(|at| at.fract() - 0.5));
            if across.abs().max(up.abs()) > 0.48 || cell == self.cell && across.hypot(up) < 0.25 {
                INK
            } else if cell == self.goal {
                WOOD
            } else {
                PAPER
            }
        }))
    }
}

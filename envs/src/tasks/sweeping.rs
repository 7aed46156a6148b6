//! The continuous tasks of "Organizing Experience" by Pan, Zaheer, White, Patterson and White.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{
    Task,
    canvas::{self, INK, PAPER, WOOD},
    discrete_action, foreign_state,
};
use crate::{
    Env, EnvSpec, Picture, Result, Space, Step,
    rng::{self, Rng},
    state,
};

const RIVER_STEPS: u32 = 20_000;
const GRID_STEPS: u32 = 20_000;
/// The wall fills this range of x, below [`OPENING`].
const WALL: (f64, f64) = (0.5, 0.7);
const OPENING: f64 = 0.8;

pub(crate) fn tasks() -> Vec<Task> {
    let task = |id, summary, world, noise, steps| {
        Task::new(id, summary, move |args| {
            let noise = args.number("noise", 0.0..=1.0)?.unwrap_or(noise);
            let max_steps = args.max_steps(steps)?;
            Ok(Walk { world, noise, max_steps, place: [0.0; 2], steps: 0, rng: rng::seeded(0) })
        })
    };
    let river = "Swim upstream to a far reward, past a small one at the start (args: noise)";
    let grid = "Cross a square through the opening in a wall (args: noise)";
    vec![
        task("river-swim", river, World::River, 0.02, RIVER_STEPS),
        task("continuous-gridworld", grid, World::Grid, 0.01, GRID_STEPS),
    ]
}

#[derive(Clone, Copy, PartialEq)]
enum World {
    River,
    Grid,
}

#[derive(Clone)]
struct Walk {
    world: World,
    /// The standard deviation of a move's length.
    noise: f64,
    max_steps: u32,
    /// The river uses only x.
    place: [f64; 2],
    steps: u32,
    rng: Rng,
}

impl Walk {
    fn length(&mut self, mean: f64) -> f64 {
        mean + self.noise * self.rng.sample::<f64, _>(StandardNormal)
    }

    fn swim(&mut self, upstream: bool) -> Step {
        let x = self.place[0];
        let (forward, back) = match x {
            _ if !upstream => (0.0, 1.0),
            ..=0.05 => (0.4, 0.0),
            0.95.. => (0.0, 0.4),
            _ => (0.35, 0.05),
        };
        let luck = self.rng.random::<f64>();
        if luck < forward + back {
            let direction = if luck < forward { 1.0 } else { -1.0 };
            self.place[0] = (x + direction * self.length(0.1)).clamp(0.0, 1.0);
        }
        let reward = match self.place[0] {
            ..=0.05 => 0.005,
            0.95.. => 1.0,
            _ => 0.0,
        };
        Step { reward, ..Step::default() }
    }

    /// The actions are up, down, right and left.
    fn walk(&mut self, intended: usize) -> Step {
        let slips = self.rng.random::<f64>() < 0.1;
        let action = if slips { self.rng.random_range(0..4) } else { intended };
        let shift = self.length(0.05) * if action % 2 == 0 { 1.0 } else { -1.0 };
        let ([x, y], (west, east)) = (self.place, WALL);
        self.place = match action {
            0 | 1 if west < x && x < east => [x, (y + shift).clamp(OPENING, 1.0)],
            0 | 1 => [x, (y + shift).clamp(0.0, 1.0)],
            _ if y >= OPENING => [(x + shift).clamp(0.0, 1.0), y],
            _ if x <= west => [(x + shift).clamp(0.0, west), y],
            _ => [(x + shift).clamp(east, 1.0), y],
        };
        let terminated = self.place.iter().all(|&along| along >= 0.95);
        Step { reward: terminated.into(), terminated, truncated: false }
    }

    fn observe(&self, observation: &mut [f32]) {
        observation.iter_mut().zip(self.place).for_each(|(shown, along)| *shown = along as f32);
    }
}

impl Env for Walk {
    fn spec(&self) -> EnvSpec {
        let (axes, actions, discount) =
            if self.world == World::River { (1, 2, 0.99) } else { (2, 4, 0.9) };
        let observations = Space::vector(&[0.0; 2][..axes], &[1.0; 2][..axes]);
        EnvSpec {
            discount: Some(discount),
            time_limit: Some(self.max_steps),
            reward_range: Some((0.0, 1.0)),
            ..EnvSpec::new(observations, Space::Discrete(actions))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.place, self.steps, self.rng) = ([0.0, 1.0], 0, rng::seeded(seed));
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let step = match self.world {
            World::River => self.swim(discrete_action(action, 2)? == 1),
            World::Grid => self.walk(discrete_action(action, 4)?),
        };
        self.steps = self.steps.saturating_add(1);
        self.observe(observation);
        Ok(Step { truncated: !step.terminated && self.steps >= self.max_steps, ..step })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.place, self.steps, &self.rng)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (place, steps, rng): ([f64; 2], u32, Rng) = state::decode(saved)?;
        if !place.iter().all(|along| (0.0..=1.0).contains(along)) {
            return Err(foreign_state());
        }
        (self.place, self.steps, self.rng) = (place, steps, rng);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        (self.world == World::Grid).then(|| {
            canvas::paint(200, 200, |x, y| match (x / 200.0, 1.0 - y / 200.0) {
                (x, y) if (x - self.place[0]).hypot(y - self.place[1]) < 0.025 => WOOD,
                (x, y) if WALL.0 < x && x < WALL.1 && y < OPENING => INK,
                _ => PAPER,
            })
        })
    }
}

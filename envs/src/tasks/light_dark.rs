//! Light-Dark with beacons, from "Adaptive Information Belief Space Planning" by Barenboim and Indelman.

use std::{f64::consts::TAU, sync::Arc};

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{
    Task,
    canvas::{self, INK, PAPER, WOOD},
    discrete_action, foreign_state,
};
use crate::{
    DensityModel, Env, EnvSpec, Picture, Result, Space, Step,
    rng::{self, Rng},
    state,
};

type Point = [f64; 2];

const BEACONS: [Point; 6] =
    [[0.0, 0.0], [4.0, 0.0], [8.0, 0.0], [10.0, 2.0], [10.0, 6.0], [10.0, 10.0]];
const START: Point = [-0.5, -0.2];
const GOAL: Point = [10.0, 10.0];
/// The y of each forbidden disc.
const DISCS: [f64; 3] = [5.0, 3.0, 9.0];
const DISC_RADIUS: f64 = 1.5;
const MOTION_VARIANCE: f64 = 0.1;
/// Eight steps, and staying.
const ACTIONS: usize = 9;
/// Of the filter whose belief the task's reward is on.
const PARTICLES: usize = 300;

pub(crate) fn tasks() -> Vec<Task> {
    let summary = "Reach a goal past beacons, and know where you are (args: discs)";
    vec![Task::new("light-dark", summary, |args| {
        let map = Map { discs: args.integer("discs", 0..=DISCS.len())?.unwrap_or(DISCS.len()) };
        let (truth, particles) = (vec![0.0; map.state_width()], vec![START; PARTICLES]);
        Ok(LightDark {
            map,
            max_steps: args.max_steps(25)?,
            truth,
            particles,
            steps: 0,
            rng: rng::seeded(0),
        })
    })]
}

/// A state is the position, then the x of each disc. An observation shows the discs without noise.
#[derive(Clone, Copy, Debug)]
struct Map {
    discs: usize,
}

fn squared_distance(left: &[f64], right: &[f64]) -> f64 {
    (left[0] - right[0]).powi(2) + (left[1] - right[1]).powi(2)
}

fn scattered(centre: &[f64], variance: f64, rng: &mut Rng) -> Point {
    [0, 1].map(|axis| centre[axis] + variance.sqrt() * rng.sample::<f64, _>(StandardNormal))
}

fn log_density(point: &[f64], centre: &[f64], variance: f64) -> f64 {
    -squared_distance(point, centre) / (2.0 * variance) - (TAU * variance).ln()
}

fn aim(from: &[f64], action: usize) -> Point {
    const HALF: f64 = std::f64::consts::FRAC_1_SQRT_2;
    const COSINES: [f64; 8] = [1.0, HALF, 0.0, -HALF, -1.0, -HALF, 0.0, HALF];
    match COSINES.get(action) {
        Some(cosine) => [from[0] + cosine, from[1] + COSINES[(action + 6) % 8]],
        None => [from[0], from[1]],
    }
}

fn sensor_variance(position: &[f64]) -> f64 {
    match BEACONS
        .iter()
        .map(|beacon| squared_distance(beacon, position))
        .fold(f64::INFINITY, f64::min)
    {
        ..=1.0 => 1e-4,
        squared => 0.1 * squared.sqrt(),
    }
}

/// What the goal and the discs of `state` pay at `position`.
fn bonus(position: &[f64], state: &[f64]) -> f64 {
    let is_inside =
        |(&x, y): (&f64, f64)| squared_distance(position, &[x, y]) <= DISC_RADIUS * DISC_RADIUS;
    10.0 * (f64::from(squared_distance(position, &GOAL) <= 1.0)
        - f64::from(state[2..].iter().zip(DISCS).any(is_inside)))
}

/// Writes `position`, then the discs of `source`.
fn place(target: &mut [f64], position: Point, source: &[f64]) {
    target[..2].copy_from_slice(&position);
    target[2..].copy_from_slice(&source[2..]);
}

impl DensityModel for Map {
    fn state_width(&self) -> usize {
        2 + self.discs
    }

    fn start(&self, observation: &[f64], state: &mut [f64], rng: &mut Rng) {
        place(state, scattered(&[0.0; 2], 1.0, rng), observation);
    }

    fn transition(&self, state: &[f64], action: usize, next: &mut [f64], rng: &mut Rng) {
        place(next, scattered(&aim(state, action), MOTION_VARIANCE, rng), state);
    }

    fn log_transition(&self, state: &[f64], action: usize, next: &[f64]) -> f64 {
        log_density(next, &aim(state, action), MOTION_VARIANCE)
    }

    fn observe(&self, state: &[f64], observation: &mut [f64], rng: &mut Rng) {
        place(observation, scattered(state, sensor_variance(state), rng), state);
    }

    fn log_observation(&self, state: &[f64], observation: &[f64]) -> f64 {
        log_density(observation, state, sensor_variance(state))
    }

    fn reward(&self, _: usize, state: &[f64]) -> f64 {
        bonus(state, state) - squared_distance(state, &GOAL).sqrt()
    }
}

#[derive(Clone)]
struct LightDark {
    map: Map,
    max_steps: u32,
    truth: Vec<f64>,
    particles: Vec<Point>,
    steps: u32,
    rng: Rng,
}

impl LightDark {
    fn show(&self, reading: Point, observation: &mut [f32]) {
        let numbers = reading.iter().chain(&self.truth[2..]);
        observation.iter_mut().zip(numbers).for_each(|(shown, &number)| *shown = number as f32);
    }

    /// Updates the filter, and returns its mean distance from the goal plus its entropy.
    fn track(&mut self, action: usize, reading: Point) -> f64 {
        let aims: [Point; PARTICLES] =
            std::array::from_fn(|index| aim(&self.particles[index], action));
        let moved = aims.map(|aim| scattered(&aim, MOTION_VARIANCE, &mut self.rng));
        let logs = moved.map(|point| log_density(&reading, &point, sensor_variance(&point)));
        let peak = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let weights = logs.map(|log| (log - peak).exp());
        let (total, offset) = (weights.iter().sum::<f64>(), self.rng.random::<f64>());
        let (mut cost, mut covered, mut drawn) = (0.0, 0.0, 0);
        for (point, share) in moved.iter().zip(weights.map(|weight| weight / total)) {
            if share > 1e-9 {
                // The posterior density at a particle is its share, times the sum of the motion's densities.
                let reach: f64 =
                    aims.iter().map(|aim| log_density(point, aim, MOTION_VARIANCE).exp()).sum();
                cost += share * (squared_distance(point, &GOAL).sqrt() - (share * reach).ln());
            }
            covered += share * PARTICLES as f64;
            while drawn < PARTICLES && drawn as f64 + offset < covered {
                (self.particles[drawn], drawn) = (*point, drawn + 1);
            }
        }
        cost
    }
}

impl Env for LightDark {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            time_limit: Some(self.max_steps),
            densities: Some(Arc::new(self.map)),
            ..EnvSpec::new(Space::unbounded(self.truth.len()), Space::Discrete(ACTIONS))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.steps, self.rng) = (0, rng::seeded(seed));
        self.truth.fill_with(|| self.rng.random_range(0.0f32..10.0).into());
        self.truth[..2].copy_from_slice(&START);
        self.particles.fill_with(|| scattered(&[0.0; 2], 1.0, &mut self.rng));
        self.show([0.0; 2], observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let action = discrete_action(action, ACTIONS)?;
        let position = scattered(&aim(&self.truth, action), MOTION_VARIANCE, &mut self.rng);
        let reading = scattered(&position, sensor_variance(&position), &mut self.rng);
        self.truth[..2].copy_from_slice(&position);
        self.steps = self.steps.saturating_add(1);
        self.show(reading, observation);
        let reward = bonus(&position, &self.truth) - self.track(action, reading);
        Ok(Step { reward, terminated: false, truncated: self.steps >= self.max_steps })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(&self.truth, &self.particles, self.steps, &self.rng)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (truth, particles, steps, rng): (Vec<f64>, Vec<Point>, u32, Rng) =
            state::decode(saved)?;
        if (truth.len(), particles.len()) != (self.truth.len(), PARTICLES) {
            return Err(foreign_state());
        }
        (self.truth, self.particles, self.steps, self.rng) = (truth, particles, steps, rng);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        Some(canvas::paint(210, 210, |x, y| {
            let point = [x / 15.0 - 2.0, 12.0 - y / 15.0];
            match bonus(&point, &self.truth) {
                _ if squared_distance(&point, &self.truth) < 0.06 => INK,
                ..0.0 => WOOD,
                1.0.. => [120, 190, 120],
                _ if sensor_variance(&point) < 0.01 => [250, 230, 140],
                _ => PAPER,
            }
        }))
    }
}

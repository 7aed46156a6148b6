//! The noisy cart-pole of "Data-Efficient Reinforcement Learning in Continuous State-Action
//! Gaussian-POMDPs" by McAllister and Rasmussen.

use std::{array, f64::consts::PI};

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{
    Task,
    canvas::{self, INK, PAPER, WOOD},
    foreign_state, invalid_action, symmetric_box,
};
use crate::{
    Env, EnvSpec, Picture, Result, Space, Step,
    rng::{self, Rng},
    state,
};

const CART: f64 = 0.5;
const POLE: f64 = 0.5;
const LENGTH: f64 = 0.2;
const FRICTION: f64 = 0.1;
const GRAVITY: f64 = 9.82;
const MOST_FORCE: f32 = 10.0;
const SECONDS_PER_STEP: f64 = 1.0 / 30.0;
const SUBSTEPS: usize = 10;
const COST_WIDTH: f64 = 0.25;
/// The sensors' standard deviations at a noise of 1.
const SENSORS: [f64; 4] = [0.01, 0.01, 0.01 / SECONDS_PER_STEP, 0.01 / SECONDS_PER_STEP];

/// Position, angle from upright, and their rates.
type State = [f64; 4];

pub(crate) fn tasks() -> Vec<Task> {
    let summary = "Swing a pole up on a cart and balance it, through noisy sensors (args: noise)";
    vec![Task::new("swing-up", summary, |args| {
        let noise = args.number("noise", 0.0..=100.0)?.unwrap_or(3.0);
        let max_steps = args.max_steps(60)?;
        Ok(SwingUp { noise, max_steps, state: [0.0; 4], steps: 0, rng: rng::seeded(0) })
    })]
}

/// Equation 11.
fn rates([_, angle, speed, spin]: State, force: f64, friction: f64) -> State {
    let (sin, cos) = angle.sin_cos();
    let (push, swing) = (force - friction * speed, POLE * LENGTH * spin * spin * sin);
    let inertia = 4.0 * (CART + POLE) - 3.0 * POLE * cos * cos;
    let along = -2.0 * swing + 3.0 * POLE * GRAVITY * sin * cos + 4.0 * push;
    let around = -3.0 * swing * cos + 6.0 * (CART + POLE) * GRAVITY * sin + 6.0 * push * cos;
    [speed, spin, along / inertia, around / (LENGTH * inertia)]
}

/// One step by the classical Runge-Kutta method.
fn advance(start: State, force: f64, friction: f64) -> State {
    let time = SECONDS_PER_STEP / SUBSTEPS as f64;
    (0..SUBSTEPS).fold(start, |state, _| {
        let after = |slope: State, share: f64| {
            rates(array::from_fn(|i| state[i] + share * time * slope[i]), force, friction)
        };
        let first = rates(state, force, friction);
        let second = after(first, 0.5);
        let third = after(second, 0.5);
        let last = after(third, 1.0);
        array::from_fn(|i| {
            state[i] + time * (first[i] + 2.0 * (second[i] + third[i]) + last[i]) / 6.0
        })
    })
}

#[derive(Clone)]
struct SwingUp {
    noise: f64,
    max_steps: u32,
    state: State,
    steps: u32,
    rng: Rng,
}

impl SwingUp {
    fn observe(&mut self, observation: &mut [f32]) {
        for (index, shown) in observation.iter_mut().enumerate() {
            let error = self.noise * SENSORS[index] * self.rng.sample::<f64, _>(StandardNormal);
            *shown = (self.state[index] + error) as f32;
        }
    }
}

impl Env for SwingUp {
    fn spec(&self) -> EnvSpec {
        EnvSpec {
            time_limit: Some(self.max_steps),
            reward_range: Some((-1.0, 0.0)),
            ..EnvSpec::new(Space::unbounded(4), symmetric_box(&[MOST_FORCE]))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.steps, self.rng) = (0, rng::seeded(seed));
        self.state =
            [0.0, PI, 0.0, 0.0].map(|mean| mean + 0.2 * self.rng.sample::<f64, _>(StandardNormal));
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let force = match *action {
            [force] if force.is_finite() => force.clamp(-MOST_FORCE, MOST_FORCE),
            _ => return Err(invalid_action(action, "one finite number")),
        };
        self.state = advance(self.state, force.into(), FRICTION);
        self.steps = self.steps.saturating_add(1);
        self.observe(observation);
        let (sin, cos) = self.state[1].sin_cos();
        let miss = (self.state[0] - LENGTH * sin).hypot(LENGTH - LENGTH * cos) / COST_WIDTH;
        let reward = (-0.5 * miss * miss).exp() - 1.0;
        Ok(Step { reward, terminated: false, truncated: self.steps >= self.max_steps })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.state, self.steps, &self.rng)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (state, steps, rng): (State, u32, Rng) = state::decode(saved)?;
        if !state.iter().all(|value| value.is_finite()) {
            return Err(foreign_state());
        }
        (self.state, self.steps, self.rng) = (state, steps, rng);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        Some(canvas::paint(400, 120, |x, y| {
            // In metres from the hinge, with y upwards.
            let (x, y) = ((x - 200.0) / 200.0 - self.state[0], (60.0 - y) / 200.0);
            if canvas::on_rod(x, y, -self.state[1], LENGTH, 0.012) {
                WOOD
            } else if x.abs() < 0.07 && y.abs() < 0.03 || y.abs() < 0.003 {
                INK
            } else {
                PAPER
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_step_matches_the_reference_values() {
        let found = advance([0.0, PI, 0.0, 0.0], 10.0, FRICTION);
        let expected = [0.008832, 3.075811, 0.526783, -3.895077];
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-5), "{found:?}");
    }

    #[test]
    fn without_force_or_friction_the_energy_is_kept() {
        let energy = |[_, angle, speed, spin]: State| {
            (CART + POLE) * speed * speed / 2.0
                + POLE * (LENGTH * spin).powi(2) / 6.0
                + POLE * LENGTH * (GRAVITY - speed * spin) * angle.cos() / 2.0
        };
        let start = [0.0, 1.0, 0.0, 0.0];
        let end = (0..60).fold(start, |state, _| advance(state, 0.0, 0.0));
        assert!(end != start && (energy(end) - energy(start)).abs() < 1e-6);
    }
}

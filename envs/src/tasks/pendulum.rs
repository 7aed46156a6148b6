//! Gymnasium's Pendulum, whole and without its velocity.

use std::f64::consts::{PI, TAU};

use rand::RngExt;

use super::{
    Task,
    canvas::{self, INK, PAPER, WOOD},
    foreign_state, invalid_action, symmetric_box,
};
use crate::{Env, EnvSpec, Picture, Result, Step, rng, state};

const GRAVITY: f64 = 10.0;
const SECONDS_PER_STEP: f64 = 0.05;
const MAX_STEPS: u32 = 200;
const MOST_SPIN: f64 = 8.0;
const MOST_TORQUE: f32 = 2.0;

pub(crate) fn tasks() -> Vec<Task> {
    let task = |id, summary, shows_velocity| {
        Task::new(id, summary, move |args| {
            Ok(Pendulum::new(shows_velocity, args.max_steps(MAX_STEPS)?))
        })
    };
    vec![
        task("pendulum", "Swing a pendulum up and hold it there", true),
        task("pendulum-no-velocity", "Swing a pendulum up without seeing its velocity", false),
    ]
}

#[derive(Clone)]
struct Pendulum {
    shows_velocity: bool,
    max_steps: u32,
    /// Anticlockwise from upright.
    angle: f64,
    spin: f64,
    steps: u32,
}

impl Pendulum {
    fn new(shows_velocity: bool, max_steps: u32) -> Self {
        Self { shows_velocity, max_steps, angle: 0.0, spin: 0.0, steps: 0 }
    }

    fn width(&self) -> usize {
        if self.shows_velocity { 3 } else { 2 }
    }

    fn observe(&self, observation: &mut [f32]) {
        let (sin, cos) = self.angle.sin_cos();
        observation.copy_from_slice(&[cos as f32, sin as f32, self.spin as f32][..self.width()]);
    }
}

/// The torque's terms are in single precision here and in `step`, as they are in the original.
fn cost(angle: f64, spin: f64, torque: f32) -> f64 {
    let tilt = (angle + PI).rem_euclid(TAU) - PI;
    tilt * tilt + 0.1 * (spin * spin) + f64::from(0.001 * (torque * torque))
}

impl Env for Pendulum {
    fn spec(&self) -> EnvSpec {
        let observations = symmetric_box(&[1.0, 1.0, MOST_SPIN as f32][..self.width()]);
        EnvSpec {
            time_limit: Some(self.max_steps),
            reward_range: Some((-cost(PI, MOST_SPIN, MOST_TORQUE), 0.0)),
            ..EnvSpec::new(observations, symmetric_box(&[MOST_TORQUE]))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        let mut rng = rng::seeded(seed);
        (self.angle, self.spin) = (rng.random_range(-PI..PI), rng.random_range(-1.0..1.0));
        self.steps = 0;
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let torque = match *action {
            [torque] if torque.is_finite() => torque.clamp(-MOST_TORQUE, MOST_TORQUE),
            _ => return Err(invalid_action(action, "one finite number")),
        };
        let reward = -cost(self.angle, self.spin, torque);
        // A uniform rod of unit mass and length has a moment of inertia of 1/3 about its end.
        let acceleration = 1.5 * GRAVITY * self.angle.sin() + f64::from(3.0 * torque);
        self.spin = (self.spin + acceleration * SECONDS_PER_STEP).clamp(-MOST_SPIN, MOST_SPIN);
        self.angle += self.spin * SECONDS_PER_STEP;
        self.steps = self.steps.saturating_add(1);
        self.observe(observation);
        Ok(Step { reward, terminated: false, truncated: self.steps >= self.max_steps })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.angle, self.spin, self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (angle, spin, steps): (f64, f64, u32) = state::decode(saved)?;
        if !(angle.is_finite() && spin.abs() <= MOST_SPIN) {
            return Err(foreign_state());
        }
        (self.angle, self.spin, self.steps) = (angle, spin, steps);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        Some(canvas::paint(200, 200, |x, y| {
            // In metres from the hinge, with y upwards.
            let (x, y) = ((x - 100.0) / 85.0, (100.0 - y) / 85.0);
            if x.hypot(y) < 0.04 {
                INK
            } else if canvas::on_rod(x, y, -self.angle, 1.0, 0.08) {
                WOOD
            } else {
                PAPER
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tasks::original::{Original, assert_close};

    #[test]
    fn pendulum_matches_gymnasium_step_for_step() {
        let mut original = Original::start();
        let mut ours = Pendulum::new(true, MAX_STEPS);
        assert_eq!(original.make("Pendulum-v1"), [ours.spec().observations, ours.spec().actions]);
        original.assert_same_starts(|seed| {
            ours.reset(seed, &mut [0.0; 3]).unwrap();
            [ours.angle, ours.spin]
        });

        let (mut rng, mut fastest) = (rng::seeded(0), 0.0_f64);
        for seed in 0..8 {
            let mut ours = Pendulum::new(seed < 4, MAX_STEPS);
            original.reset(seed);
            [ours.angle, ours.spin] = original.state();
            for left in (0..200).rev() {
                // Pushing with the motion reaches the limit on speed; 3 is past that on torque.
                let pump = 3.0 * ours.spin.signum() as f32;
                let torque = if seed % 2 == 0 { pump } else { rng.random_range(-3.0..3.0) };
                let (step, mine, theirs) = original.step_beside(&mut ours, torque, 1e-8);
                assert_close(&mine, &theirs[..if seed < 4 { 3 } else { 2 }]);
                assert_eq!(step.truncated, left == 0);
                fastest = fastest.max(ours.spin.abs());
            }
        }
        assert_eq!(fastest, MOST_SPIN);
    }
}

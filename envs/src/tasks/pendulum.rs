//! Gymnasium's Pendulum, whole and without its velocity, and POPGym's variants of it.

use std::f64::consts::{PI, TAU};

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{
    Task,
    canvas::{self, INK, PAPER, WOOD},
    foreign_state, invalid_action, symmetric_box,
};
use crate::{
    Env, EnvSpec, Picture, Result, Step,
    rng::{self, Rng},
    state,
};

const GRAVITY: f64 = 10.0;
const SECONDS_PER_STEP: f64 = 0.05;
const MAX_STEPS: u32 = 200;
const MOST_SPIN: f64 = 8.0;
const MOST_TORQUE: f32 = 2.0;
/// The greatest cost of a step, as POPGym rounds it.
const POPGYM_MOST_COST: f64 = 16.273_604_4;

/// POPGym's name, noise and time limit.
const POPGYM_LEVELS: [(&str, f32, u32); 6] = [
    ("PositionOnlyPendulumEasy", 0.0, 200),
    ("PositionOnlyPendulumMedium", 0.0, 150),
    ("PositionOnlyPendulumHard", 0.0, 100),
    ("NoisyPositionOnlyPendulumEasy", 0.1, 200),
    ("NoisyPositionOnlyPendulumMedium", 0.2, 200),
    ("NoisyPositionOnlyPendulumHard", 0.3, 200),
];

pub(crate) fn tasks() -> Vec<Task> {
    let task = |id, summary, shows_velocity| {
        Task::new(id, summary, move |args| {
            Ok(Pendulum::new(shows_velocity, args.max_steps(MAX_STEPS)?))
        })
    };
    let blind = "Swing a pendulum up without seeing its velocity";
    let classic = [
        task("pendulum", "Swing a pendulum up and hold it there", true),
        task("pendulum-no-velocity", blind, false),
    ];
    let popgym = POPGYM_LEVELS.map(|(name, noise, max_steps)| {
        let summary = if noise > 0.0 { "Swing a pendulum up from noisy positions" } else { blind };
        Task::new(format!("popgym/{name}"), summary, move |_| {
            Ok(Pendulum::popgym(noise, max_steps))
        })
    });
    classic.into_iter().chain(popgym).collect()
}

#[derive(Clone)]
struct Pendulum {
    shows_velocity: bool,
    max_steps: u32,
    /// Whether rewards are scaled so that returns lie between −1 and 1.
    is_scaled: bool,
    /// The standard deviation of the noise on each observed value.
    noise: f32,
    /// Anticlockwise from upright.
    angle: f64,
    spin: f64,
    steps: u32,
    rng: Rng,
}

impl Pendulum {
    fn new(shows_velocity: bool, max_steps: u32) -> Self {
        let (is_scaled, noise, rng) = (false, 0.0, rng::seeded(0));
        Self { shows_velocity, max_steps, is_scaled, noise, angle: 0.0, spin: 0.0, steps: 0, rng }
    }

    fn popgym(noise: f32, max_steps: u32) -> Self {
        Self { is_scaled: true, noise, ..Self::new(false, max_steps) }
    }

    fn reward(&self, cost: f64) -> f64 {
        let half = POPGYM_MOST_COST / 2.0;
        if self.is_scaled { (half - cost) / half / f64::from(self.max_steps) } else { -cost }
    }

    fn width(&self) -> usize {
        if self.shows_velocity { 3 } else { 2 }
    }

    fn observe(&mut self, observation: &mut [f32]) {
        let (sin, cos) = self.angle.sin_cos();
        observation.copy_from_slice(&[cos as f32, sin as f32, self.spin as f32][..self.width()]);
        if self.noise > 0.0 {
            for value in observation {
                let error = self.noise * self.rng.sample::<f32, _>(StandardNormal);
                *value = (*value + error).clamp(-1.0, 1.0);
            }
        }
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
        let best = if self.is_scaled { self.reward(0.0) } else { 0.0 };
        EnvSpec {
            time_limit: Some(self.max_steps),
            reward_range: Some((self.reward(cost(PI, MOST_SPIN, MOST_TORQUE)), best)),
            ..EnvSpec::new(observations, symmetric_box(&[MOST_TORQUE]))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        let mut rng = rng::seeded(seed);
        (self.angle, self.spin) = (rng.random_range(-PI..PI), rng.random_range(-1.0..1.0));
        (self.steps, self.rng) = (0, rng);
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let torque = match *action {
            [torque] if torque.is_finite() => torque.clamp(-MOST_TORQUE, MOST_TORQUE),
            _ => return Err(invalid_action(action, "one finite number")),
        };
        let reward = self.reward(cost(self.angle, self.spin, torque));
        // A uniform rod of unit mass and length has a moment of inertia of 1/3 about its end.
        let acceleration = 1.5 * GRAVITY * self.angle.sin() + f64::from(3.0 * torque);
        self.spin = (self.spin + acceleration * SECONDS_PER_STEP).clamp(-MOST_SPIN, MOST_SPIN);
        self.angle += self.spin * SECONDS_PER_STEP;
        self.steps = self.steps.saturating_add(1);
        self.observe(observation);
        Ok(Step { reward, terminated: false, truncated: self.steps >= self.max_steps })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        let motion = (self.angle, self.spin, self.steps);
        // Without noise the generator is idle, and no part of the saved state.
        if self.noise > 0.0 { state::encode(&(motion, &self.rng)) } else { state::encode(&motion) }
            .map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let ((angle, spin, steps), rng): ((f64, f64, u32), Rng) = match self.noise > 0.0 {
            true => state::decode(saved)?,
            false => (state::decode(saved)?, self.rng.clone()),
        };
        if !(angle.is_finite() && spin.abs() <= MOST_SPIN) {
            return Err(foreign_state());
        }
        (self.angle, self.spin, self.steps, self.rng) = (angle, spin, steps, rng);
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
    use crate::tasks::original::{Original, assert_close, assert_same_distribution};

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

    #[test]
    fn the_popgym_levels_match_step_for_step_and_in_their_noise() {
        let (mut original, mut rng) = (Original::start(), rng::seeded(0));
        for (name, noise, max_steps) in POPGYM_LEVELS {
            let (mut ours, mut errors) = (Pendulum::popgym(noise, max_steps), [vec![], vec![]]);
            original.make_like(name, &ours);
            for seed in 0..if noise > 0.0 { 10 } else { 2 } {
                original.reset(seed);
                ([ours.angle, ours.spin], ours.steps) = (original.state(), 0);
                for left in (0..max_steps).rev() {
                    let torque = rng.random_range(-3.0..3.0);
                    let (step, mine, theirs) = original.step_beside(&mut ours, torque, 1e-10);
                    assert_eq!(step.truncated, left == 0);
                    if noise == 0.0 {
                        assert_close(&mine, &theirs);
                    }
                    let (sin, cos) = ours.angle.sin_cos();
                    for (errors, seen) in errors.iter_mut().zip([&mine, &theirs]) {
                        errors.push([f64::from(seen[0]) - cos, f64::from(seen[1]) - sin]);
                    }
                }
            }
            if noise > 0.0 {
                assert_same_distribution(&errors[0], &errors[1]);
            }
        }
    }
}

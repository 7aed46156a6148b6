//! Gymnasium's CartPole, and the variants in which half of the state must be inferred.

mod camera;

use std::f64::consts::PI;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{
    Task,
    canvas::{self, INK, PAPER, WOOD},
    discrete_action, foreign_state, symmetric_box,
};
use crate::{
    Env, EnvSpec, Picture, Result, Space, Step,
    rng::{self, Rng},
    state,
};

const GRAVITY: f64 = 9.8;
const POLE_MASS: f64 = 0.1;
const TOTAL_MASS: f64 = POLE_MASS + 1.0;
const HALF_LENGTH: f64 = 0.5;
const FORCE: f64 = 10.0;
const SECONDS_PER_STEP: f64 = 0.02;
const CLASSIC_MAX_STEPS: u32 = 500;
const MOST_POSITION: f64 = 2.4;
const MOST_ANGLE: f64 = 12.0 * 2.0 * PI / 360.0;
/// The bounds of an observed position and angle.
const SENSOR_RANGE: [f32; 2] = [(2.0 * MOST_POSITION) as f32, (2.0 * MOST_ANGLE) as f32];

#[derive(Clone, Copy, PartialEq)]
enum Sensor {
    Whole,
    /// Position and angle, with Gaussian noise of this standard deviation on each.
    Positions {
        noise: f32,
    },
    /// Velocity and angular velocity. As in POPGym, the first observation has the positions instead.
    Velocities,
    Camera,
}

const EXACT_POSITIONS: Sensor = Sensor::Positions { noise: 0.0 };

/// POPGym's name, sensor and time limit.
const POPGYM_LEVELS: [(&str, Sensor, u32); 9] = [
    ("PositionOnlyCartPoleEasy", EXACT_POSITIONS, 200),
    ("PositionOnlyCartPoleMedium", EXACT_POSITIONS, 400),
    ("PositionOnlyCartPoleHard", EXACT_POSITIONS, 600),
    ("NoisyPositionOnlyCartPoleEasy", Sensor::Positions { noise: 0.1 }, 200),
    ("NoisyPositionOnlyCartPoleMedium", Sensor::Positions { noise: 0.2 }, 200),
    ("NoisyPositionOnlyCartPoleHard", Sensor::Positions { noise: 0.3 }, 200),
    ("VelocityOnlyCartpoleEasy", Sensor::Velocities, 200),
    ("VelocityOnlyCartpoleMedium", Sensor::Velocities, 400),
    ("VelocityOnlyCartpoleHard", Sensor::Velocities, 600),
];

pub(crate) fn tasks() -> Vec<Task> {
    let summary = |sensor| match sensor {
        Sensor::Whole => "Balance a pole on a cart",
        EXACT_POSITIONS => "Balance a pole on a cart without seeing velocities",
        Sensor::Positions { .. } => "Balance a pole on a cart from noisy positions",
        Sensor::Velocities => "Balance a pole on a cart without seeing positions",
        Sensor::Camera => "Balance a pole on a cart from a picture",
    };
    let classic = [
        ("cartpole", Sensor::Whole),
        ("cartpole-no-velocity", EXACT_POSITIONS),
        ("cartpole-pixels", Sensor::Camera),
    ];
    let classic = classic.map(|(id, sensor)| {
        Task::new(id, summary(sensor), move |args| {
            Ok(CartPole::classic(sensor, args.max_steps(CLASSIC_MAX_STEPS)?))
        })
    });
    let popgym = POPGYM_LEVELS.map(|(name, sensor, max_steps)| {
        let id = format!("popgym/{name}");
        Task::new(id, summary(sensor), move |_| Ok(CartPole::popgym(sensor, max_steps)))
    });
    classic.into_iter().chain(popgym).collect()
}

#[derive(Clone)]
struct CartPole {
    sensor: Sensor,
    max_steps: u32,
    reward: f64,
    /// Position, velocity, angle and angular velocity.
    motion: [f64; 4],
    steps: u32,
    rng: Rng,
}

impl CartPole {
    fn classic(sensor: Sensor, max_steps: u32) -> Self {
        Self { sensor, max_steps, reward: 1.0, motion: [0.0; 4], steps: 0, rng: rng::seeded(0) }
    }

    /// POPGym scales the rewards so that a full episode returns 1.
    fn popgym(sensor: Sensor, max_steps: u32) -> Self {
        Self { reward: 1.0 / f64::from(max_steps), ..Self::classic(sensor, max_steps) }
    }

    fn observe(&mut self, observation: &mut [f32]) {
        let whole @ [position, velocity, angle, spin] = self.motion.map(|value| value as f32);
        match self.sensor {
            Sensor::Camera => camera::draw(self.motion[0], self.motion[2], observation),
            Sensor::Whole => observation.copy_from_slice(&whole),
            Sensor::Velocities if self.steps > 0 => observation.copy_from_slice(&[velocity, spin]),
            EXACT_POSITIONS | Sensor::Velocities => observation.copy_from_slice(&[position, angle]),
            Sensor::Positions { noise } => {
                observation.copy_from_slice(&[position, angle]);
                for (value, range) in observation.iter_mut().zip(SENSOR_RANGE) {
                    let error = noise * self.rng.sample::<f32, _>(StandardNormal);
                    *value = (*value + error).clamp(-range, range);
                }
            }
        }
    }
}

/// One Euler step of the equations of Barto, Sutton and Anderson.
fn advance([position, velocity, angle, spin]: [f64; 4], force: f64) -> [f64; 4] {
    let (sin, cos) = angle.sin_cos();
    let moment = POLE_MASS * HALF_LENGTH;
    let push = (force + moment * (spin * spin) * sin) / TOTAL_MASS;
    let inertia = HALF_LENGTH * (4.0 / 3.0 - POLE_MASS * (cos * cos) / TOTAL_MASS);
    let angular_acceleration = (GRAVITY * sin - cos * push) / inertia;
    let acceleration = push - moment * angular_acceleration * cos / TOTAL_MASS;
    [
        position + SECONDS_PER_STEP * velocity,
        velocity + SECONDS_PER_STEP * acceleration,
        angle + SECONDS_PER_STEP * spin,
        spin + SECONDS_PER_STEP * angular_acceleration,
    ]
}

impl Env for CartPole {
    fn spec(&self) -> EnvSpec {
        let [position, angle] = SENSOR_RANGE;
        let observations = match self.sensor {
            Sensor::Whole => symmetric_box(&[position, f32::INFINITY, angle, f32::INFINITY]),
            Sensor::Positions { .. } => symmetric_box(&SENSOR_RANGE),
            Sensor::Velocities => symmetric_box(&[f32::INFINITY; 2]),
            Sensor::Camera => Space::image(&camera::SHAPE),
        };
        EnvSpec {
            time_limit: Some(self.max_steps),
            reward_range: Some((self.reward, self.reward)),
            ..EnvSpec::new(observations, Space::Discrete(2))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.rng = rng::seeded(seed);
        self.motion = std::array::from_fn(|_| self.rng.random_range(-0.05..0.05));
        self.steps = 0;
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        self.motion = advance(self.motion, [-FORCE, FORCE][discrete_action(action, 2)?]);
        self.steps = self.steps.saturating_add(1);
        self.observe(observation);
        let [position, _, angle, _] = self.motion;
        let terminated = position.abs() > MOST_POSITION || angle.abs() > MOST_ANGLE;
        Ok(Step { reward: self.reward, terminated, truncated: self.steps >= self.max_steps })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.motion, self.steps, &self.rng)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (motion, steps, rng): ([f64; 4], u32, Rng) = state::decode(saved)?;
        // A generator of all zeros gives only zeros, on which sampling noise would never end.
        let is_stuck = rng.clone().random::<[u64; 4]>() == [0; 4];
        if is_stuck || !motion.iter().all(|value| value.is_finite()) {
            return Err(foreign_state());
        }
        (self.motion, self.steps, self.rng) = (motion, steps, rng);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        let [position, _, angle, _] = self.motion;
        Some(canvas::paint(450, 150, |x, y| {
            // In metres from the pole's hinge, with y upwards.
            let (x, y) = ((x - 225.0) / 80.0 - position, (115.0 - y) / 80.0);
            let is_cart = x.abs() < 0.25 && (-0.25..0.0).contains(&y);
            let is_track = (x + position).abs() < MOST_POSITION && (-0.28..-0.25).contains(&y);
            if canvas::on_rod(x, y, angle, 2.0 * HALF_LENGTH, 0.04) {
                WOOD
            } else if is_cart || is_track {
                INK
            } else {
                PAPER
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::tasks::original::{Original, assert_close, assert_same_distribution};

    /// Balances the pole while steering the cart to `target`.
    fn control([position, velocity, angle, spin]: [f64; 4], target: f64) -> f32 {
        let offset = (position - target).clamp(-1.0, 1.0);
        f32::from(0.05 * offset + 0.1 * velocity + angle + 0.3 * spin > 0.0)
    }

    /// Compares episodes that end in a fall, a time-out and, given the time, at the track's end.
    /// Returns a noisy sensor's errors: ours and the original's.
    fn play_beside(mut ours: CartPole, original: &mut Original) -> [Vec<[f64; 2]>; 2] {
        let (mut errors, mut endings) = ([vec![], vec![]], BTreeSet::new());
        let mut rng = rng::seeded(0);
        for seed in 0..12 {
            let first = original.reset(seed);
            (ours.motion, ours.steps) = (original.state(), 0);
            if ours.sensor == Sensor::Velocities {
                let mut mine = [f32::NAN; 2];
                ours.observe(&mut mine);
                assert_close(&mine, &first);
            }
            loop {
                // The pole would amplify a last-digit difference between two libraries' sines.
                if ours.steps.is_multiple_of(50) {
                    ours.motion = original.state();
                }
                let action = match seed % 3 {
                    0 => f32::from(rng.random::<bool>()),
                    1 => control(ours.motion, 0.0),
                    _ => control(ours.motion, if seed % 2 == 0 { 9.0 } else { -9.0 }),
                };
                let (step, mine, theirs) = original.step_beside(&mut ours, action, 0.0);
                let [position, _, angle, _] = ours.motion;
                if matches!(ours.sensor, Sensor::Whole | EXACT_POSITIONS | Sensor::Velocities) {
                    let is_whole = theirs.len() == 4 && mine.len() == 2;
                    assert_close(
                        &mine,
                        &if is_whole { vec![theirs[0], theirs[2]] } else { theirs },
                    );
                } else {
                    for (errors, seen) in errors.iter_mut().zip([mine, theirs]) {
                        errors.push([f64::from(seen[0]) - position, f64::from(seen[1]) - angle]);
                    }
                }
                if step.ended() {
                    endings.insert((step.terminated, position.abs() > MOST_POSITION));
                    break;
                }
            }
        }
        assert!(endings.contains(&(true, false)) && endings.contains(&(false, false)));
        assert!(endings.contains(&(true, true)) || ours.max_steps < 400);
        errors
    }

    #[test]
    fn cartpole_matches_gymnasium_step_for_step() {
        let mut original = Original::start();
        let mut ours = CartPole::classic(Sensor::Whole, CLASSIC_MAX_STEPS);
        assert_eq!(original.make("CartPole-v1"), [ours.spec().observations, ours.spec().actions]);
        original.assert_same_starts(|seed| {
            ours.reset(seed, &mut [0.0; 4]).unwrap();
            ours.motion
        });
        play_beside(ours, &mut original);
        play_beside(CartPole::classic(EXACT_POSITIONS, CLASSIC_MAX_STEPS), &mut original);
    }

    #[test]
    fn the_popgym_levels_match_step_for_step_and_in_their_noise() {
        let mut original = Original::start();
        for (name, sensor, max_steps) in POPGYM_LEVELS {
            let ours = CartPole::popgym(sensor, max_steps);
            let spaces = original.make(&format!("popgym:popgym-{name}-v0"));
            assert_eq!(spaces, [ours.spec().observations, ours.spec().actions]);
            let [our_errors, their_errors] = play_beside(ours, &mut original);
            if ![EXACT_POSITIONS, Sensor::Velocities].contains(&sensor) {
                assert_same_distribution(&our_errors, &their_errors);
            }
        }
    }
}

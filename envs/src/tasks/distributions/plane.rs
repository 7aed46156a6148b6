//! A point on a plane: Semi-circle hides its goal, Wind its drift, and Escape-Room its door.

use std::f32::consts::PI;

use rand::RngExt;

use super::{STRIDE, episodes, strides};
use crate::{
    Env, EnvSpec, Move, Picture, Probes, Result, Space, Starts, Step, Trials, rng, state,
    tasks::{
        Task,
        canvas::{self, INK, PAPER, WOOD},
        foreign_state, symmetric_box,
    },
    trials::known_task,
};

const GOAL_RADIUS: f32 = 0.2;
const MOST_WIND: f32 = 0.05;
const DOOR_ANGLE: f32 = PI / 8.0;
const HELD_OUT_TASKS: usize = 20;
const MOST_TASKS: usize = 10_000;
/// The corners of the region of starts and probes.
const LOW: Point = [-1.5, -0.5];
const HIGH: Point = [1.5, 1.5];
const PROBE_SPACING: f32 = 0.125;

type Point = [f32; 2];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    SemiCircle,
    Wind,
    EscapeRoom,
}

pub(super) fn tasks() -> [Task; 3] {
    [
        ("semi-circle", "a goal hidden on a half circle", Kind::SemiCircle, 2, 80),
        ("wind", "a known goal in a hidden wind", Kind::Wind, 1, 40),
        ("escape-room", "a round room with a hidden door", Kind::EscapeRoom, 2, 60),
    ]
    .map(|(id, about, kind, length, training)| {
        let summary =
            format!("Trials with {about} (args: episodes, training_tasks, held_out_tasks)");
        Task::new(id, summary, move |args| {
            Ok(Plane {
                kind,
                episodes: episodes(args, length)?,
                training: args.integer("training_tasks", 1..=MOST_TASKS)?.unwrap_or(training),
                held_out: args.integer("held_out_tasks", 0..=MOST_TASKS)?.unwrap_or(HELD_OUT_TASKS),
                starts: Starts::Fixed,
                hidden: kind.hidden(0),
                position: [0.0; 2],
                outside: false,
                steps: 0,
            })
        })
    })
}

fn length([x, y]: Point) -> f32 {
    x.hypot(y)
}

fn is_near(goal: Point, point: Point) -> bool {
    length([point[0] - goal[0], point[1] - goal[1]]) <= GOAL_RADIUS
}

impl Kind {
    /// The goal, the wind or the middle of the door. Multiples of an irrational number cover the
    /// range evenly however few tasks there are, and never repeat.
    fn hidden(self, task: usize) -> Point {
        let share = |ratio: f64| (0.5 + task as f64 * ratio).fract() as f32;
        if self == Self::Wind {
            return [0.754_877_666, 0.569_840_291].map(|by| MOST_WIND * (2.0 * share(by) - 1.0));
        }
        let (sin, cos) = (PI * share(0.618_033_989)).sin_cos();
        [cos, sin]
    }

    fn steps(self) -> u32 {
        if self == Self::Wind { 25 } else { 60 }
    }
}

#[derive(Clone)]
struct Plane {
    kind: Kind,
    episodes: u32,
    training: usize,
    held_out: usize,
    starts: Starts,
    hidden: Point,
    position: Point,
    /// Kept apart from the position, which on the wall may round to either side.
    outside: bool,
    steps: u32,
}

impl Plane {
    fn pays(&self, point: Point, outside: bool) -> bool {
        match self.kind {
            Kind::SemiCircle => is_near(self.hidden, point),
            Kind::Wind => is_near([0.0, 1.0], point),
            Kind::EscapeRoom => outside,
        }
    }

    /// Whether `point` pays in any task.
    fn may_pay(&self, point: Point) -> bool {
        match self.kind {
            Kind::SemiCircle => (length(point) - 1.0).abs() <= GOAL_RADIUS,
            _ => self.pays(point, length(point) > 1.0),
        }
    }

    fn faces_door(&self, [x, y]: Point) -> bool {
        x * self.hidden[0] + y * self.hidden[1] >= length([x, y]) * (DOOR_ANGLE / 2.0).cos()
    }
}

impl Env for Plane {
    fn spec(&self) -> EnvSpec {
        let [columns, rows] =
            [0, 1].map(|axis| ((HIGH[axis] - LOW[axis]) / PROBE_SPACING) as usize);
        let centre = |at: usize| {
            let [across, down] = [at % columns, at / columns].map(|cell| cell as f32 + 0.5);
            [LOW[0] + across * PROBE_SPACING, HIGH[1] - down * PROBE_SPACING]
        };
        let observations = (0..columns * rows).flat_map(centre).collect();
        let trials = Trials {
            // The other two differ in how they move, which no new reward can make up for.
            reward_query: self.kind == Kind::SemiCircle,
            varied_starts: true,
            probes: Some(Probes { columns, observations }),
            ..Trials::new(self.episodes, self.training, self.held_out)
        };
        EnvSpec {
            time_limit: Some(self.kind.steps()),
            reward_range: Some((0.0, 1.0)),
            trials: Some(trials),
            ..EnvSpec::new(Space::unbounded(2), symmetric_box(&[STRIDE; 2]))
        }
    }

    fn set_task(&mut self, task: usize, starts: Starts) -> Result<()> {
        self.hidden = self.kind.hidden(known_task(task, self.training + self.held_out)?);
        self.starts = starts;
        Ok(())
    }

    fn task_reward(&self, task: usize, step: Move) -> Option<f64> {
        let arrival = step.arrival.try_into().ok()?;
        (self.kind == Kind::SemiCircle).then(|| is_near(self.kind.hidden(task), arrival).into())
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        let mut rng = rng::seeded(seed);
        self.position = loop {
            match (self.starts, [0, 1].map(|axis| rng.random_range(LOW[axis]..HIGH[axis]))) {
                (Starts::Fixed, _) => break [0.0; 2],
                (Starts::Excluding, point) if self.may_pay(point) => {}
                (_, point) => break point,
            }
        };
        (self.outside, self.steps) = (length(self.position) > 1.0, 0);
        observation.copy_from_slice(&self.position);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let stride: Point = strides(action)?;
        let wind = if self.kind == Kind::Wind { self.hidden } else { [0.0; 2] };
        let mut next = [0, 1].map(|axis| self.position[axis] + stride[axis] + wind[axis]);
        let radius = length(next);
        if self.kind == Kind::EscapeRoom && (radius > 1.0) != self.outside {
            match self.faces_door(next) {
                true => self.outside = !self.outside,
                false => next = next.map(|along| along / radius),
            }
        }
        (self.position, self.steps) = (next, self.steps.saturating_add(1));
        observation.copy_from_slice(&next);
        let truncated = self.steps >= self.kind.steps();
        Ok(Step { reward: self.pays(next, self.outside).into(), terminated: false, truncated })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.hidden, self.position, self.outside, self.steps)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (hidden, position, outside, steps): (Point, Point, bool, u32) = state::decode(saved)?;
        if !hidden.iter().chain(&position).all(|value| value.is_finite()) {
            return Err(foreign_state());
        }
        (self.hidden, self.position, self.outside, self.steps) = (hidden, position, outside, steps);
        Ok(())
    }

    fn render(&self) -> Option<Picture> {
        Some(canvas::paint(240, 240, |x, y| {
            let point = [(x as f32 - 120.0) / 80.0, (120.0 - y as f32) / 80.0];
            let on_wall = self.kind == Kind::EscapeRoom && (length(point) - 1.0).abs() < 0.02;
            if length([0, 1].map(|axis| point[axis] - self.position[axis])) < 0.05 {
                INK
            } else if self.pays(point, false) || on_wall && !self.faces_door(point) {
                WOOD
            } else {
                PAPER
            }
        }))
    }
}

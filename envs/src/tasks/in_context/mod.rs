//! Task distributions that show examples of expert play in the hidden task, from "Large Language
//! Models for Sequential Decision-Making" by Zhang, Aghaei and Saghafian.

mod darkroom;
mod energy;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
};

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{Args, Task, discrete_action, foreign_state};
use crate::{
    Benchmark, BoxSpace, Env, EnvSpec, Result, Space, Starts, Step, Trials,
    model::{BeliefOracle, Pomdp, StateOracle},
    rng, state,
    trials::known_task,
};

/// The solved tasks that the copies share. More than an evaluation has.
const CACHED_LESSONS: usize = 256;

pub(crate) fn tasks() -> Vec<Task> {
    vec![
        Task::new(
            "energy",
            "Charge or work, after examples of play at the same hidden efficiency",
            energy::task,
        ),
        Task::new(
            "darkroom",
            "Walk to a hidden goal that examples show (args: size)",
            darkroom::task,
        ),
    ]
}

/// One hidden task, solved.
struct Lesson {
    model: Arc<Pomdp>,
    expert: Expert,
    optimum: f64,
}

enum Expert {
    State(StateOracle),
    Belief(Mutex<BeliefOracle>),
    /// An action for each state.
    Script(Vec<usize>),
}

/// Who plays the examples.
#[derive(Clone, Copy, PartialEq)]
enum Support {
    Expert,
    Random,
    /// The expert of another hidden task.
    Misleading,
}

/// An episode under way. The luck of each step depends only on the seed and the time.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Play {
    seed: u64,
    time: usize,
    state: usize,
    seen: usize,
    /// Empty unless the expert needs it.
    belief: Vec<f64>,
}

impl Lesson {
    fn with_oracle<T>(&self, query: impl FnOnce(&mut BeliefOracle) -> T) -> Option<T> {
        let Expert::Belief(oracle) = &self.expert else { return None };
        Some(query(&mut oracle.lock().unwrap_or_else(PoisonError::into_inner)))
    }

    fn begin(&self, seed: u64) -> Play {
        let (state, seen) = self.model.sample_start(&mut rng::stream(seed, "start"));
        Play {
            seed,
            time: 0,
            state,
            seen,
            belief: self.with_oracle(|oracle| oracle.start(seen)).unwrap_or_default(),
        }
    }

    fn advance(&self, play: &mut Play, action: usize) -> f64 {
        let outcome = self.model.sample_step(
            action,
            play.state,
            &mut rng::seeded(rng::nth(play.seed, play.time as u64)),
        );
        (play.time, play.state, play.seen) = (play.time + 1, outcome.state, outcome.observation);
        self.with_oracle(|oracle| play.belief = oracle.update(&play.belief, action, play.seen));
        outcome.reward
    }

    fn advice(&self, play: &Play) -> Result<usize> {
        match &self.expert {
            Expert::State(oracle) => Ok(oracle.action(play.time, play.state)),
            Expert::Script(actions) => Ok(actions[play.state]),
            Expert::Belief(_) => self
                .with_oracle(|oracle| oracle.plan(play.time, &play.belief))
                .map_or(Ok(0), |plan| Ok(plan?.0)),
        }
    }
}

type Solve = dyn Fn(usize) -> Result<Lesson> + Send + Sync;

/// Its observation is `examples`, which holds an observation, an action and a reward for each step
/// of each, and then the current `observation`.
#[derive(Clone)]
struct Taught {
    solve: Arc<Solve>,
    lessons: Arc<Mutex<HashMap<usize, Arc<Lesson>>>>,
    trials: Trials,
    horizon: usize,
    support: Support,
    example_steps: usize,
    task: usize,
    lesson: Arc<Lesson>,
    examples: Vec<f32>,
    play: Play,
}

impl Taught {
    /// `solve` makes each hidden task. Examples have at most `example_steps` by default.
    fn new(
        args: &mut Args,
        trials: Trials,
        [horizon, example_steps]: [usize; 2],
        solve: impl Fn(usize) -> Result<Lesson> + Send + Sync + 'static,
    ) -> Result<Self> {
        let kinds = [
            ("expert", Support::Expert),
            ("random", Support::Random),
            ("misleading", Support::Misleading),
        ];
        let support = args.choice("support", &kinds)?.unwrap_or(Support::Expert);
        let count = args.integer("examples", 1..=100)?.unwrap_or(2);
        let example_steps =
            args.integer("example_steps", 1..=horizon)?.unwrap_or(example_steps.min(horizon));
        let (lesson, examples) = (Arc::new(solve(0)?), vec![0.0; 3 * count * example_steps]);
        let (solve, lessons, play) = (Arc::new(solve), Arc::default(), lesson.begin(0));
        Ok(Self {
            solve,
            lessons,
            trials,
            horizon,
            support,
            example_steps,
            task: 0,
            lesson,
            examples,
            play,
        })
    }

    fn tasks(&self) -> usize {
        self.trials.training_tasks + self.trials.held_out_tasks
    }

    fn lesson(&self, task: usize) -> Result<Arc<Lesson>> {
        let mut lessons = self.lessons.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = lessons.get(&known_task(task, self.tasks())?) {
            return Ok(Arc::clone(known));
        }
        if lessons.len() == CACHED_LESSONS {
            lessons.clear();
        }
        let solved = Arc::new((self.solve)(task)?);
        Ok(Arc::clone(lessons.entry(task).or_insert(solved)))
    }

    fn draw_examples(&mut self, seed: u64) -> Result<()> {
        let mut rng = rng::stream(seed, "examples");
        let lesson = match self.support {
            Support::Misleading => {
                self.lesson((self.task + rng.random_range(1..self.tasks())) % self.tasks())?
            }
            _ => Arc::clone(&self.lesson),
        };
        for example in self.examples.chunks_mut(3 * self.example_steps) {
            let mut play = lesson.begin(rng.random());
            for step in example.chunks_mut(3) {
                let action = if self.support == Support::Random {
                    rng.random_range(0..lesson.model.actions())
                } else {
                    lesson.advice(&play)?
                };
                step.copy_from_slice(&[
                    play.seen as f32,
                    action as f32,
                    lesson.advance(&mut play, action) as f32,
                ]);
            }
        }
        Ok(())
    }

    fn observe(&self, observation: &mut [f32]) {
        observation[..self.examples.len()].copy_from_slice(&self.examples);
        observation[self.examples.len()] = self.play.seen as f32;
    }
}

impl Env for Taught {
    fn spec(&self) -> EnvSpec {
        let (model, steps) = (&self.lesson.model, self.examples.len() / 3);
        let (least, most) = model.reward_range();
        let examples = BoxSpace {
            shape: vec![steps / self.example_steps, self.example_steps, 3],
            low: [0.0, 0.0, least as f32].repeat(steps),
            high: [model.observations() as f32 - 1.0, model.actions() as f32 - 1.0, most as f32]
                .repeat(steps),
            integer: false,
        };
        let fields = [
            ("examples".into(), Space::Box(examples)),
            ("observation".into(), Space::Discrete(model.observations())),
        ];
        EnvSpec {
            discount: Some(model.discount()),
            time_limit: Some(self.horizon as u32),
            reward_range: Some((least, most)),
            trials: Some(self.trials.clone()),
            ..EnvSpec::new(Space::Dict(fields.into()), Space::Discrete(model.actions()))
        }
    }

    fn set_task(&mut self, task: usize, _: Starts) -> Result<()> {
        (self.lesson, self.task) = (self.lesson(task)?, task);
        Ok(())
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.draw_examples(seed)?;
        self.play = self.lesson.begin(seed);
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let reward = self
            .lesson
            .advance(&mut self.play, discrete_action(action, self.lesson.model.actions())?);
        self.observe(observation);
        Ok(Step { reward, terminated: false, truncated: self.play.time >= self.horizon })
    }

    fn expert_action(&self) -> Option<usize> {
        self.lesson.advice(Some(&self.play).filter(|play| play.time < self.horizon)?).ok()
    }

    fn benchmark(&self) -> Option<Benchmark> {
        let (lesson, mut expert_return) = (&self.lesson, 0.0);
        let mut play = lesson.begin(self.play.seed);
        for time in 0..self.horizon {
            let action = lesson.advice(&play).ok()?;
            expert_return +=
                lesson.model.discount().powi(time as i32) * lesson.advance(&mut play, action);
        }
        Some(Benchmark { expert_return, optimum: lesson.optimum })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&(self.task, &self.play)).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let (task, play): (usize, Play) = state::decode(saved)?;
        if play.state >= self.lesson.model.states()
            || play.time > self.horizon
            || play.belief.len() != self.play.belief.len()
        {
            return Err(foreign_state());
        }
        self.set_task(task, Starts::Fixed)?;
        self.draw_examples(play.seed)?;
        self.play = play;
        Ok(())
    }
}

//! The built-in tasks. Each file or folder has a `tasks` function, which the registry lists.

mod args;
pub(crate) mod bandit;
pub(crate) mod battleship;
mod canvas;
pub(crate) mod card_games;
pub(crate) mod cartpole;
pub(crate) mod concentration;
pub(crate) mod distributions;
pub(crate) mod four_state;
pub(crate) mod in_context;
pub(crate) mod labyrinth;
pub(crate) mod light_dark;
pub(crate) mod memory_len;
pub(crate) mod minesweeper;
pub(crate) mod minigrid;
#[cfg(test)]
mod original;
pub(crate) mod passive_t_maze;
pub(crate) mod pendulum;
#[cfg(test)]
mod properties;
pub(crate) mod sweeping;
pub(crate) mod swing_up;
pub(crate) mod umbrella;

pub(crate) use args::Args;

use crate::{Env, Error, Result, Space};

type Builder = dyn Fn(Args, usize) -> Result<Vec<Box<dyn Env>>>;

/// A built-in task: its name, and how to build it.
pub(crate) struct Task {
    pub(crate) id: String,
    pub(crate) summary: String,
    builder: Box<Builder>,
}

impl Task {
    /// A task that `build` makes from its settings. It is built once and cloned for each copy, so
    /// the copies share whatever it holds in an `Arc`.
    pub(crate) fn new<E: Env + Clone + 'static>(
        id: impl Into<String>,
        summary: impl Into<String>,
        build: impl Fn(&mut Args) -> Result<E> + 'static,
    ) -> Self {
        Self::of_copies(id, summary, move |args, copies| {
            let env = build(args)?;
            Ok((0..copies).map(|_| Box::new(env.clone()) as Box<dyn Env>).collect())
        })
    }

    /// A task whose type is known only once it is built, so that `build` makes the copies itself.
    pub(crate) fn of_copies(
        id: impl Into<String>,
        summary: impl Into<String>,
        build: impl Fn(&mut Args, usize) -> Result<Vec<Box<dyn Env>>> + 'static,
    ) -> Self {
        let builder = move |mut args: Args, copies| {
            let envs = build(&mut args, copies)?;
            args.refuse_unread().map(|()| envs)
        };
        Self { id: id.into(), summary: summary.into(), builder: Box::new(builder) }
    }

    pub(crate) fn build(&self, args: Args, copies: usize) -> Result<Vec<Box<dyn Env>>> {
        (self.builder)(args, copies)
    }
}

/// The index in an action of `Discrete(count)`, or an error if it holds anything else.
#[inline]
pub(crate) fn discrete_action(action: &[f32], count: usize) -> Result<usize> {
    match *action {
        [value] if is_index(value, count) => Ok(value as usize),
        _ => Err(invalid_action(action, &format!("one whole number from 0 to {}", count - 1))),
    }
}

/// The square, counted row by row, that an action of `MultiDiscrete([side, side])` names.
#[inline]
fn square_action(action: &[f32], side: usize) -> Result<usize> {
    match *action {
        [row, column] if is_index(row, side) && is_index(column, side) => {
            Ok(row as usize * side + column as usize)
        }
        _ => Err(invalid_action(action, &format!("two whole numbers from 0 to {}", side - 1))),
    }
}

#[inline]
fn is_index(value: f32, count: usize) -> bool {
    (value as usize) < count && value as usize as f32 == value
}

#[cold]
pub(crate) fn invalid_action(action: &[f32], expected: &str) -> Error {
    Error::run(format!("the action {action:?} is not valid: this task takes {expected}"))
}

/// The error for a saved state that decodes, but cannot be this task's.
pub(crate) fn foreign_state() -> Error {
    Error::input("the saved state is damaged, or belongs to another task")
}

/// A vector of reals, each between `-high` and `high`.
fn symmetric_box(high: &[f32]) -> Space {
    Space::vector(&high.iter().map(|high| -high).collect::<Vec<_>>(), high)
}

//! The built-in tasks by id.

use crate::{
    Env, Error, Result, did_you_mean,
    tasks::{Args, Task},
};

/// One line for each file or folder of tasks, in the order of `halflight list envs`.
#[rustfmt::skip]
const FAMILIES: &[fn() -> Vec<Task>] = &[
    crate::tasks::minigrid::tasks,
    crate::tasks::four_state::tasks,
    crate::tasks::umbrella::tasks,
    crate::tasks::memory_len::tasks,
    crate::tasks::passive_t_maze::tasks,
    crate::tasks::pendulum::tasks,
    crate::tasks::cartpole::tasks,
    crate::tasks::swing_up::tasks,
    crate::tasks::sweeping::tasks,
    crate::tasks::card_games::tasks,
    crate::tasks::concentration::tasks,
    crate::tasks::battleship::tasks,
    crate::tasks::minesweeper::tasks,
    crate::tasks::bandit::tasks,
    crate::tasks::labyrinth::tasks,
    crate::tasks::distributions::tasks,
    crate::model::tasks,
    crate::team::tasks,
    crate::tasks::in_context::tasks,
    crate::factored::tasks,
    crate::tasks::light_dark::tasks,
];

/// One row of `halflight list envs`.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct TaskInfo {
    /// The id that `env.id` takes.
    pub id: String,
    /// One line about the task.
    pub summary: String,
}

fn all() -> impl Iterator<Item = Task> {
    FAMILIES.iter().flat_map(|family| family())
}

/// Every built-in task.
pub fn built_in_tasks() -> Vec<TaskInfo> {
    all().map(|task| TaskInfo { id: task.id, summary: task.summary }).collect()
}

/// `copies` copies of the task `id`, with the settings of `env.args`.
pub(crate) fn make(id: &str, args: &toml::Table, copies: usize) -> Result<Vec<Box<dyn Env>>> {
    let Some(task) = all().find(|task| task.id == id).or_else(|| crate::model::file_task(id))
    else {
        let hint = did_you_mean(id, all().map(|task| task.id));
        let hint = if hint.is_empty() { "; `halflight list envs` shows them all" } else { &hint };
        return Err(Error::input(format!("unknown task `{id}`{hint}")));
    };
    task.build(Args::new(id, args), copies)
}

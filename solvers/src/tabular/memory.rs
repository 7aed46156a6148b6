//! Finite memories: `z' = f(z, y, a)`.

use halflight_envs::{EnvSpec, Error, Result, Space, View};
use serde::{Deserialize, Serialize};

use super::{
    MemoryConfig,
    spaces::{MAX_ENTRIES, Symbols, action_count},
};
use crate::dense::{check_length, check_rows, require};

/// A memory with finitely many values, for one task's observations and actions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FiniteMemory {
    pub(super) observations: usize,
    pub(super) actions: usize,
    size: usize,
    rule: Rule,
    /// Whether the task shows its true state in place of its observation.
    pub(super) reads_state: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Rule {
    /// `z = past * observations + y`. Each digit of `past` is `1 + y * actions + a`, or 0 before
    /// the episode began.
    Window,
    Table {
        first: Vec<usize>,
        next: Vec<Vec<Vec<usize>>>,
    },
}

impl FiniteMemory {
    /// The memory that `config` describes, for the task `spec`.
    pub fn new(config: &MemoryConfig, spec: &EnvSpec) -> Result<Self> {
        let (observations, actions) =
            (Symbols::new(&spec.observations)?.count(), action_count(spec)?);
        let (size, rule) = match config {
            MemoryConfig::None {} => (observations, Rule::Window),
            &MemoryConfig::FrameStack { window } => {
                require(window > 0, "memory.window", "at least 1")?;
                let digit = observations.saturating_mul(actions).saturating_add(1);
                let pasts = digit.saturating_pow((window - 1).min(64) as u32);
                (pasts.saturating_mul(observations), Rule::Window)
            }
            MemoryConfig::Table { first, next } => {
                let first = if first.is_empty() { vec![0; observations] } else { first.clone() };
                check_table(&first, next, observations, actions)?;
                (next.len(), Rule::Table { first, next: next.clone() })
            }
        };
        if size.saturating_mul(actions) > MAX_ENTRIES {
            return Err(Error::input(format!(
                "`memory` needs a table of more than {MAX_ENTRIES} entries, with {observations} \
                 observations and {actions} actions"
            )));
        }
        let reads_state =
            spec.view == View::Revealing && matches!(spec.observations, Space::Discrete(_));
        Ok(Self { observations, actions, size, rule, reads_state })
    }

    /// The number of its values.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Its value after an episode's first observation.
    pub fn first(&self, observation: usize) -> usize {
        match &self.rule {
            Rule::Table { first, .. } => first[observation],
            _ => observation,
        }
    }

    /// Its value after `action` in `memory` has led to `observation`.
    pub fn next(&self, memory: usize, observation: usize, action: usize) -> usize {
        match &self.rule {
            Rule::Table { next, .. } => next[memory][observation][action],
            Rule::Window => {
                let (symbols, actions) = (self.observations, self.actions);
                let digit = 1 + memory % symbols * actions + action;
                let past = memory / symbols * (symbols * actions + 1) + digit;
                past % (self.size / symbols) * symbols + observation
            }
        }
    }
}

fn check_table(
    first: &[usize],
    next: &[Vec<Vec<usize>>],
    observations: usize,
    actions: usize,
) -> Result<()> {
    require(!next.is_empty(), "memory.next", "a list with an entry for each memory")?;
    let check = |memories: &[usize], count| {
        check_length(memories.len(), count)?;
        match memories.iter().find(|&&memory| memory >= next.len()) {
            Some(memory) => {
                Err(Error::input(format!("{memory} is not a memory below {}", next.len())))
            }
            None => Ok(()),
        }
    };
    check(first, observations).map_err(|error| error.at("memory.first"))?;
    next.iter().enumerate().try_for_each(|(memory, rows)| {
        check_rows(&format!("memory.next[{memory}]"), rows, observations, |row| check(row, actions))
    })
}

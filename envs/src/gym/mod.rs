//! The bridge to Gymnasium: copies of a Python task, in worker processes that halflight owns.

#[cfg(unix)]
mod backend;
mod id;
#[cfg(unix)]
mod pipe;
#[cfg(unix)]
mod process;
#[cfg(unix)]
mod protocol;

pub(crate) use id::GymId;

use crate::{Backend, EnvConfig, Result};

/// The `slots` copies of the task `id`, with the workers, timeout and arguments of `config`.
#[cfg(unix)]
pub(crate) fn start(id: GymId, config: &EnvConfig, slots: usize) -> Result<Box<dyn Backend>> {
    use std::{thread, time::Duration};

    const DEFAULT_TIMEOUT: f64 = 60.0;
    /// Each worker costs a Python's memory, so more than this are the user's choice.
    const MOST_DEFAULT_WORKERS: usize = 8;

    id.validate()?;
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let workers = config.workers.unwrap_or(cores.min(MOST_DEFAULT_WORKERS)).min(slots);
    let timeout = Duration::from_secs_f64(config.timeout.unwrap_or(DEFAULT_TIMEOUT));
    let backend = backend::GymBackend::start(id, config, slots, workers, timeout)?;
    Ok(Box::new(crate::batch::Replayed::new(backend, slots)))
}

#[cfg(not(unix))]
pub(crate) fn start(_: GymId, _: &EnvConfig, _slots: usize) -> Result<Box<dyn Backend>> {
    Err(crate::Error::Missing("Gymnasium tasks need Linux, macOS or WSL".into()))
}

//! A back end that takes jobs one by one, for a search that chooses each from the earlier results.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use halflight_envs::{Error, Result};
use serde_json::json;

use super::{
    Sweep,
    local::{POLL, Running},
    ray::Driver,
    terminate,
};

/// Dropping it stops its jobs.
pub(crate) enum Pool {
    Local(Running),
    Ray(Driver),
}

impl Pool {
    pub(crate) fn local() -> Self {
        Self::Local(Running::default())
    }

    /// Joins the cluster, unless `stop` is set first.
    pub(crate) fn ray(
        sweep: &Sweep,
        address: Option<&str>,
        limit: Option<usize>,
        stop: &AtomicBool,
    ) -> Result<Self> {
        let mut driver = Driver::start(sweep, address, limit, &[])?;
        while driver.cpus.is_none() && !stop.load(Ordering::Relaxed) {
            driver.ended()?;
        }
        Ok(Self::Ray(driver))
    }

    pub(crate) fn cores(&self) -> usize {
        match self {
            Self::Local(_) => thread::available_parallelism().map_or(1, usize::from),
            Self::Ray(driver) => driver.cpus.unwrap_or(1),
        }
    }

    pub(crate) fn start(&mut self, sweep: &Sweep, index: usize) -> Result<()> {
        match self {
            Self::Local(running) => {
                let fault = |cause| Error::run(format!("cannot start a run: {cause}"));
                running.0.push((index, sweep.start(index).map_err(fault)?));
            }
            Self::Ray(driver) => driver.send(&sweep.ray_job(index)),
        }
        Ok(())
    }

    /// Stops a job, which [`ended`](Self::ended) then returns like any other.
    pub(crate) fn cancel(&mut self, index: usize) {
        match self {
            Self::Local(running) => {
                running.0.iter_mut().filter(|of| of.0 == index).for_each(|of| terminate(&mut of.1));
            }
            Self::Ray(driver) => driver.send(&json!({ "cancel": index })),
        }
    }

    /// Waits a moment for a job to end, and returns it with the cause if it failed.
    pub(crate) fn ended(&mut self) -> Result<Option<(usize, Option<String>)>> {
        match self {
            Self::Local(running) => Ok(running.ended().or_else(|| {
                thread::sleep(POLL);
                None
            })),
            Self::Ray(driver) => driver.ended(),
        }
    }
}

//! The memory that a run will need, added up before any of it is allocated.

use std::cell::Cell;

use halflight_envs::{Error, Result};

/// A buffer is held twice while a checkpoint is written or read.
const BUFFER_COPIES: f64 = 2.0;
/// A weight comes with its gradient and Adam's two moments.
const WEIGHT_COPIES: f64 = 4.0;

/// Counts are `f64`, so that no product of settings overflows.
pub(crate) struct MemoryBudget {
    limit: f64,
    claimed: Cell<f64>,
    /// Whether buffers will fill and updates be made, which evaluation does without.
    training: bool,
}

impl MemoryBudget {
    /// The memory of this machine, or less under a container's or a shell's limit.
    pub(crate) fn of_machine(training: bool) -> Self {
        let mut system = sysinfo::System::new();
        system.refresh_memory();
        let container = system.cgroup_limits().map(|limits| limits.total_memory);
        #[cfg(unix)]
        let shell = rustix::process::getrlimit(rustix::process::Resource::As).current;
        #[cfg(not(unix))]
        let shell = None;
        let limits = [Some(system.total_memory()), container, shell].into_iter().flatten();
        let limit = limits.filter(|&bytes| bytes > 0).min().unwrap_or(u64::MAX);
        Self { limit: limit as f64, claimed: Cell::new(0.0), training }
    }

    /// For parts that have been claimed already.
    pub(crate) fn unlimited() -> Self {
        Self { limit: f64::INFINITY, claimed: Cell::new(0.0), training: true }
    }

    /// The bytes that have been claimed so far.
    pub(crate) fn claimed(&self) -> f64 {
        self.claimed.get()
    }

    /// Claims a buffer of `bytes` that checkpoints hold. `key` is the setting that sizes it.
    pub(crate) fn buffer(&self, key: &str, what: &str, bytes: f64) -> Result<()> {
        let what = format!("{what}, with its copy for a checkpoint,");
        self.claim(key, &what, if self.training { BUFFER_COPIES * bytes } else { 0.0 })
    }

    /// Claims a network of `weights`, and the `activations` that one update of it keeps.
    pub(crate) fn network(&self, weights: f64, activations: f64, batch_key: &str) -> Result<()> {
        let what = format!("a network of {weights} weights, with its optimiser,");
        self.claim("agent", &what, WEIGHT_COPIES * 4.0 * weights)?;
        self.claim(batch_key, "one update", if self.training { 4.0 * activations } else { 0.0 })
    }

    /// Claims the memory core's `state`, in floats, for each of `slots` environments.
    pub(crate) fn states(&self, slots: usize, state: usize) -> Result<()> {
        let what = format!("the memory of {slots} environments");
        self.claim("env.count", &what, 4.0 * slots as f64 * state as f64)
    }

    /// Claims `bytes` for `what`, in training and evaluation alike.
    pub(crate) fn claim(&self, key: &str, what: &str, bytes: f64) -> Result<()> {
        let before = self.claimed.replace(self.claimed.get() + bytes);
        if before + bytes <= self.limit {
            return Ok(());
        }
        let [needed, before, limit] = [bytes, before, self.limit].map(|bytes| bytes / 1e9);
        let rest =
            if needed > limit { String::new() } else { format!(" and the rest {before:.1} GB") };
        Err(Error::setting(
            key,
            format!(
                "{what} needs {needed:.1} GB of memory{rest}, and this process may use {limit:.1} GB"
            ),
        ))
    }
}

//! The memory that a run will need, added up before any of it is allocated.
//!
//! `benches/memory.py` compares the sum with measured peaks.

use std::cell::Cell;

use halflight_envs::{Error, Result};

use super::machine::Machine;

/// A buffer is held twice while a checkpoint is written or read.
const BUFFER_COPIES: f64 = 2.0;
/// A weight comes with its gradient and Adam's two moments, and a checkpoint copies them.
const WEIGHT_COPIES: f64 = 9.0;
/// Without training there are the weight, the moments, and the file that it is read from.
const ACTING_WEIGHT_COPIES: f64 = 5.0;
/// An activation comes with its gradient.
const ACTIVATION_COPIES: f64 = 2.0;
/// The bytes of finished shards that the allocator has yet to reuse or give back.
const FREED_SHARDS: f64 = 25e6;
/// The code and the small allocations that a run has yet to touch when it starts.
const START_UP: f64 = 8e6;
/// The same for the first network: the kernels, autodiff and their scratch space.
const NETWORK_START_UP: f64 = 10e6;
/// The address space of the program, its libraries and its stacks.
const MAPPED: f64 = 200e6;
/// The allocator maps this much at a time. A block that does not fit what is left wastes that.
const ARENA: f64 = (1 << 30) as f64;

/// Counts are `f64`, so that no product of settings overflows.
pub(crate) struct MemoryBudget {
    machine: Machine,
    /// With every buffer full, as a run that is resumed for long enough will have them.
    required: Cell<f64>,
    /// The part of that which the run's steps will not fill.
    unfilled: Cell<f64>,
    /// The largest buffer.
    largest: Cell<f64>,
    has_network: Cell<bool>,
    /// The multiply-adds that the networks so far take for one step.
    operations: Cell<f64>,
    /// Whether buffers will fill and updates be made, which evaluation does without.
    training: bool,
    /// The most bytes in one tensor on the run's device, and the most floats that one has for a step.
    largest_tensor: Cell<f64>,
    widest: Cell<f64>,
}

impl MemoryBudget {
    /// The memory of this machine, or less under a control group's or a shell's limit.
    pub(crate) fn of_machine(training: bool) -> Self {
        Self::of(Machine::read(), training)
    }

    /// For parts that have been claimed already.
    pub(crate) fn unlimited() -> Self {
        let (memory, address_space) = (f64::INFINITY, f64::INFINITY);
        Self::of(Machine { resident: 0.0, memory, address_space }, true)
    }

    fn of(machine: Machine, training: bool) -> Self {
        let (required, unfilled, largest, has_network, operations) = Default::default();
        let (largest_tensor, widest) = (Cell::new(f64::INFINITY), Cell::new(0.0));
        Self {
            machine,
            required,
            unfilled,
            largest,
            has_network,
            operations,
            training,
            largest_tensor,
            widest,
        }
    }

    pub(crate) fn limit_tensors(&self, bytes: u64) {
        self.largest_tensor.set(bytes as f64);
    }

    /// Checks a network's `largest` matrix of weights against that limit. Its `widest` tensor has that
    /// many floats for each step.
    pub(crate) fn layers(&self, largest: f64, widest: f64) -> Result<()> {
        self.widest.update(|before| before.max(widest));
        self.tensor("agent", "a layer's weights", largest)
    }

    /// The same for a pass of the networks so far over `rows` steps, in training.
    pub(crate) fn pass(&self, key: &str, rows: usize) -> Result<()> {
        let floats = if self.training { rows as f64 * self.widest.get() } else { 0.0 };
        self.tensor(key, &format!("a pass over {rows} steps"), floats)
    }

    /// Checks one tensor of `floats` against that limit.
    pub(crate) fn tensor(&self, key: &str, what: &str, floats: f64) -> Result<()> {
        let [needed, limit] = [4.0 * floats, self.largest_tensor.get()].map(|bytes| bytes / 1e6);
        if needed <= limit {
            return Ok(());
        }
        Err(Error::setting(
            key,
            format!(
                "{what} would take a buffer of {needed:.0} MB, and this adapter allows {limit:.0} MB; \
                 make it smaller, or use `--device cpu`"
            ),
        ))
    }

    /// The bytes that the run will use of those that have been claimed so far.
    pub(crate) fn claimed(&self) -> f64 {
        self.required.get() - self.unfilled.get()
    }

    /// The same with what the process held before: the program, the tasks and any data set.
    pub(crate) fn peak(&self) -> f64 {
        self.machine.resident + START_UP + self.claimed()
    }

    /// Claims a buffer of `bytes` that checkpoints hold. `key` is the setting that sizes it.
    pub(crate) fn buffer(&self, key: &str, what: &str, bytes: f64) -> Result<()> {
        self.partly_filled(key, what, bytes, 1.0)
    }

    /// The same for a buffer of which the run's steps fill this `share`.
    pub(crate) fn partly_filled(
        &self,
        key: &str,
        what: &str,
        bytes: f64,
        share: f64,
    ) -> Result<()> {
        let bytes = if self.training { bytes } else { 0.0 };
        self.largest.set(self.largest.get().max(bytes));
        self.unfilled.set(self.unfilled.get() + BUFFER_COPIES * bytes * (1.0 - share.min(1.0)));
        self.claim(key, &format!("{what}, with its copy for a checkpoint,"), BUFFER_COPIES * bytes)
    }

    /// Claims a network of `weights`, and the `activations` of one update of it, whose `shards` are
    /// taken by `threads`.
    pub(crate) fn network(
        &self,
        weights: f64,
        activations: f64,
        [shards, threads]: [usize; 2],
        batch_key: &str,
    ) -> Result<()> {
        let what = format!("a network of {weights} weights, with its optimiser,");
        let copies = if self.training { WEIGHT_COPIES } else { ACTING_WEIGHT_COPIES };
        let start_up = if self.has_network.replace(true) { 0.0 } else { NETWORK_START_UP };
        self.claim("agent", &what, start_up + copies * 4.0 * weights)?;
        let all = ACTIVATION_COPIES * activations;
        let at_once = all * threads.min(shards) as f64 / shards as f64;
        // On several threads, each shard's gradients wait for the others'.
        let waiting = if threads > 1 { (shards - 1) as f64 * weights } else { 0.0 };
        self.update(batch_key, all.min(at_once + FREED_SHARDS / 4.0) + waiting)
    }

    pub(crate) fn operations(&self) -> f64 {
        self.operations.get()
    }

    pub(crate) fn add_operations(&self, count: f64) {
        self.operations.update(|sum| sum + count);
    }

    /// Claims `floats` that an update holds.
    pub(crate) fn update(&self, batch_key: &str, floats: f64) -> Result<()> {
        self.claim(batch_key, "one update", if self.training { 4.0 * floats } else { 0.0 })
    }

    /// Claims the `floats` of memory and observation of each of `slots` environments.
    pub(crate) fn states(&self, slots: usize, floats: usize) -> Result<()> {
        let what = format!("the memory of {slots} environments");
        self.tensor("env.count", &what, slots as f64 * self.widest.get().max(floats as f64))?;
        self.buffer("env.count", &what, 4.0 * slots as f64 * floats as f64)
    }

    /// Claims `bytes` for `what`, in training and evaluation alike.
    pub(crate) fn claim(&self, key: &str, what: &str, bytes: f64) -> Result<()> {
        let Machine { resident, memory, address_space } = self.machine;
        let before = resident + START_UP + self.required.replace(self.required.get() + bytes);
        let mapped = before + MAPPED + self.largest.get().min(ARENA);
        let mut limits = [(before, memory), (mapped, address_space)];
        limits.sort_by(|one, other| one.1.total_cmp(&other.1));
        let Some((before, limit)) = limits.into_iter().find(|(rest, limit)| rest + bytes > *limit)
        else {
            return Ok(());
        };
        let [needed, before, limit] = [bytes, before, limit].map(|bytes| bytes / 1e9);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_counts_the_shards_that_run_at_once_and_the_gradients_that_wait() {
        let megabytes = |sharing| {
            let budget = MemoryBudget::unlimited();
            budget.network(1e6, 80e6, sharing, "agent.batch_size").unwrap();
            budget.claimed() / 1e6
        };
        // The network takes 46 MB, a whole batch 640 MB, and a gradient 4 MB.
        assert_eq!(megabytes([1, 8]), 46.0 + 640.0);
        assert_eq!(megabytes([32, 1]), 46.0 + 20.0 + 25.0);
        assert_eq!(megabytes([32, 2]), 46.0 + 40.0 + 25.0 + 31.0 * 4.0);
        assert_eq!(megabytes([32, 64]), 46.0 + 640.0 + 31.0 * 4.0);
    }
}

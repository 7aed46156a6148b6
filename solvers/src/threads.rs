//! Parallel work, and a limit on its threads.

use halflight_envs::{
    Error, Memory, Result,
    rng::{self, Rng},
};
use rand::RngExt;
use rayon::prelude::*;

/// Runs `work`, whose parallel parts, such as the restarts of a fit, use `threads` threads.
pub fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
    pool.map_err(|cause| Error::run(format!("cannot start {threads} threads: {cause}")))?
        .install(work)
}

/// Lets `choose` give each slot's Discrete action from its number, its memory and a generator of its
/// own. So the result does not depend on the threads.
pub(crate) fn each_slot(
    memory: &mut Memory,
    actions: &mut [f32],
    rng: &mut Rng,
    choose: impl Fn(usize, &mut [f32], &mut Rng) -> usize + Sync,
) {
    let (seed, width) = (rng.random(), memory.values().len() / actions.len());
    let slots = memory.values_mut().par_chunks_mut(width).zip(actions).enumerate();
    slots.with_max_len(1).for_each(|(slot, (row, action))| {
        *action = choose(slot, row, &mut rng::seeded(rng::nth(seed, slot as u64))) as f32;
    });
}

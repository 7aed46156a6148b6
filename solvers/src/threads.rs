//! A limit on the threads of parallel work.

use halflight_envs::{Error, Result};

/// Runs `work`, whose parallel parts, such as the restarts of a fit, use `threads` threads.
pub fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
    pool.map_err(|cause| Error::run(format!("cannot start {threads} threads: {cause}")))?
        .install(work)
}

//! The memory to ask a scheduler for. It kills a run that takes more, so the request errs high.

use halflight_envs::EnvConfig;
use toml::{Table, Value};

const MEGABYTE: f64 = (1 << 20) as f64;
/// A run's own sum is an estimate.
const MARGIN: f64 = 1.5;
/// For the program, and for the solver that bounds a task's optimum.
const BASE_MEGABYTES: f64 = 1024.0;
/// For a worker with Gymnasium, and for its twin that evaluates.
const PYTHON_MEGABYTES: f64 = 512.0;
/// A run starts a worker for each core that it may use, up to this.
const MOST_DEFAULT_WORKERS: i64 = 8;

/// The megabytes for a run of the `resolved` config, whose own sum is `bytes`.
pub(super) fn request(bytes: f64, resolved: &Table) -> u64 {
    let of_task = |key| resolved.get("env").and_then(|task| task.get(key));
    let id = of_task("id").and_then(Value::as_str).unwrap_or_default();
    let mut megabytes = MARGIN * bytes / MEGABYTE + BASE_MEGABYTES;
    if EnvConfig::new(id).is_gymnasium() {
        let count = |value: Option<&Value>| value.and_then(Value::as_integer);
        let cores = count(resolved.get("threads")).unwrap_or(1).min(MOST_DEFAULT_WORKERS);
        megabytes += PYTHON_MEGABYTES * count(of_task("workers")).unwrap_or(cores) as f64;
    }
    megabytes.ceil() as u64
}

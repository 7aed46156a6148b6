//! Data sets: recording, fitting to a task, and files.

mod memory;
#[path = "../toy/mod.rs"]
#[allow(dead_code)]
mod toy;

use halflight_envs::{Error, Result};

/// Asserts that `result` is bad input, with a message that holds `cause`.
#[track_caller]
fn assert_refused<T>(result: Result<T>, cause: &str) {
    match result {
        Err(Error::Input(message)) => {
            assert!(message.contains(cause), "no `{cause}` in: {message}")
        }
        Err(other) => panic!("not an input error: {other}"),
        Ok(_) => panic!("accepted, instead of: {cause}"),
    }
}

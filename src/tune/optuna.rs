//! Calls to the Optuna study in `optuna_driver.py`.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use halflight_envs::{Error, Result};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::sweep::python;

const PREFIX: &str = "halflight-reply ";
/// Takes the current folder off the import path, so that a stray `optuna.py` there is never run.
const BOOTSTRAP: &str = "import sys; sys.path[:] = filter(None, sys.path); exec(sys.argv.pop())";
const ADVICE: &str = "`pip install optuna`, or set HALFLIGHT_PYTHON to a Python that has it";

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Reply<T> {
    Ok(T),
    Missing(String),
    Refused(String),
    Failed(String),
}

pub(super) struct Optuna {
    /// It ends when its input closes, as that does if this process is killed.
    child: Child,
    replies: BufReader<ChildStdout>,
}

impl Drop for Optuna {
    fn drop(&mut self) {
        _ = self.child.wait();
    }
}

impl Optuna {
    /// Imports Optuna, and writes nothing.
    pub(super) fn start() -> Result<Self> {
        let python = python();
        let mut command = Command::new(&python);
        command.args(["-c", BOOTSTRAP, PREFIX, include_str!("optuna_driver.py")]);
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = spawned.map_err(|cause| {
            Error::Missing(format!(
                "`tune` needs Optuna, and cannot start {python:?}: {cause}; {ADVICE}"
            ))
        })?;
        let replies = BufReader::new(child.stdout.take().expect("it was piped"));
        let mut optuna = Self { child, replies };
        optuna.reply::<()>().map(|()| optuna)
    }

    pub(super) fn call<T: DeserializeOwned>(
        &mut self,
        method: &str,
        arguments: Value,
    ) -> Result<T> {
        // If the driver has gone, reading says so.
        _ = self
            .child
            .stdin
            .as_mut()
            .map(|input| writeln!(input, "{}", json!([method, arguments])));
        self.reply()
    }

    fn reply<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut lines = (&mut self.replies).split(b'\n').map_while(Result::ok);
        let reply = lines
            .find_map(|line| Some(String::from_utf8_lossy(&line).split_once(PREFIX)?.1.to_string()))
            .ok_or_else(|| {
                Error::run("Optuna's Python ended early; repeat the command to go on")
            })?;
        match serde_json::from_str(&reply) {
            Ok(Reply::Ok(value)) => Ok(value),
            Ok(Reply::Missing(cause)) => Err(Error::Missing(format!("{cause}; {ADVICE}"))),
            Ok(Reply::Refused(cause)) => Err(Error::input(cause)),
            Ok(Reply::Failed(cause)) => Err(Error::run(format!("optuna.db: {cause}"))),
            Err(cause) => Err(Error::run(format!("optuna.db: {cause}"))),
        }
    }
}

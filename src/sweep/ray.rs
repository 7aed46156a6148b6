//! Runs as actors of a Ray cluster, through the driver in `ray_driver.py`.

use std::{
    env,
    io::{BufRead, BufReader, Write},
    process::{Command, Stdio},
    sync::{
        atomic::Ordering,
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use halflight_envs::{Error, Result};
use serde::Deserialize;
use serde_json::json;

use super::{Control, Sweep, terminate};

/// Marks the driver's own lines, because Ray prints too.
const PREFIX: &str = "halflight-ended ";
/// The driver's line once it has joined the cluster.
const CONNECTED: &str = "halflight-connected";
const ADDRESS_ADVICE: &str = "`--address HOST:6379` works only on a machine of the cluster. From any \
    other, `pip install 'ray[client]'` here and on the head node, and use `--address ray://HOST:10001`";

#[derive(Deserialize)]
struct Ended {
    index: usize,
    cause: Option<String>,
}

impl Sweep {
    pub(crate) fn run_on_ray(
        &mut self,
        address: Option<&str>,
        control: &mut Control,
    ) -> Result<()> {
        let job = |index: usize| {
            let job = &self.jobs[index];
            json!({ "index": index, "name": job.name, "config": job.config, "threads": job.threads })
        };
        let jobs: Vec<_> = self.waiting().into_iter().map(job).collect();
        if jobs.is_empty() {
            return Ok(());
        }
        let program: Vec<_> = self.program.iter().map(|word| word.to_string_lossy()).collect();
        let order = json!({
            "address": address, "limit": control.limit, "program": program, "jobs": jobs,
            "prefix": PREFIX, "connected": CONNECTED,
        });
        let python = env::var_os("HALFLIGHT_PYTHON").filter(|python| !python.is_empty());
        let python = python.unwrap_or("python3".into());
        let mut command = Command::new(&python);
        command.args(["-c", include_str!("ray_driver.py")]).arg(&self.folder);
        let mut driver = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().map_err(|cause| {
            Error::Missing(format!(
                "cannot start {python:?}: {cause}; set HALFLIGHT_PYTHON to a Python that has `ray`"
            ))
        })?;
        // The driver stops when this pipe closes, as it does if this process is killed.
        let mut stdin = driver.stdin.take();
        // A driver that ends early says why itself.
        _ = stdin.as_mut().map(|stdin| writeln!(stdin, "{order}"));
        let (lines, (sender, receiver)) = (driver.stdout.take(), mpsc::channel());
        thread::spawn(move || {
            let lines = lines.into_iter().flat_map(|out| BufReader::new(out).lines());
            lines.map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let (mut outcome, mut connected) = (Ok(()), false);
        while outcome.is_ok() && !control.stop.load(Ordering::Relaxed) {
            let line = match receiver.recv_timeout(Duration::from_millis(100)) {
                Err(RecvTimeoutError::Disconnected) => break,
                line => line.unwrap_or_default(),
            };
            connected |= line.ends_with(CONNECTED);
            let ended = line.strip_prefix(PREFIX).and_then(|json| serde_json::from_str(json).ok());
            if let Some(Ended { index, cause }) = ended {
                outcome = self.settle(index, cause, control);
            }
        }
        let stopped = outcome.is_err() || control.stop.load(Ordering::Relaxed);
        if stopped {
            terminate(&mut driver);
        }
        match driver.wait().ok().and_then(|status| status.code()) {
            _ if stopped || self.waiting().is_empty() => outcome,
            Some(2) => Err(Error::Missing("the sweep could not start on Ray".into())),
            // Ray aborts the driver if this machine has no node, so the driver cannot say this.
            _ if !connected => {
                Err(Error::Missing(format!("the sweep could not join Ray. {ADDRESS_ADVICE}")))
            }
            _ => Err(Error::run("the Ray driver ended early; repeat the command to go on")),
        }
    }
}

//! Runs as actors of a Ray cluster, through the driver in `ray_driver.py`.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    sync::{
        atomic::Ordering,
        mpsc::{self, Receiver, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use halflight_envs::{Error, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Control, Sweep, python, terminate};

/// Marks the driver's own lines, because Ray prints too.
const PREFIX: &str = "halflight-ended ";
/// The driver's line once it has joined the cluster. The number of its CPUs follows.
const CONNECTED: &str = "halflight-connected ";
const ADDRESS_ADVICE: &str = "`--address HOST:6379` works only on a machine of the cluster. From any \
    other, `pip install 'ray[client]'` here and on the head node, and use `--address ray://HOST:10001`";

#[derive(Deserialize)]
struct Ended {
    index: usize,
    cause: Option<String>,
}

/// The driver's process. It is stopped and awaited however the sweep ends.
pub(crate) struct Driver {
    /// It stops when its input closes, as that does if this process is killed.
    child: Child,
    lines: Receiver<String>,
    /// Known once it has joined the cluster.
    pub(super) cpus: Option<usize>,
}

impl Drop for Driver {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            terminate(&mut self.child);
            // Waiting closes its input, which would be a second signal.
            let _input = self.child.stdin.take();
            _ = self.child.wait();
        }
    }
}

impl Driver {
    /// With no `jobs`, it takes them one by one until it is dropped.
    pub(super) fn start(
        sweep: &Sweep,
        address: Option<&str>,
        limit: Option<usize>,
        jobs: &[usize],
    ) -> Result<Self> {
        let python = python();
        let mut command = Command::new(&python);
        command.args(["-c", include_str!("ray_driver.py")]).arg(&sweep.folder);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().map_err(|cause| {
            Error::Missing(format!(
                "cannot start {python:?}: {cause}; set HALFLIGHT_PYTHON to a Python that has `ray`"
            ))
        })?;
        let (out, (sender, lines)) = (child.stdout.take(), mpsc::channel());
        thread::spawn(move || {
            let lines = out.into_iter().flat_map(|out| BufReader::new(out).lines());
            lines.map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let program: Vec<_> = sweep.program.iter().map(|word| word.to_string_lossy()).collect();
        let jobs: Vec<_> = jobs.iter().map(|&index| sweep.ray_job(index)).collect();
        let mut driver = Self { child, lines, cpus: None };
        driver.send(&json!({
            "address": address, "limit": limit, "program": program, "jobs": jobs,
            "prefix": PREFIX, "connected": CONNECTED,
        }));
        Ok(driver)
    }

    pub(super) fn send(&mut self, order: &Value) {
        // A driver that ends early says why itself.
        _ = self.child.stdin.as_mut().map(|input| writeln!(input, "{order}"));
    }

    /// Waits a moment for a job to end, and returns it with the cause if it failed.
    pub(super) fn ended(&mut self) -> Result<Option<(usize, Option<String>)>> {
        let line = match self.lines.recv_timeout(Duration::from_millis(100)) {
            Err(RecvTimeoutError::Disconnected) => return Err(self.fault()),
            line => line.unwrap_or_default(),
        };
        self.cpus = self.cpus.or_else(|| line.rsplit_once(CONNECTED)?.1.parse().ok());
        let ended = line.strip_prefix(PREFIX).and_then(|json| serde_json::from_str(json).ok());
        Ok(ended.map(|Ended { index, cause }| (index, cause)))
    }

    /// Waits for it to end by itself, and returns its exit code.
    fn wait(&mut self) -> Option<i32> {
        let _input = self.child.stdin.take();
        self.child.wait().ok()?.code()
    }

    /// Why it has ended early.
    fn fault(&mut self) -> Error {
        match self.wait() {
            Some(2) => Error::Missing("the sweep could not start on Ray".into()),
            // Ray aborts the driver if this machine has no node, so the driver cannot say this.
            _ if self.cpus.is_none() => {
                Error::Missing(format!("the sweep could not join Ray. {ADDRESS_ADVICE}"))
            }
            _ => Error::run("the Ray driver ended early; repeat the command to go on"),
        }
    }
}

impl Sweep {
    pub(super) fn ray_job(&self, index: usize) -> Value {
        let job = &self.jobs[index];
        json!({ "index": index, "name": job.name, "config": job.config, "threads": job.threads })
    }

    pub(crate) fn run_on_ray(
        &mut self,
        address: Option<&str>,
        control: &mut Control,
    ) -> Result<()> {
        let jobs = self.waiting();
        if jobs.is_empty() {
            return Ok(());
        }
        let mut driver = Driver::start(self, address, control.limit, &jobs)?;
        let mut left = jobs.len();
        while left > 0 {
            let ended = driver.ended();
            if control.stop.load(Ordering::Relaxed) {
                return Ok(());
            }
            if let Some((index, cause)) = ended? {
                self.settle(index, cause, control)?;
                left -= 1;
            }
        }
        driver.wait();
        Ok(())
    }
}

//! Runs as processes on this machine.

use std::{
    collections::VecDeque,
    fs::File,
    io,
    process::{Child, Command, Stdio},
    sync::atomic::Ordering,
    thread,
    time::Duration,
};

use halflight_envs::Result;

use super::{Control, Sweep, terminate};

pub(super) const POLL: Duration = Duration::from_millis(10);

/// The running jobs. They are stopped and awaited however the sweep ends.
#[derive(Default)]
pub(crate) struct Running(pub(super) Vec<(usize, Child)>);

impl Running {
    /// A job that has ended, and the cause if it failed.
    pub(super) fn ended(&mut self) -> Option<(usize, Option<String>)> {
        let mut statuses = self.0.iter_mut().map(|(_, child)| child.try_wait()).enumerate();
        let (place, status) = statuses.find_map(|(place, status)| Some((place, status.ok()??)))?;
        let cause = (!status.success()).then(|| format!("it ended with {status}"));
        Some((self.0.remove(place).0, cause))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|(_, child)| terminate(child));
        self.0.iter_mut().for_each(|(_, child)| _ = child.wait());
    }
}

impl Sweep {
    pub(crate) fn run_locally(&mut self, control: &mut Control) -> Result<()> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads = self.jobs.iter().map(|job| job.threads).fold(1, usize::max);
        let limit = control.limit.unwrap_or(cores / threads).max(1);
        let (mut waiting, mut running) = (VecDeque::from(self.waiting()), Running::default());
        while !control.stop.load(Ordering::Relaxed) {
            if running.0.len() < limit
                && let Some(index) = waiting.pop_front()
            {
                match self.start(index) {
                    Ok(child) => running.0.push((index, child)),
                    Err(cause) => {
                        self.settle(index, Some(format!("cannot start it: {cause}")), control)?
                    }
                }
                continue;
            }
            match running.ended() {
                // Ctrl-C reaches the runs too, and has not failed them.
                Some(_) if control.stop.load(Ordering::Relaxed) => break,
                Some((index, cause)) => self.settle(index, cause, control)?,
                None if running.0.is_empty() => break,
                None => thread::sleep(POLL),
            }
        }
        Ok(())
    }

    pub(super) fn start(&self, index: usize) -> io::Result<Child> {
        let log = File::create(self.file(index, "log"))?;
        let mut command = Command::new(&self.program[0]);
        command.args(&self.program[1..]).arg("train").arg(self.file(index, "toml"));
        command.args(["--resume", "--out"]).arg(self.run_folder(index));
        // The system closes the pipe when this process dies, even by SIGKILL.
        command.arg("--stop-with-stdin").stdin(Stdio::piped());
        command.stdout(log.try_clone()?).stderr(log).spawn()
    }
}

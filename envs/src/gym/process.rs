//! The Python processes: starting them, exchanging frames with them, and ending them.

use std::{
    env,
    ffi::OsString,
    io::{self, BufRead, BufReader, ErrorKind, PipeReader, PipeWriter, Read, Write},
    os::unix::process::CommandExt,
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};

use super::{
    pipe::Pipe,
    protocol::{self, GREETING, HEADER, Request},
};
use crate::{Error, Result};

/// The script and the modules of its package, each with the variable that carries it to Python.
const SOURCES: [(&str, &str); 11] = [
    ("HALFLIGHT_WORKER", include_str!("worker.py")),
    ("HALFLIGHT_WORKER_atari", include_str!("halflight_worker/atari.py")),
    ("HALFLIGHT_WORKER_copies", include_str!("halflight_worker/copies.py")),
    ("HALFLIGHT_WORKER_factories", include_str!("halflight_worker/factories.py")),
    ("HALFLIGHT_WORKER_faults", include_str!("halflight_worker/faults.py")),
    ("HALFLIGHT_WORKER_info", include_str!("halflight_worker/info.py")),
    ("HALFLIGHT_WORKER_masks", include_str!("halflight_worker/masks.py")),
    ("HALFLIGHT_WORKER_pictures", include_str!("halflight_worker/pictures.py")),
    ("HALFLIGHT_WORKER_privileged", include_str!("halflight_worker/privileged.py")),
    ("HALFLIGHT_WORKER_rows", include_str!("halflight_worker/rows.py")),
    ("HALFLIGHT_WORKER_tasks", include_str!("halflight_worker/tasks.py")),
];

/// Takes the current folder off the import path, so that a stray `numpy.py` there is never run.
const BOOTSTRAP: &str = "import sys; sys.path[:] = filter(None, sys.path); import os; \
    exec(compile(os.environ.pop('HALFLIGHT_WORKER'), '<halflight>', 'exec'))";

/// Kills its process group once its input closes, which the kernel sees to however halflight ends.
/// A worker cannot do this itself while it hangs in C code.
const GUARD: &str = "trap '' INT TERM HUP; read line; kill -s KILL 0";

/// How long a worker has to close its tasks and exit.
const GRACE: Duration = Duration::from_secs(2);

/// Workers and their guard, in a process group of their own that the terminal's Ctrl-C misses.
pub(super) struct Pool {
    guard: Child,
    pub(super) workers: Vec<Worker>,
}

impl Pool {
    /// `count` workers that are ready for their first request.
    pub(super) fn start(count: usize, timeout: Duration) -> Result<Self> {
        let mut guard = Command::new("/bin/sh");
        guard.args(["-c", GUARD]).process_group(0);
        guard.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let guard = guard.spawn().map_err(|cause| Error::run(format!("cannot run sh: {cause}")))?;
        let mut pool = Self { guard, workers: Vec::new() };
        for _ in 0..count {
            let worker = Worker::start(pool.guard.id(), timeout);
            pool.workers.push(worker.map_err(|cause| match cause.kind() {
                ErrorKind::NotFound | ErrorKind::PermissionDenied => no_python(cause),
                _ => Error::run(format!("cannot start a Python worker: {cause}")),
            })?);
        }
        pool.workers.iter_mut().try_for_each(Worker::await_greeting)?;
        Ok(pool)
    }
}

impl Drop for Pool {
    // Errors here mean that a process has gone already.
    fn drop(&mut self) {
        // Dropping the rest of a worker closes its pipes, which tells it to exit.
        let workers = self.workers.drain(..);
        let children: Vec<_> = workers.map(|worker| (worker.child, worker.lost)).collect();
        let deadline = Instant::now() + GRACE;
        for (mut child, lost) in children {
            if lost.is_some() || exit_status(&mut child, deadline).is_none() {
                let _ = child.kill();
                let _ = child.wait();
            }
        }
        // This closes the guard's input, and so ends whatever the tasks left running.
        let _ = self.guard.wait();
    }
}

/// One Python process.
pub(super) struct Worker {
    child: Child,
    requests: Pipe<PipeWriter>,
    replies: BufReader<Pipe<PipeReader>>,
    /// The frame last sent or received.
    buffer: Vec<u8>,
    /// Whether a reply is still to be read.
    owes_reply: bool,
    /// Why the worker can no longer answer.
    lost: Option<String>,
}

impl Worker {
    fn start(group: u32, timeout: Duration) -> io::Result<Self> {
        let ((input, requests), (replies, output)) = (io::pipe()?, io::pipe()?);
        let requests = Pipe::new(requests, timeout)?;
        let replies = BufReader::new(Pipe::new(replies, timeout)?);
        let mut command = Command::new(python());
        command.args(["-u", "-c", BOOTSTRAP]).envs(SOURCES);
        // Otherwise the order of a set of strings differs from one process to the next.
        command.env("PYTHONHASHSEED", env::var_os("PYTHONHASHSEED").unwrap_or_else(|| "0".into()));
        let child = command.stdin(input).stdout(output).process_group(group as i32).spawn()?;
        Ok(Self { child, requests, replies, buffer: Vec::new(), owes_reply: false, lost: None })
    }

    /// Passes on whatever a launcher or a site hook prints before the script takes over the pipe.
    fn await_greeting(&mut self) -> Result<()> {
        loop {
            self.buffer.clear();
            match (&mut self.replies).take(1 << 16).read_until(b'\n', &mut self.buffer) {
                Ok(0) => return Err(no_python(self.lose(&ErrorKind::UnexpectedEof.into()))),
                Ok(_) => {}
                Err(cause) => return Err(self.lose(&cause)),
            }
            let before = self.buffer.strip_suffix(GREETING);
            let _ = io::stderr().write_all(before.unwrap_or(&self.buffer));
            if before.is_some() {
                return Ok(());
            }
        }
    }

    /// Sets how long the worker may stay silent before it counts as hung.
    pub(super) fn set_timeout(&mut self, timeout: Duration) {
        self.requests.timeout = timeout;
        self.replies.get_mut().timeout = timeout;
    }

    /// Sends a request whose body is what `write` appends.
    pub(super) fn send(
        &mut self,
        request: Request,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        if self.owes_reply && self.lost.is_none() {
            // Another worker's fault cut the last exchange short, and has been reported.
            let _ = self.receive();
        }
        if let Some(cause) = &self.lost {
            return Err(Error::run(cause));
        }
        protocol::frame(request, &mut self.buffer, write);
        self.owes_reply = true;
        self.requests.write_all(&self.buffer).map_err(|cause| self.lose(&cause))
    }

    /// The body of the reply to the last request.
    pub(super) fn receive(&mut self) -> Result<&[u8]> {
        let header = self.read_frame().map_err(|cause| self.lose(&cause))?;
        self.owes_reply = false;
        protocol::reply(header, &self.buffer)
    }

    fn read_frame(&mut self) -> io::Result<[u8; HEADER]> {
        let mut header = [0; HEADER];
        self.replies.read_exact(&mut header)?;
        self.buffer.resize(protocol::body_length(header), 0);
        self.replies.read_exact(&mut self.buffer)?;
        Ok(header)
    }

    /// Finds out why a pipe failed, and gives the worker up.
    fn lose(&mut self, cause: &io::Error) -> Error {
        let hung = cause.kind() == ErrorKind::TimedOut;
        if hung {
            // The script answers this by printing where it is stuck, and then dies of it.
            let _ = kill_process(Pid::from_child(&self.child), Signal::USR1);
        }
        let message = match exit_status(&mut self.child, Instant::now() + GRACE) {
            _ if hung => format!(
                "a Python worker hung: no answer in {} s; raise env.timeout if the task is only slow",
                self.requests.timeout.as_secs_f64()
            ),
            Some(status) => format!("a Python worker died ({status})"),
            None => format!("a Python worker closed its connection: {cause}"),
        };
        Error::run(self.lost.insert(message).as_str())
    }
}

fn python() -> OsString {
    let chosen = env::var_os("HALFLIGHT_PYTHON").filter(|python| !python.is_empty());
    chosen.unwrap_or_else(|| "python3".into())
}

fn no_python(cause: impl std::fmt::Display) -> Error {
    Error::Missing(format!(
        "cannot run `{}`: {cause}; install Python 3.10 or later and `pip install gymnasium`, or \
         set HALFLIGHT_PYTHON to a Python that has it",
        python().display()
    ))
}

fn exit_status(child: &mut Child, deadline: Instant) -> Option<ExitStatus> {
    loop {
        match child.try_wait() {
            Ok(None) if Instant::now() < deadline => thread::sleep(Duration::from_millis(2)),
            status => return status.ok().flatten(),
        }
    }
}

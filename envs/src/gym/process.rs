//! The Python processes: starting them, exchanging frames with them, and ending them.

use std::{
    env,
    io::{self, BufReader, ErrorKind, Read, Write},
    net::Shutdown,
    os::{
        fd::OwnedFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use super::protocol::{self, HEADER, Request};
use crate::{Error, Result};

const SCRIPT: &str = include_str!("worker.py");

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
    pub(super) fn start(count: usize) -> Result<Self> {
        let mut guard = Command::new("/bin/sh");
        guard.args(["-c", GUARD]).process_group(0);
        guard.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let guard = guard.spawn().map_err(|cause| Error::run(format!("cannot run sh: {cause}")))?;
        let mut pool = Self { guard, workers: Vec::new() };
        for _ in 0..count {
            pool.workers.push(Worker::start(pool.guard.id())?);
        }
        Ok(pool)
    }
}

impl Drop for Pool {
    // Errors here mean that a process has gone already.
    fn drop(&mut self) {
        for worker in &self.workers {
            let _ = worker.socket.get_ref().shutdown(Shutdown::Both);
        }
        let deadline = Instant::now() + GRACE;
        for worker in &mut self.workers {
            if worker.lost.is_some() || worker.exit_status(deadline).is_none() {
                let _ = worker.child.kill();
                let _ = worker.child.wait();
            }
        }
        // This closes the guard's input, and so ends whatever the tasks left running.
        let _ = self.guard.wait();
    }
}

/// One Python process.
pub(super) struct Worker {
    child: Child,
    socket: BufReader<UnixStream>,
    timeout: Duration,
    /// The frame last sent or received.
    buffer: Vec<u8>,
    /// Whether a reply is still to be read.
    owes_reply: bool,
    /// Why the worker can no longer answer.
    lost: Option<String>,
}

impl Worker {
    fn start(group: u32) -> Result<Self> {
        let python = env::var_os("HALFLIGHT_PYTHON").filter(|python| !python.is_empty());
        let python = python.unwrap_or_else(|| "python3".into());
        let failed = |cause| Error::run(format!("cannot start a Python worker: {cause}"));
        let (ours, theirs) = UnixStream::pair().map_err(failed)?;
        let mut command = Command::new(&python);
        command.args(["-u", "-c", BOOTSTRAP]).env("HALFLIGHT_WORKER", SCRIPT);
        // Otherwise the order of a set of strings differs from one process to the next.
        command.env("PYTHONHASHSEED", env::var_os("PYTHONHASHSEED").unwrap_or_else(|| "0".into()));
        command.stdin(OwnedFd::from(theirs)).stdout(io::stderr()).process_group(group as i32);
        let child = command.spawn().map_err(|cause| match cause.kind() {
            ErrorKind::NotFound | ErrorKind::PermissionDenied => Error::Missing(format!(
                "cannot run `{}`: {cause}; install Python and `pip install gymnasium`, or set \
                 HALFLIGHT_PYTHON to a Python that has it",
                python.display()
            )),
            _ => failed(cause),
        })?;
        let (socket, timeout) = (BufReader::new(ours), Duration::MAX);
        Ok(Self { child, socket, timeout, buffer: Vec::new(), owes_reply: false, lost: None })
    }

    /// Sets how long the worker may stay silent before it counts as hung.
    pub(super) fn set_timeout(&mut self, timeout: Duration) -> Result<()> {
        self.timeout = timeout;
        let socket = self.socket.get_ref();
        let set =
            socket.set_read_timeout(Some(timeout)).and(socket.set_write_timeout(Some(timeout)));
        set.map_err(|cause| self.lose(&cause))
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
        self.socket.get_ref().write_all(&self.buffer).map_err(|cause| self.lose(&cause))
    }

    /// The body of the reply to the last request.
    pub(super) fn receive(&mut self) -> Result<&[u8]> {
        let header = self.read_frame().map_err(|cause| self.lose(&cause))?;
        self.owes_reply = false;
        protocol::reply(header, &self.buffer)
    }

    fn read_frame(&mut self) -> io::Result<[u8; HEADER]> {
        let mut header = [0; HEADER];
        self.socket.read_exact(&mut header)?;
        self.buffer.resize(protocol::body_length(header), 0);
        self.socket.read_exact(&mut self.buffer)?;
        Ok(header)
    }

    /// Finds out why the socket failed, and gives the worker up.
    fn lose(&mut self, cause: &io::Error) -> Error {
        let message = if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) {
            let seconds = self.timeout.as_secs_f64();
            format!(
                "a Python worker hung: no answer in {seconds} s; raise env.timeout if the task is \
                 only slow"
            )
        } else if let Some(status) = self.exit_status(Instant::now() + GRACE) {
            format!("a Python worker died ({status})")
        } else {
            format!("a Python worker closed its connection: {cause}")
        };
        Error::run(self.lost.insert(message).as_str())
    }

    fn exit_status(&mut self, deadline: Instant) -> Option<ExitStatus> {
        loop {
            match self.child.try_wait() {
                Ok(None) if Instant::now() < deadline => thread::sleep(Duration::from_millis(2)),
                status => return status.ok().flatten(),
            }
        }
    }
}

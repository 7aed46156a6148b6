//! One end of a pipe, which polls for a moment before it sleeps and never sleeps for ever.
//!
//! Waking a sleeping process can take several times as long as a step of a simple task.

use std::{
    io::{self, ErrorKind, Read, Write},
    os::fd::AsFd,
    thread,
    time::{Duration, Instant},
};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How long to poll. `worker.py` does the same on its side.
const POLL: Duration = Duration::from_micros(500);

/// Polling in vain is given up for this many times as long as it took. That bounds its cost when
/// the task is slow, and when the machine is so busy that yielding loses a whole time slice.
const REST: u32 = 10;

/// A timeout is slept in this many parts, so that a job that was suspended for longer loses one.
const NAPS: u32 = 10;

pub(super) struct Pipe<T> {
    end: T,
    /// A read or write that has slept this long fails with [`ErrorKind::TimedOut`].
    pub(super) timeout: Duration,
    rest_until: Instant,
}

impl<T: AsFd> Pipe<T> {
    pub(super) fn new(end: T, timeout: Duration) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&end, true)?;
        Ok(Self { end, timeout, rest_until: Instant::now() })
    }

    fn when(
        &mut self,
        ready: PollFlags,
        mut transfer: impl FnMut(&mut T) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let start = Instant::now();
        loop {
            match transfer(&mut self.end) {
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
                done => return done,
            }
            if start < self.rest_until {
                self.sleep_until(ready)?;
                continue;
            }
            thread::yield_now();
            let polled = start.elapsed();
            if polled > POLL {
                self.rest_until = start + (polled * REST).min(Duration::from_secs(1));
            }
        }
    }

    fn sleep_until(&self, ready: PollFlags) -> io::Result<()> {
        let nap = Timespec::try_from(self.timeout / NAPS).map_err(io::Error::other)?;
        for _ in 0..NAPS {
            if poll(&mut [PollFd::new(&self.end, ready)], Some(&nap))? > 0 {
                return Ok(());
            }
        }
        Err(ErrorKind::TimedOut.into())
    }
}

impl<T: AsFd + Read> Read for Pipe<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.when(PollFlags::IN, |end| end.read(buffer))
    }
}

impl<T: AsFd + Write> Write for Pipe<T> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.when(PollFlags::OUT, |end| end.write(buffer))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! The limits of a solve, and its reports.
//!
//! Solvers count their work in units of one or two nanoseconds. The count decides when to read the
//! clock, and gives a limit that does not depend on the machine.

use std::{
    ops::ControlFlow,
    panic::resume_unwind,
    thread,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::SolveConfig;

const WORK_BETWEEN_CHECKS: u64 = 200_000;
/// An allocator takes about this much beyond what it hands out, in pages that it has yet to fill or return.
const ALLOCATOR_BYTES: usize = 25_000_000;
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// Why a solve ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Stop {
    /// The bounds are within the precision.
    Precision,
    /// The method can narrow them no further.
    Converged,
    /// The time ran out.
    Timeout,
    /// The limit on backups, or on work, was reached.
    Backups,
    /// The limit on memory was reached.
    Memory,
    /// The progress callback asked to stop.
    Interrupted,
}

/// The state of a running solve.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Progress {
    /// The optimal value is at least this.
    pub lower: f64,
    /// The optimal value is at most this.
    pub upper: f64,
    /// Time since the start.
    pub seconds: f64,
    /// Backups of a belief so far.
    pub backups: u64,
}

pub(super) type Callback<'a> = &'a mut dyn FnMut(&Progress) -> ControlFlow<()>;

/// The result of work that a limit can cut short.
pub(super) type Limited<T = ()> = Result<T, Stop>;

#[derive(Clone, Copy)]
struct Limits {
    deadline: Option<Instant>,
    work: u64,
}

pub(super) struct Budget<'a> {
    pub progress: Progress,
    pub work: u64,
    /// The last limit that cut some work short.
    pub cut: Option<Stop>,
    /// What [`narrow`](Self::narrow) adds to a lower and an upper bound, while another problem
    /// stands in for the one that was given.
    pub offsets: (f64, f64),
    limits: Limits,
    max_backups: u64,
    max_bytes: usize,
    started: Instant,
    next_check: u64,
    next_report: Instant,
    interrupted: bool,
    callback: Option<Callback<'a>>,
}

impl<'a> Budget<'a> {
    pub fn new(config: &SolveConfig, callback: Option<Callback<'a>>) -> Self {
        let (started, bytes) = (Instant::now(), config.memory_mb.saturating_mul(1_000_000));
        let timeout = config.timeout.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let deadline = timeout.and_then(|timeout| started.checked_add(timeout));
        Self {
            progress: Progress { lower: f64::MIN, upper: f64::MAX, seconds: 0.0, backups: 0 },
            work: 0,
            cut: None,
            offsets: (0.0, 0.0),
            limits: Limits { deadline, work: u64::MAX },
            max_backups: config.backups.unwrap_or(u64::MAX),
            max_bytes: bytes - ALLOCATOR_BYTES.min(bytes / 2),
            started,
            next_check: 0,
            next_report: started,
            interrupted: false,
            callback,
        }
    }

    pub fn unlimited() -> Self {
        Self::new(&SolveConfig { memory_mb: usize::MAX, ..SolveConfig::default() }, None)
    }

    pub fn limit_work(&mut self, work: u64) {
        self.limits.work = work;
    }

    pub fn seconds(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    pub fn gap(&self) -> f64 {
        self.progress.upper - self.progress.lower
    }

    /// Records bounds for the next report, where they are tighter than those before.
    pub fn narrow(&mut self, lower: f64, upper: f64) {
        self.progress.lower = self.progress.lower.max(lower + self.offsets.0);
        self.progress.upper = self.progress.upper.min(upper + self.offsets.1);
    }

    #[inline]
    pub fn spend(&mut self, work: usize) -> Limited {
        self.work += work as u64;
        if self.work < self.next_check { Ok(()) } else { self.check() }
    }

    pub fn check(&mut self) -> Limited {
        let now = Instant::now();
        if let Some(callback) = &mut self.callback
            && now >= self.next_report
            && !self.interrupted
        {
            self.next_report = now + REPORT_EVERY;
            self.progress.seconds = (now - self.started).as_secs_f64();
            self.interrupted = callback(&self.progress).is_break();
        }
        let stop = if self.interrupted {
            Stop::Interrupted
        } else if self.limits.deadline.is_some_and(|deadline| now >= deadline) {
            Stop::Timeout
        } else if self.work >= self.limits.work {
            Stop::Backups
        } else {
            self.next_check = self.work + WORK_BETWEEN_CHECKS;
            return Ok(());
        };
        Err(*self.cut.insert(stop))
    }

    /// Claims `count` backups if that many are left.
    pub fn take_backups(&mut self, count: usize) -> Limited {
        if self.progress.backups + count as u64 > self.max_backups {
            return Err(Stop::Backups);
        }
        self.progress.backups += count as u64;
        Ok(())
    }

    /// Sets `bytes` aside for the rest of the solve.
    pub fn reserve(&mut self, bytes: usize) {
        self.max_bytes = self.max_bytes.saturating_sub(bytes);
    }

    /// Runs `work` with `bytes` set aside.
    pub fn beside<T>(&mut self, bytes: usize, work: impl FnOnce(&mut Self) -> T) -> T {
        let whole = self.max_bytes;
        self.reserve(bytes);
        let result = work(self);
        self.max_bytes = whole;
        result
    }

    /// Whether `bytes` fit beside what has been set aside.
    pub fn hold(&self, bytes: usize) -> Limited {
        if bytes > self.max_bytes { Err(Stop::Memory) } else { Ok(()) }
    }

    /// Runs `task(thread, budget)` on `threads` threads, of which this is the first.
    pub fn in_parallel<T: Send>(
        &mut self,
        threads: usize,
        task: impl Fn(usize, &mut Budget) -> Limited<T> + Sync,
    ) -> Limited<Vec<T>> {
        let limits = self.limits;
        let help = |thread| {
            let mut budget = Budget { limits, ..Budget::unlimited() };
            task(thread, &mut budget).map(|result| (result, budget.work))
        };
        thread::scope(|scope| {
            let helpers: Vec<_> = (1..threads).map(|at| scope.spawn(move || help(at))).collect();
            let mut results = Vec::from_iter((threads > 0).then(|| task(0, self)).transpose()?);
            for helper in helpers {
                let (result, work) = helper.join().unwrap_or_else(|cause| resume_unwind(cause))?;
                self.work += work;
                results.push(result);
            }
            Ok(results)
        })
    }

    /// Runs one phase on a `share` of what is left, so that it cannot starve the next.
    pub fn phase<T>(&mut self, share: f64, run: impl FnOnce(&mut Self) -> T) -> T {
        let (whole, now) = (self.limits, Instant::now());
        let part = |deadline: Instant| now + deadline.saturating_duration_since(now).mul_f64(share);
        self.limits = Limits {
            deadline: whole.deadline.map(part),
            work: self
                .work
                .saturating_add((whole.work.saturating_sub(self.work) as f64 * share) as u64),
        };
        let result = run(self);
        self.limits = whole;
        result
    }
}

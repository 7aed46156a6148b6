//! Helper threads that stay warm between ops.
//!
//! An op here takes tens of microseconds, about as long as waking a sleeping thread, so helpers
//! spin for a while before they sleep. Tasks are claimed, not assigned: a helper that the system
//! has descheduled delays nobody.
#![allow(unsafe_code)] // Lends a borrowed closure to threads that outlive it.

use std::{
    cell::{RefCell, UnsafeCell},
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::*},
    },
    thread::{self, Thread},
    time::{Duration, Instant},
};

const SPINS_BEFORE_YIELD: u32 = 200;
const AWAKE_FOR: Duration = Duration::from_micros(500);

type Task<'a> = &'a (dyn Fn(usize) + Sync);

thread_local! {
    static POOL: RefCell<Option<Pool>> = const { RefCell::new(None) };
}

/// Lets the ops that this thread starts use `count` threads, itself included. The default is 1.
pub fn set_threads(count: usize) {
    if count != threads() {
        POOL.set((count > 1).then(|| Pool::new(count - 1)));
    }
}

pub(crate) fn threads() -> usize {
    POOL.with_borrow(|pool| pool.as_ref().map_or(1, |pool| pool.helpers.len() + 1))
}

/// Calls `task` once for each index below `count`. A task must not call `run`.
pub(crate) fn run(count: usize, task: Task) {
    POOL.with_borrow_mut(|pool| match pool {
        Some(pool) => pool.run(count, task),
        None => (0..count).for_each(task),
    });
}

struct Pool {
    board: Arc<Board>,
    helpers: Vec<Thread>,
}

struct Board {
    task: UnsafeCell<Task<'static>>,
    unclaimed: AtomicUsize,
    unfinished: AtomicUsize,
    panicked: AtomicBool,
    closed: AtomicBool,
}

// SAFETY: `task` is written only while no index is unfinished, and read only by the holder of one.
unsafe impl Sync for Board {}

impl Board {
    /// Runs one task, if any is left.
    fn work(&self) -> bool {
        let claim = self.unclaimed.fetch_update(Acquire, Relaxed, |left| left.checked_sub(1));
        let Ok(left) = claim else { return false };
        // SAFETY: the claim keeps `Pool::run` waiting, so the task is current and alive.
        let task = unsafe { *self.task.get() };
        if catch_unwind(AssertUnwindSafe(|| task(left - 1))).is_err() {
            self.panicked.store(true, Relaxed);
        }
        self.unfinished.fetch_sub(1, Release);
        true
    }

    fn serve(&self) {
        while !self.closed.load(Relaxed) {
            let (idle_since, mut spins) = (Instant::now(), 0);
            while !self.work() {
                if spins > SPINS_BEFORE_YIELD && idle_since.elapsed() > AWAKE_FOR {
                    thread::park();
                    break;
                }
                pause(&mut spins);
            }
        }
    }
}

fn pause(spins: &mut u32) {
    *spins = spins.saturating_add(1);
    if *spins < SPINS_BEFORE_YIELD { std::hint::spin_loop() } else { thread::yield_now() }
}

impl Pool {
    fn new(helpers: usize) -> Self {
        let board = Arc::new(Board {
            task: UnsafeCell::new(&|_| ()),
            unclaimed: AtomicUsize::new(0),
            unfinished: AtomicUsize::new(0),
            panicked: AtomicBool::new(false),
            closed: AtomicBool::new(false),
        });
        let start = |_| {
            let board = Arc::clone(&board);
            // Where the system refuses a thread the caller does that share, with the same result.
            let helper = thread::Builder::new().spawn(move || board.serve());
            helper.map_or_else(|_| thread::current(), |helper| helper.thread().clone())
        };
        let helpers = (0..helpers).map(start).collect();
        Self { board, helpers }
    }

    fn run(&mut self, count: usize, task: Task) {
        let board = &*self.board;
        // SAFETY: nothing is unfinished now, and this call returns only when that holds again, so
        // no thread uses the task after its borrow ends. `work` catches panics.
        unsafe { *board.task.get() = std::mem::transmute::<Task, Task<'static>>(task) };
        board.unfinished.store(count, Relaxed);
        board.unclaimed.store(count, Release);
        self.helpers.iter().take(count.saturating_sub(1)).for_each(Thread::unpark);
        while board.work() {}
        let mut spins = 0;
        while board.unfinished.load(Acquire) > 0 {
            pause(&mut spins);
        }
        assert!(!board.panicked.swap(false, Relaxed), "a kernel panicked");
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.board.closed.store(true, Relaxed);
        self.helpers.iter().for_each(Thread::unpark);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_task_runs_exactly_once() {
        set_threads(3);
        let calls: Vec<_> = (0..5).map(|_| AtomicUsize::new(0)).collect();
        for round in 1..=2000 {
            run(calls.len(), &|index| _ = calls[index].fetch_add(1, Relaxed));
            assert!(calls.iter().all(|calls| calls.load(Relaxed) == round));
        }
    }

    #[test]
    fn a_panicking_task_reaches_the_caller() {
        set_threads(2);
        assert!(catch_unwind(|| run(2, &|index| assert_eq!(index, 0))).is_err());
        run(2, &|_| ());
    }
}

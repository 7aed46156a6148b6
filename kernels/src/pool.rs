//! Helper threads that stay warm between ops.
//!
//! An op here takes tens of microseconds, about as long as waking a sleeping thread, so helpers
//! spin for a while before they sleep. Tasks are claimed, not assigned: a helper that the system
//! has descheduled delays nobody.
#![allow(unsafe_code)] // Lends a borrowed closure to threads that outlive it.

use std::{
    any::Any,
    cell::{Cell, RefCell, UnsafeCell},
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::*},
    },
    thread::{self, Thread},
    time::{Duration, Instant},
};

use crate::Isa;

/// A task may be a whole update, which gets the stack that it has on a main thread.
const STACK: usize = 8 << 20;
const SPINS_BEFORE_YIELD: u32 = 200;
const AWAKE_FOR: Duration = Duration::from_micros(500);

type Task<'a> = &'a (dyn Fn(usize) + Sync);

thread_local! {
    static POOL: RefCell<Option<Pool>> = const { RefCell::new(None) };
    static IN_TASK: Cell<bool> = const { Cell::new(false) };
    static SHARED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Lets the ops that this thread starts use `count` threads, itself included. The default is 1.
/// Within a task it does nothing.
pub fn set_threads(count: usize) {
    if count != threads() && !is_in_task() {
        POOL.set((count > 1).then(|| Pool::new(count)));
    }
}

/// The threads that work started here can use. Within a task that is one.
pub fn threads() -> usize {
    match is_in_task() {
        true => 1,
        false => POOL.with_borrow(|pool| pool.as_ref().map_or(1, |pool| pool.threads)),
    }
}

/// The seconds so far in which this thread has shared its work with others.
pub fn seconds_shared() -> f64 {
    SHARED.get().as_secs_f64()
}

/// Whether this is within a task of [`run`], on however many threads.
pub(crate) fn is_in_task() -> bool {
    IN_TASK.get()
}

/// Calls `task` once for each index below `count`, with this thread's [`Isa`].
pub(crate) fn run(count: usize, task: Task) {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            IN_TASK.set(false);
        }
    }
    if IN_TASK.replace(true) {
        return (0..count).for_each(task);
    }
    let (_leave, isa) = (Leave, Isa::current());
    POOL.with_borrow_mut(|pool| match pool {
        Some(pool) if count > 1 => pool.run(count, &|index| {
            isa.choose();
            task(index);
        }),
        _ => (0..count).for_each(task),
    });
}

struct Pool {
    board: Arc<Board>,
    threads: usize,
    /// Started when there is first work for them.
    helpers: Vec<Thread>,
}

struct Board {
    task: UnsafeCell<Task<'static>>,
    unclaimed: AtomicUsize,
    unfinished: AtomicUsize,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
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
        if let Err(cause) = catch_unwind(AssertUnwindSafe(|| task(left - 1))) {
            self.panic.lock().expect("its holders cannot panic").get_or_insert(cause);
        }
        self.unfinished.fetch_sub(1, Release);
        true
    }

    fn serve(&self) {
        IN_TASK.set(true);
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
    fn new(threads: usize) -> Self {
        let board = Arc::new(Board {
            task: UnsafeCell::new(&|_| ()),
            unclaimed: AtomicUsize::new(0),
            unfinished: AtomicUsize::new(0),
            panic: Mutex::new(None),
            closed: AtomicBool::new(false),
        });
        Self { board, threads, helpers: Vec::new() }
    }

    fn start_helper(&mut self) {
        let board = Arc::clone(&self.board);
        match thread::Builder::new().stack_size(STACK).spawn(move || board.serve()) {
            Ok(helper) => self.helpers.push(helper.thread().clone()),
            // Where the system refuses a thread the others do its shares, with the same result.
            Err(_) => self.threads = self.helpers.len() + 1,
        }
    }

    fn run(&mut self, count: usize, task: Task) {
        while self.helpers.len() + 1 < self.threads.min(count) {
            self.start_helper();
        }
        let (board, started) = (&*self.board, Instant::now());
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
        SHARED.set(SHARED.get() + started.elapsed());
        let panic = board.panic.lock().expect("its holders cannot panic").take();
        if let Some(cause) = panic {
            resume_unwind(cause);
        }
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
    fn only_work_that_threads_share_is_timed() {
        let nap = |_| thread::sleep(Duration::from_millis(5));
        run(2, &nap);
        set_threads(2);
        run(1, &nap);
        assert_eq!(seconds_shared(), 0.0);
        run(2, &nap);
        assert!(seconds_shared() >= 0.005);
    }

    #[test]
    fn a_panicking_task_reaches_the_caller() {
        set_threads(2);
        let cause = catch_unwind(|| run(2, &|index| assert!(index == 0, "its message")));
        assert_eq!(cause.unwrap_err().downcast_ref(), Some(&"its message"));
        assert_eq!(threads(), 2);
        run(2, &|_| ());
    }

    #[test]
    fn a_task_has_its_callers_precision_and_may_run_tasks() {
        set_threads(2);
        let (isa, calls) = (Isa::current().with_bf16(true), AtomicUsize::new(0));
        isa.choose();
        // Neither task can end before the other has begun, so one is on the helper.
        let both = std::sync::Barrier::new(2);
        run(2, &|_| {
            both.wait();
            assert_eq!((Isa::current(), threads()), (isa, 1));
            run(3, &|_| _ = calls.fetch_add(1, Relaxed));
        });
        assert_eq!(calls.into_inner(), 6);
    }
}

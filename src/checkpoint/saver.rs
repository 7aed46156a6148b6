//! When a run's checkpoints are written.

use std::time::Instant;

use halflight_envs::Result;

use super::{
    Contents, Writer,
    folder::{BEST, LATEST, RunFolder},
};

/// Holds checkpoints back while they would take more than their share of the run's time. That changes
/// how much a kill loses, and no result.
pub(crate) struct Saver {
    pub(crate) folder: RunFolder,
    pub(crate) writer: Writer,
    max_share: f64,
    started: Instant,
    /// The time spent on checkpoints.
    pub(crate) seconds: f64,
    /// The time that the last `latest` took.
    last_cost: f64,
    /// A best policy that is not on disk yet.
    best: Option<Contents>,
}

impl Saver {
    pub(crate) fn new(folder: RunFolder, writer: Writer, max_share: f64) -> Self {
        Self {
            folder,
            writer,
            max_share,
            started: Instant::now(),
            seconds: 0.0,
            last_cost: 0.0,
            best: None,
        }
    }

    /// Whether there is time for a checkpoint.
    pub(crate) fn has_time(&self) -> bool {
        self.max_share >= 1.0
            || self.seconds + self.last_cost
                <= self.max_share * self.started.elapsed().as_secs_f64()
    }

    /// Makes `contents` the best checkpoint: now if there is time, and with the next `latest` if not.
    pub(crate) fn best(&mut self, contents: Contents) -> Result<()> {
        self.best = Some(contents);
        if self.has_time() { self.flush() } else { Ok(()) }
    }

    /// Writes a best policy that is waiting.
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.best.take().map_or(Ok(()), |best| self.publish(BEST, || Ok(best)))
    }

    /// Adds `contents` to the run's history of at most `count` policies. It is never put off.
    pub(crate) fn keep(&mut self, contents: &Contents, count: u64) -> Result<()> {
        let began = Instant::now();
        self.folder.keep(contents.reached.step, count, |path| self.writer.write(path, contents))?;
        self.seconds += began.elapsed().as_secs_f64();
        Ok(())
    }

    /// Writes what `gather` returns as the latest checkpoint.
    pub(crate) fn latest(&mut self, gather: impl FnOnce() -> Result<Contents>) -> Result<()> {
        // A resumed run would not write an earlier best again.
        self.flush()?;
        let before = self.seconds;
        self.publish(LATEST, gather)?;
        self.last_cost = self.seconds - before;
        Ok(())
    }

    fn publish(&mut self, name: &str, gather: impl FnOnce() -> Result<Contents>) -> Result<()> {
        let (began, contents) = (Instant::now(), gather()?);
        self.folder.publish(name, |path| self.writer.write(path, &contents))?;
        drop(contents);
        self.seconds += began.elapsed().as_secs_f64();
        Ok(())
    }
}

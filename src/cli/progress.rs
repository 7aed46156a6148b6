//! Progress on standard error: a bar on a terminal, and sparse lines elsewhere.

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use indicatif::{HumanCount, HumanDuration, ProgressBar, ProgressStyle};

use super::output::say;

const LINE_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Progress {
    bar: Option<ProgressBar>,
    /// The name of the current stage, and the time and count at which this process began it.
    stage: Option<(&'static str, Instant, u64)>,
    last_line: Instant,
}

impl Progress {
    pub(super) fn new() -> Self {
        let style =
            ProgressStyle::with_template("{bar:20} {wide_msg}").expect("the template is valid");
        let bar = io::stderr().is_terminal().then(|| ProgressBar::new(1).with_style(style));
        Self { bar, stage: None, last_line: Instant::now() }
    }

    /// Shows that `done` of `total` are done in the stage `name`, with its speed and the time left.
    pub(super) fn count(&mut self, name: &'static str, done: u64, total: u64, detail: &str) {
        let stage = self.stage.filter(|stage| stage.0 == name && stage.2 <= done);
        let (_, since, start) = *self.stage.insert(stage.unwrap_or((name, Instant::now(), done)));
        let mut message = format!("{name} {}/{}{detail}", HumanCount(done), HumanCount(total));
        let speed = (done - start) as f64 / since.elapsed().as_secs_f64();
        if let Ok(left) = Duration::try_from_secs_f64(total.saturating_sub(done) as f64 / speed) {
            message += &format!(", {}/s, {:#} left", HumanCount(speed as u64), HumanDuration(left));
        }
        self.show(done as f64 / total as f64, message);
    }

    /// Shows that the share `done` of the work is done.
    pub(super) fn show(&mut self, done: f64, message: String) {
        if let Some(bar) = &self.bar {
            bar.update(|state| {
                state.set_len(1000);
                state.set_pos((1000.0 * done) as u64);
            });
            bar.set_message(message);
        } else if self.last_line.elapsed() >= LINE_EVERY {
            self.last_line = Instant::now();
            say(message);
        }
    }

    pub(super) fn notice(&self, notice: &str) {
        let print = || say(format_args!("note: {notice}"));
        self.bar.as_ref().map_or_else(print, |bar| bar.suspend(print));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}

//! What a run folder says about its run, for reports. It may be running, damaged or a stranger's.

use std::{collections::BTreeMap, path::Path};

use halflight_envs::{Error, Result, files};
use toml::Table;

use crate::{
    checkpoint::{CONFIG, Checkpoint, LATEST, is_occupied},
    config::Config,
    evaluate::OUTSIDE,
    logs::METRICS,
};

/// One line of `metrics.jsonl`.
pub(crate) type Line = BTreeMap<String, f64>;

#[derive(Default)]
pub(crate) struct History {
    /// Empty if the run has not started.
    pub(crate) config: Table,
    /// Those of the phase with steps.
    pub(crate) lines: Vec<Line>,
    pub(crate) finished: bool,
    /// The config of the latest checkpoint, if the run ended there.
    pub(crate) ended_with: Option<Table>,
}

impl History {
    /// The step of the checkpoint `name` of `run`, once all its files have proved sound.
    pub(crate) fn verified_step(run: &Path, name: &str) -> Result<u64> {
        let checkpoint = Checkpoint::of_run(run, name)?;
        checkpoint.verify().map(|()| checkpoint.step())
    }

    /// Fills in as much as can be read before any damage.
    pub(crate) fn read(&mut self, run: &Path) -> Result<()> {
        if !is_occupied(run) {
            return Ok(());
        }
        let text = |name| {
            files::read_inside(run, name).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        };
        self.config = Config::parse(CONFIG, &text(CONFIG)?)?.table;
        let log = text(METRICS)?;
        // The last line of a running job may be half written.
        let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        for (number, line) in (1..).zip(whole_lines) {
            let line: Line = serde_json::from_str(line)
                .map_err(|_| Error::input(format!("line {number} of {METRICS} is damaged")))?;
            self.lines.extend((!line.contains_key("update")).then_some(line));
        }
        if !run.join(LATEST).exists() {
            // A policy that was trained elsewhere has a score and no checkpoint.
            self.finished = self.config.contains_key(OUTSIDE) && !self.lines.is_empty();
            return Ok(());
        }
        let checkpoint = Checkpoint::of_run(run, LATEST)?;
        let reached = checkpoint.skim()?;
        self.ended_with =
            reached.finished.then(|| Config::stored(&checkpoint)).transpose()?.map(|of| of.table);
        // A run that was resumed for more steps keeps its finished checkpoint for a while.
        self.finished = self
            .ended_with
            .as_ref()
            .is_some_and(|then| then.get("steps") == self.config.get("steps"));
        let logged = self.lines.last().and_then(|line| line.get("step")).copied().unwrap_or(0.0);
        if self.finished && logged < reached.step as f64 {
            return Err(Error::input(format!(
                "{METRICS} ends at step {logged} of {}",
                reached.step
            )));
        }
        Ok(())
    }
}

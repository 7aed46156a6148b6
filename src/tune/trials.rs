//! Asking Optuna for trials, running them, and telling it how they fare.

use std::{
    collections::VecDeque,
    fs,
    time::{Duration, Instant},
};

use halflight_envs::{Error, Result, rng};
use serde::{Deserialize, Serialize};
use serde_json::json;
use toml::Table;

use super::{Search, space::Point, words};
use crate::{
    logs::METRICS,
    sweep::{State, evaluations},
    train::History,
};

/// How often the logs of running trials are read.
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// A search gives up once this many trials have failed and none is complete.
const MOST_FAILURES: usize = 3;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all(serialize = "lowercase", deserialize = "UPPERCASE"))]
pub(crate) enum TrialState {
    Running,
    Complete,
    Pruned,
    #[serde(rename(serialize = "failed", deserialize = "FAIL"))]
    Failed,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Trial {
    pub(super) number: u64,
    pub(crate) state: TrialState,
    /// Of a pruned trial, the last that was reported.
    pub(super) score: Option<f64>,
    error: Option<String>,
    /// What it changes in the untuned config.
    #[serde(default)]
    pub(super) settings: Table,
    #[serde(skip_serializing)]
    point: Point,
}

/// A trial whose run has yet to end.
struct Active {
    number: u64,
    job: usize,
    settings: Table,
    /// The length of its log at the last look, and the evaluations in it that Optuna has.
    logged: u64,
    reported: usize,
    pruned: bool,
}

impl Search<'_> {
    /// The trials that the study holds.
    pub(super) fn trials(&mut self) -> Result<Vec<Trial>> {
        let mut trials: Vec<Trial> = self.optuna.call("trials", json!({}))?;
        for trial in &mut trials {
            trial.settings = match self.plan.space.changes(&trial.point) {
                // A kill may come while its parameters are drawn.
                Err(_) if trial.state == TrialState::Running => Table::new(),
                settings => settings?,
            };
        }
        Ok(trials)
    }

    pub(super) fn run_trials(&mut self) -> Result<()> {
        let earlier = self.trials()?;
        let cut_short = earlier.iter().filter(|trial| trial.state == TrialState::Running);
        let mut resumed: VecDeque<_> = cut_short.map(|trial| trial.number).collect();
        let mut any_complete = earlier.iter().any(|trial| trial.state == TrialState::Complete);
        let (mut next, mut failures) = (earlier.len() as u64, 0);
        let (started, mut looked, mut active) =
            (Instant::now(), Instant::now(), Vec::<Active>::new());
        while !self.is_stopped() {
            if let Some(place) =
                active.iter().position(|of| self.sweep.jobs[of.job].state != State::Waiting)
            {
                match self.finish(active.remove(place), any_complete)? {
                    Ok(complete) => any_complete |= complete,
                    Err(cause) => {
                        failures += 1;
                        if failures == MOST_FAILURES && !any_complete {
                            return Err(Error::run(format!(
                                "{failures} trials failed and none is complete; the last: {cause}"
                            )));
                        }
                    }
                }
                continue;
            }
            let has_time =
                self.options.timeout.is_none_or(|limit| next == 0 || started.elapsed() < limit);
            if active.len() < self.limit {
                if let Some(number) = resumed.pop_front() {
                    active.push(self.begin(number, false)?);
                    continue;
                }
                if next < self.options.trials && has_time {
                    active.push(self.begin(next, true)?);
                    next += 1;
                    continue;
                }
            }
            if active.is_empty() {
                break;
            }
            self.wait()?;
            if looked.elapsed() >= LOOK_EVERY {
                active.iter_mut().try_for_each(|trial| self.look_at(trial))?;
                looked = Instant::now();
            }
        }
        Ok(())
    }

    fn begin(&mut self, number: u64, new: bool) -> Result<Active> {
        let seed = self.seed(number);
        let draws = rng::split(seed, "sampler") as u32;
        let point =
            self.optuna.call("suggest", json!({ "number": number, "seed": draws, "new": new }))?;
        let settings = self.plan.space.changes(&point)?;
        let job = self.start(format!("trial-{number}"), &settings, seed)?;
        Ok(Active { number, job, settings, logged: 0, reported: 0, pruned: false })
    }

    /// Reads the log of a running trial if that has changed, and stops the run if it is pruned.
    fn look_at(&mut self, trial: &mut Active) -> Result<()> {
        let run = self.sweep.run_folder(trial.job);
        let logged = fs::metadata(run.join(METRICS)).map_or(0, |file| file.len());
        if trial.pruned || logged == std::mem::replace(&mut trial.logged, logged) {
            return Ok(());
        }
        // Its checkpoints may be changing, and any damage to its log shows when it ends.
        let mut history = History::default();
        _ = history.read(&run);
        self.report(trial, &history)?;
        if trial.pruned {
            self.pool.cancel(trial.job);
        }
        Ok(())
    }

    /// Reports the new evaluations in order, so that the verdict does not depend on when we look.
    fn report(&mut self, trial: &mut Active, history: &History) -> Result<()> {
        // The last line may be the run's end, where there is nothing left to save.
        let lines = history.lines.split_last().map_or(&[][..], |(_, earlier)| earlier);
        for line in evaluations(lines).skip(trial.reported) {
            if trial.pruned {
                break;
            }
            trial.reported += 1;
            let Some(value) = self.plan.goal.value(line) else { continue };
            let report = json!({ "number": trial.number, "step": trial.reported, "value": value });
            trial.pruned = self.optuna.call("report", report)?;
        }
        Ok(())
    }

    /// Settles a trial whose run has ended. Returns whether it is complete, or why it failed.
    fn finish(&mut self, mut trial: Active, any_complete: bool) -> Result<Result<bool, String>> {
        let (mut history, number) = (History::default(), trial.number);
        let read = history.read(&self.sweep.run_folder(trial.job));
        self.report(&mut trial, &history)?;
        let goal = &self.plan.goal;
        let score = match (self.sweep.jobs[trial.job].error.clone(), read) {
            (Some(cause), _) => Err(cause),
            (None, Err(damage)) => Err(damage.to_string()),
            (None, Ok(())) => match goal.score(&history.lines) {
                Err(cause) if !any_complete => {
                    return Err(Error::input(format!("cannot score trial {number}: {cause}")));
                }
                score => score,
            },
        };
        let (said, outcome) = match score {
            _ if trial.pruned => {
                (format!("was pruned at evaluation {}", trial.reported), Ok(false))
            }
            Ok(value) => {
                self.optuna.call::<()>("complete", json!({ "number": number, "value": value }))?;
                (format!("scored {value:.4}"), Ok(true))
            }
            Err(cause) => {
                self.optuna.call::<()>("fail", json!({ "number": number, "cause": cause }))?;
                (format!("failed ({cause})"), Err(cause))
            }
        };
        (self.options.tell)(&format!("trial {number} {said} with {}", words(&trial.settings)));
        Ok(outcome)
    }
}

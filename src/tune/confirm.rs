//! Training the best trials again on new seeds, because the best of many scores is partly luck.

use std::path::PathBuf;

use halflight_envs::{Error, Result};
use serde::Serialize;
use toml::Table;

use super::{Search, Trial, TrialState, changed};
use crate::{
    sweep::{self, MAX_RUNS, Score, State},
    train::History,
};

/// A setting that may be the best.
#[derive(Serialize)]
pub(crate) struct Candidate {
    /// `trial-N`, or `untuned`.
    pub(crate) name: String,
    pub(crate) settings: Table,
    #[serde(flatten)]
    pub(crate) score: Score,
}

impl Search<'_> {
    /// The best `trials` and the untuned config, ranked on new seeds; none if the search is stopped.
    pub(super) fn confirm(&mut self, trials: &[Trial]) -> Result<Vec<Candidate>> {
        if self.is_stopped() {
            return Ok(Vec::new());
        }
        let (goal, mut candidates) = (&self.plan.goal, self.shortlist(trials)?);
        if self.options.confirm == 0 {
            return Ok(candidates);
        }
        let seeds = (0..self.options.seeds).map(|number| self.seed(MAX_RUNS as u64 + number));
        let (seeds, mut jobs) = (seeds.collect::<Vec<_>>(), Vec::new());
        (self.options.tell)(&format!("confirming {} settings on new seeds", candidates.len()));
        for Candidate { name, settings, .. } in &candidates {
            for &seed in &seeds {
                if !self.wait_for_fewer(&jobs, self.limit)? {
                    return Ok(Vec::new());
                }
                jobs.push(self.start(format!("{name},seed={seed}"), settings, seed)?);
            }
        }
        if !self.wait_for_fewer(&jobs, 1)? {
            return Ok(Vec::new());
        }
        let mut jobs = jobs.chunks(seeds.len());
        candidates.retain_mut(|candidate| {
            let scores = jobs.next().into_iter().flatten().map(|&job| self.score(job));
            match scores.collect::<Result<Vec<_>, _>>() {
                Ok(scores) => candidate.score = Score::of(&scores),
                Err(cause) => {
                    let name = &candidate.name;
                    (self.options.tell)(&format!("note: {name} failed on a new seed: {cause}"));
                    return false;
                }
            }
            true
        });
        if candidates.is_empty() {
            return Err(Error::run("every setting failed on a new seed"));
        }
        candidates.sort_by(|a, b| goal.order(a.score.mean, b.score.mean));
        Ok(candidates)
    }

    /// The distinct settings to confirm, or else the best one. The untuned config wins a tie.
    fn shortlist(&self, trials: &[Trial]) -> Result<Vec<Candidate>> {
        let complete = trials.iter().filter(|trial| trial.state == TrialState::Complete);
        let mut ranked: Vec<_> = complete.filter_map(|of| Some((of, of.score?))).collect();
        if ranked.is_empty() {
            return Err(Error::run("no trial is complete; their logs are in the jobs folder"));
        }
        ranked.sort_by(|a, b| self.plan.goal.order(a.1, b.1));
        let mut candidates = Vec::new();
        if self.options.confirm > 0 {
            let (name, score) = ("untuned".into(), Score::of(&[]));
            candidates.push(Candidate { name, settings: Table::new(), score });
        }
        for (trial, score) in ranked {
            if candidates.len() <= self.options.confirm
                && candidates.iter().all(|other| other.settings != trial.settings)
            {
                let (name, settings) = (format!("trial-{}", trial.number), trial.settings.clone());
                candidates.push(Candidate { name, settings, score: Score::of(&[score]) });
            }
        }
        Ok(candidates)
    }

    /// Waits until fewer than `limit` of `jobs` are running. Returns whether the search goes on.
    fn wait_for_fewer(&mut self, jobs: &[usize], limit: usize) -> Result<bool> {
        while !self.is_stopped() {
            let running = jobs.iter().filter(|&&job| self.sweep.jobs[job].state == State::Waiting);
            if running.count() < limit {
                return Ok(true);
            }
            self.wait()?;
        }
        Ok(false)
    }

    fn score(&self, job: usize) -> Result<f64, String> {
        self.sweep.jobs[job].error.clone().map_or(Ok(()), Err)?;
        let mut history = History::default();
        history.read(&self.sweep.run_folder(job)).map_err(|damage| damage.to_string())?;
        self.plan.goal.score(&history.lines)
    }

    pub(super) fn write_best(&self, best: &Candidate) -> Result<PathBuf> {
        let (path, Candidate { name, settings, score }) =
            (self.options.out.join("best.toml"), best);
        let config = changed(&self.plan.config, settings)?.to_toml();
        let metric = self.plan.goal.metric.escape_debug();
        sweep::write(&path, format!("# {name}: {metric} {score}\n{config}")).map(|()| path)
    }
}

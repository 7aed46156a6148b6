//! The one training loop.

use std::{
    collections::BTreeSet,
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use halflight_envs::{Error, Result};
use halflight_kernels::{seconds_shared, set_threads};

use super::{Event, Status, TrainOptions, TrainReport, diagnosis, sampling, state::RunState};
use crate::{
    agent::{Archive, Phase},
    checkpoint::{Contents, LATEST, Reached, RunFolder, Saver, Writer, history},
    config::{Registry, RunPlan},
    evaluate::{Evaluator, GAP_CHART},
    logs::Log,
};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// Lines logged over a phase without steps.
const PREPARE_LINES: u64 = 50;

pub(super) struct Trainer<'a> {
    registry: &'a Registry,
    plan: RunPlan,
    state: RunState,
    saver: Saver,
    log: Log,
    /// Made at the first evaluation.
    evaluator: Option<Evaluator>,
    started: Instant,
    earlier_seconds: f64,
    /// The time and step of the last logged line, for the speed since.
    last_line: (Instant, u64),
    /// Whether anything has happened since the latest checkpoint.
    unsaved: bool,
    /// Whether a checkpoint is waiting for its time.
    due: bool,
    /// Notices that the observer has yet to get, and those that it has.
    notices: Vec<String>,
    told: BTreeSet<String>,
    /// The last logged line, until the observer has been told of it.
    logged: Option<Event>,
}

/// Whether a counter passed a multiple of `every` on its way from `before` to `now`.
fn passed(before: u64, now: u64, every: u64) -> bool {
    every > 0 && now / every > before / every
}

impl<'a> Trainer<'a> {
    pub(super) fn new(
        registry: &'a Registry,
        plan: RunPlan,
        state: RunState,
        folder: RunFolder,
    ) -> Result<Self> {
        let (config, tally) = (plan.to_toml()?, &state.tally);
        let writer = Writer::new(&config, &plan.env.id, state.episodes.envs.spec())?;
        folder.write_config(&config)?;
        folder.forget_after(tally.steps)?;
        let mut log = Log::open(&folder.path, &tally.logs)?;
        if tally.logs.is_empty() {
            log.text(0, "config", &config)?;
            log.hyperparameters(&plan.recorded()?)?;
            if state.episodes.envs.spec().model.is_some() {
                log.chart("The gap to the optimum", &GAP_CHART)?;
            }
        }
        let (started, earlier_seconds) = (Instant::now(), tally.seconds);
        let (last_line, unsaved) =
            ((started, tally.steps), state.is_unclosed || !folder.path.join(LATEST).exists());
        Ok(Self {
            registry,
            saver: Saver::new(folder, writer, plan.checkpoint.max_share),
            plan,
            state,
            log,
            evaluator: None,
            started,
            earlier_seconds,
            last_line,
            unsaved,
            due: false,
            notices: Vec::new(),
            told: BTreeSet::new(),
            logged: None,
        })
    }

    pub(super) fn run(mut self, options: &mut TrainOptions) -> Result<TrainReport> {
        set_threads(self.plan.threads);
        let (resumed_from, mut prepare_seconds) = (self.state.tally.steps, 0.0);
        let mut shared_before = seconds_shared();
        let (mut next_report, mut told) = (self.started, 0);
        while !self.is_finished() && !options.stop.load(Ordering::Relaxed) {
            let now = Instant::now();
            if now >= next_report {
                // The logs are open files, so writing to them would not reveal this.
                self.saver.folder.require_present()?;
                (options.observer)(Event::Progress(self.status()));
                next_report = now + PROGRESS_EVERY;
            }
            self.unsaved = true;
            let outcome = match self.state.phase() {
                Phase::Interact | Phase::Offline => self.step(),
                Phase::Done => break,
                Phase::Prepare { name, done, total } => {
                    let shared = seconds_shared();
                    let outcome = self.prepare(name, done, total);
                    prepare_seconds += now.elapsed().as_secs_f64();
                    shared_before += seconds_shared() - shared;
                    outcome
                }
            };
            for notice in &self.state.episodes.envs.notices()[told..] {
                self.notices.push(notice.clone());
                told += 1;
            }
            self.tell(options);
            outcome.map_err(|error| self.failure(error))?;
            self.logged.take().into_iter().for_each(&mut options.observer);
        }
        if self.unsaved {
            let sampled = self.plan.eval.sample;
            if self.is_finished() {
                self.measure(self.plan.eval.every > 0).map_err(|error| self.failure(error))?;
                self.tell(options);
                self.keep()?;
            }
            self.save()?;
            if self.plan.eval.sample != sampled {
                self.saver.folder.write_config(&self.plan.to_toml()?)?;
            }
            self.logged.take().into_iter().for_each(&mut options.observer);
        }
        (options.observer)(Event::Progress(self.status()));
        if self.is_finished() && self.state.tally.steps > resumed_from {
            let (spec, tally) = (self.state.episodes.envs.spec(), &self.state.tally);
            let notices = diagnosis::notices(self.registry, &self.plan, spec, tally);
            notices.into_iter().for_each(|notice| (options.observer)(Event::Notice(notice)));
        }
        let (tally, seconds) = (&self.state.tally, self.started.elapsed().as_secs_f64());
        Ok(TrainReport {
            run: self.saver.folder.path.clone(),
            steps: tally.steps,
            seconds,
            prepare_seconds,
            checkpoint_seconds: self.saver.seconds,
            parallel_seconds: seconds_shared() - shared_before,
            steps_per_second: (tally.steps - resumed_from) as f64 / seconds,
            mean_return: tally.mean_return(),
            resumed_from,
            interrupted: !self.is_finished(),
            adapter: self.plan.adapter().map(|adapter| adapter.name),
            reads_per_update: self.state.traffic.reads_per_update(),
        })
    }

    /// The input was valid, so whatever goes wrong in the loop is a failed run.
    fn failure(&mut self, error: Error) -> Error {
        _ = self.saver.flush();
        Error::run(format!("at step {}: {error}", self.state.tally.steps))
    }

    fn status(&self) -> Status {
        let tally = &self.state.tally;
        Status {
            phase: self.state.phase(),
            steps: tally.steps,
            total_steps: self.plan.steps,
            mean_return: tally.mean_return(),
        }
    }

    fn is_finished(&self) -> bool {
        self.state.is_finished(&self.plan)
    }

    fn prepare(&mut self, stage: &str, before: u64, total: u64) -> Result<()> {
        self.state.prepare()?;
        let done = match self.state.phase() {
            Phase::Prepare { name, done, .. } if name == stage && done >= before => done,
            _ => total,
        };
        let tally = &mut self.state.tally;
        if done == total || passed(before, done, total.div_ceil(PREPARE_LINES)) {
            self.log.pictures(done, &mut tally.metrics)?;
            self.log.scalars(tally.steps, Some(done), &finite(tally.metrics.take())?)?;
        }
        self.last_line.0 = Instant::now();
        self.save_if_due(before, done)
    }

    fn step(&mut self) -> Result<()> {
        let before = self.state.tally.steps;
        self.state.step()?;
        let steps = self.state.tally.steps;
        let evaluate = passed(before, steps, self.plan.eval.every);
        // The end of a run is measured and saved after the loop, in whichever phase it comes.
        if (evaluate || passed(before, steps, self.plan.log.every)) && !self.is_finished() {
            self.measure(evaluate)?;
        }
        let parts = self.plan.checkpoint.keep.unwrap_or(0);
        if history::completes_part(before, steps, self.plan.steps, parts) && !self.is_finished() {
            self.keep()?;
        }
        self.save_if_due(before, steps)
    }

    /// Logs a line, with an evaluation if that is asked for.
    fn measure(&mut self, evaluate: bool) -> Result<()> {
        if evaluate {
            self.evaluate()?;
        }
        self.log_line()
    }

    fn seconds(&self) -> f64 {
        self.earlier_seconds + self.started.elapsed().as_secs_f64()
    }

    fn log_line(&mut self) -> Result<()> {
        let (seconds, tally) = (self.seconds(), &mut self.state.tally);
        let (since, since_step) =
            std::mem::replace(&mut self.last_line, (Instant::now(), tally.steps));
        if self.state.agent.phase() != Phase::Offline {
            tally.metrics.record("train/episodes", tally.episodes as f64);
        }
        if let Some(average) = tally.moving_average {
            tally.metrics.record("train/moving_average_return", average);
        }
        tally.metrics.record("time/seconds", seconds);
        tally.metrics.record(
            "time/steps_per_second",
            (tally.steps - since_step) as f64 / since.elapsed().as_secs_f64().max(1e-9),
        );
        self.log.pictures(tally.steps, &mut tally.metrics)?;
        let (step, scalars) = (tally.steps, finite(tally.metrics.take())?);
        self.log.scalars(step, None, &scalars)?;
        self.logged = Some(Event::Logged { step, scalars });
        Ok(())
    }

    fn evaluate(&mut self) -> Result<()> {
        let is_last = self.is_finished();
        let (plan, RunState { agent, tally, .. }) = (&mut self.plan, &mut self.state);
        let evaluator = match &mut self.evaluator {
            Some(evaluator) => evaluator,
            none => {
                // Other episodes than `halflight eval` plays, which the choice of `best` would flatter.
                let (envs, seed) = (Evaluator::envs(self.registry, plan, None)?, !plan.seed);
                none.insert(Evaluator::new(envs, plan, agent.as_ref(), seed)?)
            }
        };
        let mut found = evaluator.score(agent.policy(), plan.eval.choice(), |_, _| Ok(()))?;
        self.notices.extend_from_slice(evaluator.task_notices());
        if is_last
            && plan.eval.sample_if_better == Some(true)
            && !plan.eval.sample
            && let Some(drawn) = sampling::if_better(&found, tally, evaluator, agent.policy())?
        {
            self.notices.push(format!(
                "the policy scores {:.3} with drawn actions and {:.3} with the likeliest, so `eval.sample` is now true",
                drawn.mean_return, found.mean_return
            ));
            (plan.eval.sample, found) = (true, drawn);
            self.saver.flush()?;
            self.saver.writer.set_config(&plan.to_toml()?);
        }
        match tally.note_score(&plan.eval, &found, evaluator.spec().discount.is_some()) {
            Ok(true) => {
                let reached = Reached { step: tally.steps, finished: false };
                self.saver.best(Contents::new(reached, agent.as_mut(), None)?)?;
            }
            Ok(false) => {}
            Err(notice) => self.notices.push(notice),
        }
        // `best` is chosen on equal terms, and only the logged score is of more episodes.
        let episodes = plan.eval.final_episodes(tally.steps, found.mean_length, evaluator.tasks());
        if is_last && episodes != evaluator.episodes {
            let began = Instant::now();
            evaluator.episodes = episodes;
            found = evaluator.score(agent.policy(), plan.eval.choice(), |_, _| Ok(()))?;
            self.notices.extend_from_slice(evaluator.task_notices());
            // It would stretch the end of each curve by seconds.
            self.earlier_seconds -= began.elapsed().as_secs_f64();
            self.last_line.0 += began.elapsed();
        }
        tally.last_evaluation = Some((found.mean_return, found.std_error));
        found.record(&mut tally.metrics);
        Ok(())
    }

    /// Adds the policy to the run's history, if it keeps one.
    fn keep(&mut self) -> Result<()> {
        let Some(count @ 1..) = self.plan.checkpoint.keep else { return Ok(()) };
        let reached = Reached { step: self.state.tally.steps, finished: false };
        self.saver.keep(&Contents::new(reached, self.state.agent.as_mut(), None)?, count)
    }

    /// Passes on each notice once.
    fn tell(&mut self, options: &mut TrainOptions) {
        for notice in self.notices.drain(..).filter(|notice| self.told.insert(notice.clone())) {
            (options.observer)(Event::Notice(notice));
        }
    }

    fn save_if_due(&mut self, before: u64, now: u64) -> Result<()> {
        self.due |= passed(before, now, self.plan.checkpoint.every);
        if self.due && !self.is_finished() && self.saver.has_time() { self.save() } else { Ok(()) }
    }

    fn save(&mut self) -> Result<()> {
        let reached = Reached { step: self.state.tally.steps, finished: self.is_finished() };
        let (seconds, state) = (self.seconds(), &mut self.state);
        self.saver.latest(|| {
            (state.tally.seconds, state.tally.logs) = (seconds, self.log.sync()?);
            let mut envs = state.episodes.envs.save()?;
            let training = Archive::pieces(|archive| state.keep(archive, &mut envs))?;
            Contents::new(reached, state.agent.as_mut(), Some(training))
        })?;
        (self.unsaved, self.due) = (false, false);
        Ok(())
    }
}

fn finite(scalars: Vec<(String, f64)>) -> Result<Vec<(String, f64)>> {
    match scalars.iter().find(|(_, value)| !value.is_finite()) {
        Some((name, value)) => Err(Error::run(format!("`{name}` is {value}"))),
        None => Ok(scalars),
    }
}

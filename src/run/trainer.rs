//! The one training loop.

use std::{
    collections::VecDeque,
    path::Path,
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{
    Event, Registry, Status, TrainOptions, TrainReport, TrialScores,
    checkpoint::{Checkpoint, Contents, Reached, Writer},
    data::Lessons,
    evaluator::{Episodes, Evaluator},
    folder::{LATEST, RunFolder},
    log::{self, Lengths, Log},
    plan::{Plan, Start},
    saver::Saver,
};
use crate::{Agent, Archive, Metrics, Phase};

/// The training episodes behind `mean_return` and `until_return`.
const RECENT_EPISODES: usize = 100;
/// The newest episode's share of `train/moving_average_return`.
const MOVING_SHARE: f64 = 0.1;
const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// Lines logged over a phase without steps.
const PREPARE_LINES: u64 = 50;
/// The scalars that share a chart on a task with a model.
const GAP_CHART: [&str; 4] =
    ["eval/discounted_return", "eval/optimal_upper", "eval/optimal_lower", "eval/blind_value"];

/// Everything that a checkpoint holds.
pub(super) struct Learner {
    agent: Box<dyn Agent>,
    episodes: Episodes,
    lessons: Lessons,
    tally: Tally,
}

/// The loop's own state.
#[derive(Default, Serialize, Deserialize)]
struct Tally {
    steps: u64,
    episodes: u64,
    recent_returns: VecDeque<f64>,
    moving_average: Option<f64>,
    /// What has been recorded since the last logged line.
    metrics: Metrics,
    best_score: Option<f64>,
    /// Training time up to the checkpoint.
    seconds: f64,
    logs: Lengths,
}

impl Tally {
    fn mean_return(&self) -> Option<f64> {
        let returns = &self.recent_returns;
        (!returns.is_empty()).then(|| returns.iter().sum::<f64>() / returns.len() as f64)
    }
}

impl Learner {
    pub(super) fn new(Start { envs, lessons, agent }: Start) -> Self {
        let episodes = Episodes::new(envs, lessons.teacher().unwrap_or(agent.as_ref()).policy());
        Self { agent, episodes, lessons, tally: Tally::default() }
    }

    fn phase(&self) -> Phase {
        self.lessons.phase().unwrap_or_else(|| self.agent.phase())
    }

    /// Returns notices about what could not be restored exactly.
    pub(super) fn restore(&mut self, checkpoint: &Checkpoint, run: &Path) -> Result<Vec<String>> {
        let mut envs = Vec::new();
        checkpoint.restore_policy(self.agent.as_mut())?;
        checkpoint.restore_training(|archive| self.keep(archive, &mut envs))?;
        Ok([self.episodes.envs.restore(&envs)?, log::losses(run, &self.tally.logs)].concat())
    }

    fn keep(&mut self, archive: &mut Archive, envs: &mut Vec<u8>) -> Result<()> {
        archive.value("run.tally", &mut self.tally)?;
        archive.value("run.memory", &mut self.episodes.memory)?;
        archive.value("run.envs", envs)?;
        archive.scope("run", |archive| self.lessons.keep(archive))?;
        self.agent.keep_training(archive)
    }

    fn prepare(&mut self) -> Result<()> {
        let Self { agent, episodes, lessons, tally } = self;
        match lessons.phase() {
            Some(_) => lessons.advance(episodes, &mut tally.metrics),
            None => agent.prepare(&mut episodes.envs, &lessons.data, &mut tally.metrics),
        }
    }

    fn step(&mut self) -> Result<()> {
        let Self { agent, episodes, lessons, tally } = self;
        if agent.phase() == Phase::Offline {
            tally.steps += 1;
            return agent.study(&lessons.data, &mut tally.metrics);
        }
        let (step, memory) =
            episodes.step(|seen, memory, actions| agent.explore(seen, memory, actions))?;
        tally.steps += step.steps.len() as u64;
        for last in step.steps.iter().filter(|step| step.ended()) {
            tally.metrics.record("train/last_reward", last.reward);
        }
        for episode in &step.finished {
            tally.episodes += 1;
            tally.metrics.record("train/return", episode.total_return);
            tally.metrics.record("train/length", episode.length as f64);
            let average = tally.moving_average.get_or_insert(episode.total_return);
            *average += MOVING_SHARE * (episode.total_return - *average);
            if tally.recent_returns.len() == RECENT_EPISODES {
                tally.recent_returns.pop_front();
            }
            tally.recent_returns.push_back(episode.total_return);
        }
        agent.learn(step, memory, &mut tally.metrics)
    }
}

pub(super) struct Trainer<'a> {
    registry: &'a Registry,
    plan: Plan,
    learner: Learner,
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
}

/// Whether a counter passed a multiple of `every` on its way from `before` to `now`.
fn passed(before: u64, now: u64, every: u64) -> bool {
    every > 0 && now / every > before / every
}

impl<'a> Trainer<'a> {
    pub(super) fn new(
        registry: &'a Registry,
        plan: Plan,
        learner: Learner,
        folder: RunFolder,
    ) -> Result<Self> {
        let (config, tally) = (plan.to_toml()?, &learner.tally);
        let writer = Writer::new(&plan, learner.episodes.envs.spec())?;
        folder.write_config(&config)?;
        let mut log = Log::open(&folder.path, &tally.logs)?;
        if tally.logs.is_empty() {
            log.text(0, "config", &config)?;
            if learner.episodes.envs.spec().model.is_some() {
                log.chart("The gap to the optimum", &GAP_CHART)?;
            }
        }
        let (started, earlier_seconds) = (Instant::now(), tally.seconds);
        let (last_line, unsaved) = ((started, tally.steps), !folder.path.join(LATEST).exists());
        Ok(Self {
            registry,
            saver: Saver::new(folder, writer, plan.checkpoint.max_share),
            plan,
            learner,
            log,
            evaluator: None,
            started,
            earlier_seconds,
            last_line,
            unsaved,
            due: false,
        })
    }

    pub(super) fn run(mut self, options: &mut TrainOptions) -> Result<TrainReport> {
        halflight_kernels::set_threads(self.plan.threads);
        let (resumed_from, mut prepare_seconds) = (self.learner.tally.steps, 0.0);
        let mut next_report = self.started;
        // An agent with nothing to learn gets one evaluation, so that reports can score it.
        if self.unsaved && self.learner.phase() == Phase::Done && self.plan.eval.every > 0 {
            let scored = self.evaluate().and_then(|()| self.log_line());
            scored.map_err(|error| Error::run(format!("at step 0: {error}")))?;
        }
        while !self.is_finished() && !options.stop.load(Ordering::Relaxed) {
            let now = Instant::now();
            if now >= next_report {
                // The logs are open files, so writing to them would not reveal this.
                self.saver.folder.require_present()?;
                (options.observer)(Event::Progress(self.status()));
                next_report = now + PROGRESS_EVERY;
            }
            self.unsaved = true;
            let outcome = match self.learner.phase() {
                Phase::Interact | Phase::Offline => self.step(),
                Phase::Done => break,
                Phase::Prepare { name, done, total } => self
                    .prepare(name, done, total)
                    .map(|()| prepare_seconds += now.elapsed().as_secs_f64()),
            };
            // The input was valid, so whatever goes wrong from here on is a failed run.
            outcome.map_err(|error| {
                _ = self.saver.flush();
                Error::run(format!("at step {}: {error}", self.learner.tally.steps))
            })?;
        }
        if self.unsaved {
            self.save()?;
        }
        (options.observer)(Event::Progress(self.status()));
        let (tally, seconds) = (&self.learner.tally, self.started.elapsed().as_secs_f64());
        Ok(TrainReport {
            run: self.saver.folder.path.clone(),
            steps: tally.steps,
            seconds,
            prepare_seconds,
            checkpoint_seconds: self.saver.seconds,
            steps_per_second: (tally.steps - resumed_from) as f64 / seconds,
            mean_return: tally.mean_return(),
            resumed_from,
            interrupted: !self.is_finished(),
        })
    }

    fn status(&self) -> Status {
        let tally = &self.learner.tally;
        Status {
            phase: self.learner.phase(),
            steps: tally.steps,
            total_steps: self.plan.steps,
            mean_return: tally.mean_return(),
        }
    }

    fn is_finished(&self) -> bool {
        let tally = &self.learner.tally;
        let reached = |target| {
            tally.recent_returns.len() == RECENT_EPISODES && tally.mean_return() >= Some(target)
        };
        self.learner.phase() == Phase::Done
            || tally.steps >= self.plan.steps
            || self.plan.until_return.is_some_and(reached)
    }

    fn prepare(&mut self, stage: &str, before: u64, total: u64) -> Result<()> {
        self.learner.prepare()?;
        let done = match self.learner.phase() {
            Phase::Prepare { name, done, .. } if name == stage && done >= before => done,
            _ => total,
        };
        let tally = &mut self.learner.tally;
        if done == total || passed(before, done, total.div_ceil(PREPARE_LINES)) {
            self.log.pictures(done, &mut tally.metrics)?;
            self.log.scalars(tally.steps, Some(done), &finite(tally.metrics.take())?)?;
        }
        self.last_line.0 = Instant::now();
        self.save_if_due(before, done)
    }

    fn step(&mut self) -> Result<()> {
        let before = self.learner.tally.steps;
        self.learner.step()?;
        let (steps, last) = (self.learner.tally.steps, self.is_finished());
        let evaluate =
            passed(before, steps, self.plan.eval.every) || last && self.plan.eval.every > 0;
        if evaluate {
            self.evaluate()?;
        }
        if evaluate || last || passed(before, steps, self.plan.log.every) {
            self.log_line()?;
        }
        self.save_if_due(before, steps)
    }

    fn seconds(&self) -> f64 {
        self.earlier_seconds + self.started.elapsed().as_secs_f64()
    }

    fn log_line(&mut self) -> Result<()> {
        let (seconds, tally) = (self.seconds(), &mut self.learner.tally);
        let (since, since_step) =
            std::mem::replace(&mut self.last_line, (Instant::now(), tally.steps));
        if self.learner.agent.phase() != Phase::Offline {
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
        self.log.scalars(tally.steps, None, &finite(tally.metrics.take())?)
    }

    fn evaluate(&mut self) -> Result<()> {
        let (plan, Learner { agent, tally, .. }) = (&self.plan, &mut self.learner);
        let evaluator = match &mut self.evaluator {
            Some(evaluator) => evaluator,
            none => {
                // Other episodes than `halflight eval` plays, which the choice of `best` would flatter.
                let (envs, seed) = (Evaluator::envs(self.registry, plan, None)?, !plan.seed);
                none.insert(Evaluator::new(envs, plan, agent.as_ref(), seed)?)
            }
        };
        let found = evaluator.score(agent.policy(), plan.eval.choice(), |_, _| Ok(()))?;
        tally.metrics.record("eval/return", found.mean_return);
        let [discounted, lines @ ..] = GAP_CHART;
        tally.metrics.record(discounted, found.mean_discounted_return);
        if let Some(gap) = found.gap.filter(|gap| gap.bounds_apply) {
            let values = [gap.optimal_upper, gap.optimal_lower, gap.blind_value];
            lines.into_iter().zip(values).for_each(|(tag, value)| tally.metrics.record(tag, value));
        }
        for (name, split) in found.trials.iter().flat_map(TrialScores::splits) {
            tally.metrics.record(&format!("eval/{name}/return"), split.mean_return);
            split
                .success_rate
                .iter()
                .for_each(|&rate| tally.metrics.record(&format!("eval/{name}/success_rate"), rate));
            for (number, &value) in (1..).zip(&split.episode_returns) {
                tally.metrics.record(&format!("eval/{name}/episode_{number}"), value);
            }
        }
        tally.metrics.record("eval/length", found.mean_length);
        found
            .exact_return
            .iter()
            .for_each(|&value| tally.metrics.record("eval/exact_return", value));
        found
            .expert
            .iter()
            .for_each(|gap| tally.metrics.record("eval/optimality_gap", gap.optimality_gap));
        // A task that is defined with a discount is judged by it.
        let score = if evaluator.spec().discount.is_some() {
            found.exact_return.unwrap_or(found.mean_discounted_return)
        } else {
            found.mean_return
        };
        if tally.best_score.is_none_or(|best| score >= best) {
            tally.best_score = Some(score);
            let reached = Reached { step: tally.steps, finished: false };
            self.saver.best(Contents::new(reached, agent.as_mut(), None)?)?;
        }
        Ok(())
    }

    fn save_if_due(&mut self, before: u64, now: u64) -> Result<()> {
        self.due |= passed(before, now, self.plan.checkpoint.every);
        if self.due && self.saver.has_time() { self.save() } else { Ok(()) }
    }

    fn save(&mut self) -> Result<()> {
        let reached = Reached { step: self.learner.tally.steps, finished: self.is_finished() };
        let (seconds, learner) = (self.seconds(), &mut self.learner);
        self.saver.latest(|| {
            (learner.tally.seconds, learner.tally.logs) = (seconds, self.log.sync()?);
            let mut envs = learner.episodes.envs.save()?;
            let training = Archive::pieces(|archive| learner.keep(archive, &mut envs))?;
            Contents::new(reached, learner.agent.as_mut(), Some(training))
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

//! The state of a run, and one piece of its work.

use std::{collections::VecDeque, path::Path};

use halflight_envs::Result;
use halflight_kernels::Isa;
use serde::{Deserialize, Serialize};

use super::{data::TrainingData, start::Start};
use crate::{
    agent::{Agent, Archive, Metrics, Phase},
    checkpoint::Checkpoint,
    config::RunPlan,
    device::Traffic,
    evaluate::{Episodes, mean_and_error},
    logs::{self, Lengths},
};

/// The training episodes behind `mean_return` and `until_return`.
const RECENT_EPISODES: usize = 100;
/// The newest episode's share of `train/moving_average_return`.
const MOVING_SHARE: f64 = 0.1;

/// Everything that a checkpoint holds.
pub(super) struct RunState {
    /// What learning has asked of the device in this process.
    pub(super) traffic: Traffic,
    pub(super) agent: Box<dyn Agent>,
    pub(super) episodes: Episodes,
    training_data: TrainingData,
    pub(super) tally: Tally,
    /// Whether the run ends where it was restored, and its checkpoint does not say so. Not saved.
    pub(super) is_unclosed: bool,
    /// That of the kernels, on which their rounding depends.
    instruction_set: String,
}

/// The loop's own state.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Tally {
    pub(super) steps: u64,
    pub(super) episodes: u64,
    recent_returns: VecDeque<f64>,
    pub(super) moving_average: Option<f64>,
    /// What has been recorded since the last logged line.
    pub(super) metrics: Metrics,
    pub(super) best_score: Option<f64>,
    /// The `eval.metric` and `eval.minimize` behind that score.
    #[serde(default)]
    pub(super) best_by: Option<(String, bool)>,
    /// Training time up to the checkpoint.
    pub(super) seconds: f64,
    pub(super) logs: Lengths,
    /// The steps whose reward was 0.
    #[serde(default)]
    pub(super) unrewarded_steps: u64,
    /// The mean return of the last evaluation, and its standard error.
    #[serde(default)]
    pub(super) last_evaluation: Option<(f64, f64)>,
}

impl Tally {
    /// Whether enough episodes have ended, and the recent ones average `target`.
    pub(super) fn has_reached(&self, target: f64) -> bool {
        self.recent_returns.len() == RECENT_EPISODES && self.mean_return() >= Some(target)
    }

    pub(super) fn recent_mean_and_error(&self) -> Option<(f64, f64)> {
        let returns = Vec::from(self.recent_returns.clone());
        (!returns.is_empty()).then(|| mean_and_error(&returns))
    }

    pub(super) fn mean_return(&self) -> Option<f64> {
        let returns = &self.recent_returns;
        (!returns.is_empty()).then(|| returns.iter().sum::<f64>() / returns.len() as f64)
    }
}

impl RunState {
    pub(super) fn new(Start { envs, training_data, agent, .. }: Start) -> Self {
        let episodes =
            Episodes::new(envs, training_data.teacher().unwrap_or(agent.as_ref()).policy());
        let instruction_set = Isa::current().name().into();
        Self {
            agent,
            episodes,
            training_data,
            tally: Tally::default(),
            traffic: Traffic::default(),
            is_unclosed: false,
            instruction_set,
        }
    }

    pub(super) fn phase(&self) -> Phase {
        self.training_data.phase().unwrap_or_else(|| self.agent.phase())
    }

    /// Whether `plan` asks for no more.
    pub(super) fn is_finished(&self, plan: &RunPlan) -> bool {
        self.phase() == Phase::Done
            || self.tally.steps >= plan.steps
            || plan.until_return.is_some_and(|target| self.tally.has_reached(target))
    }

    /// Returns notices about what could not be restored exactly.
    pub(super) fn restore(&mut self, checkpoint: &Checkpoint, run: &Path) -> Result<Vec<String>> {
        let mut envs = Vec::new();
        checkpoint.restore_policy(self.agent.as_mut())?;
        checkpoint.restore_training(|archive| self.keep(archive, &mut envs))?;
        let mut notices =
            [self.episodes.envs.restore(&envs)?, logs::losses(run, &self.tally.logs)].concat();
        let now = Isa::current().name();
        let before = std::mem::replace(&mut self.instruction_set, now.into());
        if before != now {
            notices.push(format!(
                "the run computed with {before:?} instructions and goes on with {now:?}, which may \
                 round differently, so it may differ from an unbroken one"
            ));
        }
        Ok(notices)
    }

    pub(super) fn keep(&mut self, archive: &mut Archive, envs: &mut Vec<u8>) -> Result<()> {
        self.tally.metrics.settle();
        archive.value("run.tally", &mut self.tally)?;
        archive.value("run.memory", &mut self.episodes.memory)?;
        archive.value("run.envs", envs)?;
        archive.added_value("run.instruction_set", &mut self.instruction_set)?;
        archive.scope("run", |archive| self.training_data.keep(archive))?;
        self.agent.keep_training(archive)
    }

    pub(super) fn prepare(&mut self) -> Result<()> {
        let Self { agent, episodes, training_data, tally, .. } = self;
        match training_data.phase() {
            Some(_) => training_data.advance(episodes, &mut tally.metrics),
            None => agent.prepare(&mut episodes.envs, &training_data.data, &mut tally.metrics),
        }
    }

    pub(super) fn step(&mut self) -> Result<()> {
        let Self { agent, episodes, training_data, tally, traffic, .. } = self;
        if agent.phase() == Phase::Offline {
            tally.steps += 1;
            return traffic.during(|| agent.study(&training_data.data, &mut tally.metrics));
        }
        let (step, memory) =
            episodes.step(|seen, memory, actions| agent.explore(seen, memory, actions))?;
        tally.steps += step.steps.len() as u64;
        tally.unrewarded_steps +=
            step.steps.iter().filter(|step| step.reward == 0.0).count() as u64;
        let rewards: f64 = step.steps.iter().map(|step| step.reward).sum();
        tally.metrics.record("train/reward", rewards / step.steps.len() as f64);
        for last in step.steps.iter().filter(|step| step.ended()) {
            tally.metrics.record("train/last_reward", last.reward);
        }
        for (name, &value) in step.infos.iter().flatten() {
            tally.metrics.record(&format!("train/info/{name}"), value);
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
        traffic.during(|| agent.learn(step, memory, &mut tally.metrics))
    }
}

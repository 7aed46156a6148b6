//! From single-task logs to trials that agree with one task, and from those to the base agent's data.

use halflight_envs::{
    Clock, EnvBatch, Move, Result, Step,
    dataset::{Dataset, EpisodeView, Trajectory},
    rng::Rng,
};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{
    collect::Logs,
    config::{Config, Mixing},
};
use crate::methods::meta::{
    belief::{Transition, Trial},
    policy::Augmentation,
};

/// Trials of equally many episodes, task by task.
#[derive(Serialize, Deserialize)]
pub(super) struct Assembled {
    pub(super) episodes: Dataset,
    /// The episodes of one trial.
    pub(super) length: usize,
    /// The tasks that are done.
    pub(super) tasks: usize,
}

fn moves<'a>(episode: EpisodeView<'a>, observations: &'a [f32]) -> impl Iterator<Item = Move<'a>> {
    let rows = observations.chunks(episode.observation_width());
    let steps = rows.clone().zip(rows.skip(1)).enumerate();
    steps.map(move |(time, (observation, arrival))| Move {
        observation,
        action: episode.action(time),
        arrival,
    })
}

/// `count` episodes that follow one another in `log`, from a random one and round its end.
fn stretch<'a>(log: &'a Dataset, count: usize, rng: &mut Rng) -> Vec<EpisodeView<'a>> {
    let first = rng.random_range(0..log.episode_count());
    (first..first + count).map(|index| log.episode(index % log.episode_count())).collect()
}

impl Assembled {
    pub(super) fn count(&self) -> usize {
        self.episodes.episode_count() / self.length
    }

    /// Adds the trials of the next task.
    ///
    /// In a task's own log, where the agent goes already tells which task it is in, so a learner
    /// cannot tell searching from knowing. Episodes that were aimed at other tasks break that link.
    pub(super) fn add_task(
        &mut self,
        logs: &Logs,
        config: &Config,
        envs: &mut EnvBatch,
        rng: &mut Rng,
    ) -> Result<()> {
        let (task, tasks, mixed) = (self.tasks, logs.own.len(), config.mixed_episodes as usize);
        for _ in 0..config.trials_per_task {
            let swapped = if rng.random_bool(config.mixed_share) { mixed } else { 0 };
            for (place, own) in stretch(&logs.own[task], self.length, rng).into_iter().enumerate() {
                let (episode, rescored) = match config.mixing {
                    Mixing::Relabel if place < swapped => {
                        let other = (task + rng.random_range(1..tasks)) % tasks;
                        (stretch(&logs.own[other], 1, rng)[0], true)
                    }
                    Mixing::Replay if place < swapped => {
                        (stretch(&logs.replayed[task], 1, rng)[0], config.rescore_logs)
                    }
                    _ => (own, config.rescore_logs),
                };
                let mut copy = episode.to_trajectory();
                if rescored {
                    let steps: Vec<_> = moves(episode, &copy.observations).collect();
                    copy.rewards = envs.task_rewards(task, &steps)?;
                }
                self.episodes.push(&copy)?;
            }
        }
        self.tasks += 1;
        Ok(())
    }

    fn episodes_of(&self, trial: usize) -> impl Iterator<Item = EpisodeView<'_>> {
        (trial * self.length..(trial + 1) * self.length).map(|index| self.episodes.episode(index))
    }

    pub(super) fn trial(&self, index: usize) -> Trial {
        let mut trial = Trial::default();
        for episode in self.episodes_of(index) {
            let observations = episode.observations();
            for (Move { observation, action, arrival }, &reward) in
                moves(episode, &observations).zip(episode.rewards())
            {
                trial.push(Transition { observation, action, reward, arrival });
            }
        }
        trial
    }

    /// State relabelling: every trial as the base agent would have seen it, had it been acting.
    pub(super) fn through(&self, augmentation: &Augmentation, rng: &mut Rng) -> Result<Dataset> {
        let (mut data, belief) = (
            Dataset::new(&augmentation.spec)?,
            augmentation.belief.as_ref().expect("`borel` has one"),
        );
        for index in 0..self.count() {
            let trial = self.trial(index);
            let beliefs = belief.infer(belief.recall(&trial, 0..=trial.len()), rng);
            let (mut beliefs, mut piece) = (beliefs.chunks(belief.width()), Trajectory::default());
            // The step that led to the row in hand.
            let mut previous = None;
            for (number, episode) in self.episodes_of(index).enumerate() {
                let observations = episode.observations();
                // Between two episodes the policy sees the first observation of the later one.
                let rows = episode.steps() + usize::from(number + 1 == self.length);
                let rows = observations.chunks(episode.observation_width()).take(rows);
                for (time, (observation, inferred)) in rows.zip(&mut beliefs).enumerate() {
                    let clock = Clock { episode: number as u32, step: time as u32 };
                    let show = |piece: &mut Trajectory| {
                        augmentation.push(observation, inferred, clock, &mut piece.observations);
                        piece.masks.extend_from_slice(episode.mask(time));
                    };
                    show(&mut piece);
                    if let Some(reward) = previous {
                        let last = time == episode.steps();
                        let step = Step {
                            reward,
                            terminated: last && episode.terminated(),
                            truncated: last,
                        };
                        let step = augmentation.ending(step, clock);
                        if step.ended() {
                            data.push(&Trajectory {
                                terminated: step.terminated,
                                ..std::mem::take(&mut piece)
                            })?;
                            show(&mut piece);
                        }
                    }
                    if let Some(&reward) = episode.rewards().get(time) {
                        piece.actions.extend_from_slice(episode.action(time));
                        piece.rewards.push(reward);
                        previous = Some(reward.into());
                    }
                }
            }
        }
        Ok(data)
    }
}

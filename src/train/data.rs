//! A run's data set, and the teacher that may make it.

use halflight_envs::{ActionChoice, Env, EnvSpec, Error, Result, Step, dataset::Dataset, rng};

use crate::{
    agent::{Agent, Archive, Metrics, Phase},
    config::TeacherPlan,
    evaluate::{ENDLESS_CUT, Episodes, Recording},
};

/// Stands in for the task of a run that names none. It has the data set's spaces.
pub(super) struct Absent(pub(super) EnvSpec);

impl Env for Absent {
    fn spec(&self) -> EnvSpec {
        self.0.clone()
    }

    fn reset(&mut self, _: u64, observation: &mut [f32]) -> Result<()> {
        observation.fill(0.0);
        Ok(())
    }

    fn step(&mut self, _: &[f32], _: &mut [f32]) -> Result<Step> {
        Err(Error::input("env.id: this agent needs a task as well as a data set"))
    }
}

/// A run's data set.
pub(super) struct TrainingData {
    /// Empty in a run without `[data]`, and until a teacher is done.
    pub(super) data: Dataset,
    teacher: Option<Teacher>,
}

struct Teacher {
    agent: Box<dyn Agent>,
    plan: TeacherPlan,
    seed: u64,
    steps: u64,
    /// The steps of each slot that it has played for the record.
    rounds: u64,
    /// Made once it has trained, and gone once it has played.
    recording: Option<Recording>,
}

impl TrainingData {
    pub(super) fn given(data: Dataset) -> Self {
        Self { data, teacher: None }
    }

    pub(super) fn with_teacher(self, agent: Box<dyn Agent>, plan: TeacherPlan, seed: u64) -> Self {
        Self {
            teacher: Some(Teacher { agent, plan, seed, steps: 0, rounds: 0, recording: None }),
            ..self
        }
    }

    pub(super) fn teacher(&self) -> Option<&dyn Agent> {
        self.teacher.as_ref().map(|teacher| teacher.agent.as_ref())
    }

    /// The teacher's phase, until it has made the data.
    pub(super) fn phase(&self) -> Option<Phase> {
        let teacher = self.teacher.as_ref().filter(|_| self.data.episode_count() == 0)?;
        let TeacherPlan { steps, episodes, .. } = teacher.plan;
        let (name, done, total) = match &teacher.recording {
            Some(recording) => ("recording", recording.episode_count(), episodes),
            None => ("teacher", teacher.steps.min(steps), steps + 1),
        };
        Some(Phase::Prepare { name, done, total })
    }

    /// Does a small piece of the teacher's work.
    pub(super) fn advance(&mut self, episodes: &mut Episodes, metrics: &mut Metrics) -> Result<()> {
        let Some(teacher) = &mut self.teacher else { return Ok(()) };
        let Teacher { agent, plan, recording: Some(recording), .. } = teacher else {
            return teacher.train(episodes, &self.data, metrics);
        };
        let choice = if plan.sample { ActionChoice::Sample } else { ActionChoice::Greedy };
        recording.step(episodes, agent.policy(), choice)?;
        let wanted = plan.episodes;
        teacher.rounds += 1;
        if episodes.envs.spec().time_limit.is_none() && teacher.rounds.is_multiple_of(ENDLESS_CUT) {
            episodes.envs.restart(rng::nth(teacher.seed, teacher.rounds))?;
        }
        if let Some(full) = teacher.recording.take_if(|of| of.episode_count() >= wanted) {
            self.data = full.recorder.into_dataset();
            self.data.truncate(wanted as usize);
            self.data
                .episodes()
                .for_each(|of| metrics.record("teacher/data_return", of.total_return()));
        }
        Ok(())
    }

    pub(super) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        let Some(teacher) = &mut self.teacher else {
            // A file is not copied into the run, so it must be the same file still.
            let mut stored = self.data.content_hash();
            archive.value("data.hash", &mut stored)?;
            if archive.is_reading() && stored != self.data.content_hash() {
                return Err(Error::input(
                    "data.path: the data set is not the one that this run began with",
                ));
            }
            return Ok(());
        };
        archive.value("data", &mut self.data)?;
        if self.data.episode_count() > 0 {
            return Ok(());
        }
        archive.scope("teacher", |archive| {
            archive.value("run.steps", &mut teacher.steps)?;
            archive.value("run.rounds", &mut teacher.rounds)?;
            archive.value("run.recording", &mut teacher.recording)?;
            teacher.agent.keep_policy(archive)?;
            teacher.agent.keep_training(archive)
        })
    }
}

impl Teacher {
    fn train(
        &mut self,
        episodes: &mut Episodes,
        none: &Dataset,
        metrics: &mut Metrics,
    ) -> Result<()> {
        // Its losses would share their curves with the student's.
        let (agent, unlogged) = (&mut self.agent, &mut Metrics::default());
        match agent.phase() {
            Phase::Prepare { .. } => agent.prepare(&mut episodes.envs, none, unlogged),
            Phase::Interact if self.steps < self.plan.steps => {
                let (step, memory) =
                    episodes.step(|seen, memory, actions| agent.explore(seen, memory, actions))?;
                self.steps += step.steps.len() as u64;
                step.finished
                    .iter()
                    .for_each(|of| metrics.record("teacher/return", of.total_return));
                agent.learn(step, memory, unlogged)
            }
            _ => {
                self.recording = Some(Recording::start(&mut episodes.envs, self.seed)?);
                Ok(())
            }
        }
    }
}

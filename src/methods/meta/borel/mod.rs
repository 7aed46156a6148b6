//! BOReL, after Dorfman, Shenfeld and Tamar, "Offline Meta Learning of Exploration".
//!
//! Collectors learn one task each. Their logs are put together into trials, a belief learns from
//! those, and an offline agent learns from the trials with the beliefs added.

mod collect;
mod config;
mod relabel;
#[cfg(test)]
mod tests;

use halflight_envs::{
    EnvBatch, EnvSpec, Error, Policy, Result,
    dataset::Dataset,
    rng::{self, Rng},
};
use rand::RngExt;
use toml::toml;

use self::{
    collect::{Collection, Logs},
    config::{Config, Mixing, Reuse},
    relabel::Assembled,
};
use super::{
    belief::Belief,
    build_inner, off_policy_kind,
    policy::{Augmentation, MetaPolicy},
};
use crate::{
    agent::{Agent, AgentKind, Archive, Metrics, Phase, Report, Settings, Setup},
    checkpoint::{SavedRun, find_checkpoint},
};

pub(crate) const BOREL: AgentKind = AgentKind::new(
    "borel",
    "learns to explore a new task from the logs of single-task agents",
    |settings, setup| {
        let mut agent = Borel::new(settings, setup)?;
        if setup.trains() {
            agent.read_sources()?;
        }
        Ok(Box::new(agent))
    },
)
.with_defaults(32, 20_000);

/// The belief maps that a run draws.
const PICTURES: u64 = 10;

struct Borel {
    config: Config,
    spec: EnvSpec,
    seed: u64,
    policy: MetaPolicy,
    collection: Collection,
    logs: Logs,
    assembled: Assembled,
    belief_updates: u64,
    rng: Rng,
    /// What the base agent learns from. It is large and follows from the rest, so it is not saved.
    relabelled: Option<Dataset>,
}

impl Borel {
    fn new(settings: &mut Settings, setup: &Setup) -> Result<Self> {
        let spec = setup.spec;
        let trials =
            spec.require_trials("`borel`").map_err(|cause| Error::unsuitable(cause.to_string()))?;
        let config =
            settings.resolve(Config::defaults(spec, trials), |config| config.resolve(setup))?;
        let within = |spec, offline| Setup { slots: 1, offline, ..setup.inner(spec) };
        let (single, steps) = (Collection::spec(spec), config.collector_steps as i64);
        let collector =
            settings.nested("collector", off_policy_kind(spec), |kind, collector| {
                let (starts, decay) = (steps / 10, steps as f64 / 3.0);
                if kind != "ppo" {
                    collector.prefer(toml! {
                        hidden = [32, 32]
                        learning_starts = starts
                        learning_rate = 3e-3
                        replay = { sequence_length = 1, burn_in = 0 }
                    });
                }
                if kind == "dqn" {
                    collector.prefer(toml! { epsilon = { end = 0.1, decay = decay } });
                }
                build_inner(kind, collector, &within(&single, false))?;
                Ok([("kind".into(), kind.into())].into_iter().chain(collector.recorded()).collect())
            })?;
        let belief = Belief::new(config.belief.clone(), setup)?;
        let augmentation =
            Augmentation::new(Some(belief), spec, config.horizon, config.terminal_at_goal)?;
        let (base, discount) = settings.nested("base", off_policy_kind(spec), |kind, base| {
            if kind != "r2d2" {
                // Longer returns would be those of the collectors, which knew their tasks.
                base.prefer(toml! {
                    n_step = 1
                    batch_size = 256
                    replay = { sequence_length = 1, burn_in = 0 }
                });
            }
            Ok((build_inner(kind, base, &within(&augmentation.spec, true))?, base.discount()))
        })?;
        let length = trials.episodes as usize;
        config.claim(setup, trials, augmentation.spec.observations.width())?;
        Ok(Self {
            spec: spec.clone(),
            seed: setup.seed,
            policy: MetaPolicy { augmentation, base, discount },
            collection: Collection::new(&config, collector, trials.training_tasks, setup),
            logs: Logs::new(spec, trials.training_tasks)?,
            assembled: Assembled { episodes: Dataset::new(spec)?, length, tasks: 0 },
            belief_updates: 0,
            rng: rng::stream(setup.seed, "trials"),
            relabelled: None,
            config,
        })
    }

    fn belief(policy: &mut MetaPolicy) -> &mut Belief {
        policy.augmentation.belief.as_mut().expect("`borel` always has a belief")
    }

    /// Refuses a task that it cannot train on, and reads the logs or the run that its settings name.
    fn read_sources(&mut self) -> Result<()> {
        self.config.require_support(self.spec.require_trials("`borel`")?)?;
        if let Some(path) = &self.config.from {
            let saved = find_checkpoint(path, false).and_then(|found| found.saved_run());
            saved.and_then(|saved| self.inherit(&saved)).map_err(|error| error.at("agent.from"))?;
        } else if !self.config.logs.is_empty() {
            let read = |path: &std::path::PathBuf| {
                Dataset::read(path)?.fitted_to(&self.spec).map_err(|error| error.at(path.display()))
            };
            let logs = self.config.logs.iter().map(read).collect::<Result<_>>();
            self.logs.own = logs.map_err(|error| error.at("agent.logs"))?;
            self.require_logs().map_err(|error| error.at("agent.logs"))?;
        } else {
            return Ok(());
        }
        self.collection.done = self.collection.total();
        Ok(())
    }

    /// Takes over the first phases of an earlier run.
    fn inherit(&mut self, saved: &SavedRun) -> Result<()> {
        let (tasks, length) = (self.logs.own.len(), self.assembled.length);
        read_part(&saved.training, |archive| archive.value("logs", &mut self.logs))
            .map_err(|error| error.at("that is not a run of `borel`"))?;
        let Logs { own, replayed } = &self.logs;
        if [own.len(), replayed.len()] != [tasks; 2] {
            return Err(Error::input(format!(
                "that run has {} training tasks, not {tasks}",
                own.len()
            )));
        }
        own.iter().chain(replayed).try_for_each(|log| log.require_fit(&self.spec))?;
        if self.config.reuse != Some(Reuse::Belief) {
            return self.require_logs();
        }
        let mut finished = false;
        read_part(&saved.training, |archive| {
            archive.value("belief_finished", &mut finished)?;
            archive.value("trials", &mut self.assembled)
        })?;
        if !finished || self.assembled.length != length {
            return Err(Error::input(format!(
                "that run has no finished belief for trials of {length} episodes"
            )));
        }
        self.belief_updates = self.config.belief_updates;
        read_part(&saved.policy, |archive| Self::belief(&mut self.policy).keep_policy(archive))
            .map_err(|error| error.at("`agent.belief` is not as in that run"))
    }

    fn require_logs(&self) -> Result<()> {
        let lacking = |logs: &[Dataset]| logs.iter().position(|log| log.episode_count() == 0);
        match (lacking(&self.logs.own), lacking(&self.logs.replayed)) {
            (Some(task), _) => Err(Error::input(format!("task {task} has no logged episode"))),
            (_, Some(task)) if self.config.mixing == Mixing::Replay => {
                Err(Error::input(format!("no policy was replayed in task {task}")))
            }
            _ => Ok(()),
        }
    }

    fn assemble(&mut self, envs: &mut EnvBatch) -> Result<()> {
        self.require_logs()?;
        let before = self.assembled.count();
        self.assembled.add_task(&self.logs, &self.config, envs, &mut self.rng)?;
        let belief = Self::belief(&mut self.policy);
        (before..self.assembled.count())
            .for_each(|index| belief.observe(&self.assembled.trial(index)));
        Ok(())
    }

    fn train_belief(&mut self, metrics: &mut Metrics) -> Result<()> {
        let (belief, total) = (Self::belief(&mut self.policy), self.config.belief_updates);
        let draw = |_| self.assembled.trial(self.rng.random_range(0..self.assembled.count()));
        let trials: Vec<_> = (0..belief.config.batch_size).map(draw).collect();
        let progress = self.belief_updates as f64 / total as f64;
        belief.update(&trials.iter().collect::<Vec<_>>(), progress, &mut self.rng, metrics)?;
        self.belief_updates += 1;
        if self.belief_updates.is_multiple_of(total.div_ceil(PICTURES)) {
            belief.show(&trials[0], metrics);
        }
        Ok(())
    }
}

impl Agent for Borel {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn phase(&self) -> Phase {
        let phases = [
            ("collectors", self.collection.done, self.collection.total()),
            ("trials", self.assembled.tasks as u64, self.logs.own.len() as u64),
            ("belief", self.belief_updates, self.config.belief_updates),
        ];
        let unfinished = phases.into_iter().find(|(_, done, total)| done < total);
        unfinished.map_or(Phase::Offline, |(name, done, total)| Phase::Prepare {
            name,
            done,
            total,
        })
    }

    fn prepare(&mut self, envs: &mut EnvBatch, _: &Dataset, metrics: &mut Metrics) -> Result<()> {
        if self.collection.done < self.collection.total() {
            self.collection.advance(envs, &mut self.logs, metrics)
        } else if self.assembled.tasks < self.logs.own.len() {
            self.assemble(envs)
        } else {
            self.train_belief(metrics)
        }
    }

    fn study(&mut self, _: &Dataset, metrics: &mut Metrics) -> Result<()> {
        let MetaPolicy { augmentation, base, .. } = &mut self.policy;
        let data = match &mut self.relabelled {
            Some(data) => data,
            none => none.insert(
                self.assembled.through(augmentation, &mut rng::stream(self.seed, "beliefs"))?,
            ),
        };
        base.study(data, metrics)
    }

    fn report(&self) -> Result<Report> {
        self.policy.report()
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.keep_policy(archive)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.keep_training(archive)?;
        archive.scope("collectors", |archive| self.collection.keep(archive))?;
        archive.value("logs", &mut self.logs)?;
        archive.value("trials", &mut self.assembled)?;
        archive.value("belief_updates", &mut self.belief_updates)?;
        // For a later run that starts from this one.
        archive
            .value("belief_finished", &mut (self.belief_updates == self.config.belief_updates))?;
        archive.value("rng", &mut self.rng)
    }
}

fn read_part(file: &[u8], list: impl FnOnce(&mut Archive) -> Result<()>) -> Result<()> {
    Archive::read(file, |archive| list(archive).map(|()| archive.ignore_rest()))
}

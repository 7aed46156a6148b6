//! The collectors: an ordinary agent for each training task, whose whole history is logged.
//!
//! They go in waves of as many as the batch has slots. A wave trains, and then, for policy
//! replaying, plays in the other tasks.

use burn::tensor::Device;
use halflight_envs::{
    ActionChoice, EnvBatch, EnvSpec, Lineup, Memory, Observations, Result, Starts, Transitions,
    dataset::{Dataset, Recorder},
    rng::{self, Rng},
};
use halflight_kernels::parallel;
use rand::RngExt;
use serde::{Deserialize, Serialize};
use toml::Table;

use super::config::{Config, Mixing};
use crate::{
    agent::{Agent, Archive, Catalog, MemoryBudget, Metrics, Setup, settings::with_kind},
    device::is_cpu,
    methods::meta::build_inner,
    nn::random_action,
};

/// A replaying collector goes through this many draws of another task, and then repeats them.
const REPLAYED_TASKS: usize = 256;
/// The mean steps for which a replaying collector holds a random action, or does not.
const HOLD: f64 = 10.0;

/// The episodes that were played in each training task.
#[derive(Serialize, Deserialize)]
pub(super) struct Logs {
    /// By the task's own collector, in order.
    pub(super) own: Vec<Dataset>,
    /// By the trained collectors of other tasks.
    pub(super) replayed: Vec<Dataset>,
}

impl Logs {
    pub(super) fn new(spec: &EnvSpec, tasks: usize) -> Result<Self> {
        let empty = vec![Dataset::new(spec)?; tasks];
        Ok(Self { own: empty.clone(), replayed: empty })
    }
}

pub(super) struct Collection {
    /// One task, as its collector sees it.
    spec: EnvSpec,
    device: Device,
    catalog: Catalog,
    settings: Table,
    seed: u64,
    tasks: usize,
    slots: usize,
    starts: Starts,
    replay_noise: f64,
    training_steps: u64,
    /// The steps of a wave, with those of replaying.
    wave_steps: u64,
    /// Steps of the batch so far.
    pub(super) done: u64,
    wave: Vec<Collector>,
    rng: Rng,
}

struct Collector {
    agent: Box<dyn Agent>,
    memory: Memory,
    recorder: Recorder,
    /// Its slot of the latest step.
    own: Transitions,
    /// The random action that it is holding.
    held: Option<Vec<f32>>,
}

impl Collection {
    /// `settings` is the resolved `agent.collector`.
    pub(super) fn new(config: &Config, settings: Table, tasks: usize, setup: &Setup) -> Self {
        let replay_steps = if config.mixing == Mixing::Replay { config.replay_steps } else { 0 };
        let seed = rng::split(setup.seed, "collectors");
        Self {
            spec: Self::spec(setup.spec),
            device: setup.device.clone(),
            catalog: setup.catalog.clone(),
            settings,
            seed,
            tasks,
            slots: setup.slots,
            starts: config.starts,
            replay_noise: config.replay_noise,
            training_steps: config.collector_steps,
            wave_steps: config.collector_steps + replay_steps,
            done: 0,
            wave: Vec::new(),
            rng: rng::seeded(seed),
        }
    }

    pub(super) fn spec(task: &EnvSpec) -> EnvSpec {
        let mut spec = task.clone();
        spec.trials = None;
        spec
    }

    pub(super) fn total(&self) -> u64 {
        self.tasks.div_ceil(self.slots) as u64 * self.wave_steps
    }

    /// The task of the current wave's collector in `slot`. In the last wave it may be past the end.
    fn task(&self, slot: usize) -> usize {
        (self.done / self.wave_steps) as usize * self.slots + slot
    }

    fn build_wave(&mut self) -> Result<()> {
        let (spec, steps, budget) = (&self.spec, self.training_steps, &MemoryBudget::unlimited());
        let collector = |task: usize| {
            let (seed, device) = (rng::nth(self.seed, task as u64), self.device.clone());
            let setup = Setup {
                seed,
                device,
                catalog: self.catalog.clone(),
                ..Setup::plain(spec, budget, 1, steps)
            };
            let build = |kind: &str, settings: &mut _| build_inner(kind, settings, &setup);
            let agent = with_kind(&mut self.settings.clone(), "agent.collector", "", build)?;
            let memory = Memory::new(1, agent.policy().memory_width());
            Ok(Collector {
                agent,
                memory,
                recorder: Recorder::new(spec, 1)?,
                own: Transitions::new(spec, 1),
                held: None,
            })
        };
        self.wave = (self.task(0)..self.task(self.slots).min(self.tasks))
            .map(collector)
            .collect::<Result<_>>()?;
        Ok(())
    }

    /// Each slot's own task, or in replaying the others. All waves shift their tasks by the same
    /// amounts, so every task is replayed in equally often.
    fn lineup(&self, replaying: bool) -> Lineup {
        let mut rng = rng::stream(self.seed, "replayed tasks");
        let shifts = match replaying {
            true => (0..REPLAYED_TASKS).map(|_| rng.random_range(1..self.tasks)).collect(),
            false => vec![0],
        };
        let shifted =
            |shift| (0..self.slots).map(move |slot| (self.task(slot) + shift) % self.tasks);
        Lineup {
            tasks: shifts.into_iter().flat_map(shifted).collect(),
            episodes: 1,
            starts: self.starts,
        }
    }

    /// One step of every collector of the wave.
    pub(super) fn advance(
        &mut self,
        envs: &mut EnvBatch,
        logs: &mut Logs,
        metrics: &mut Metrics,
    ) -> Result<()> {
        let time = self.done % self.wave_steps;
        let replaying = time >= self.training_steps;
        if time == 0 {
            self.build_wave()?;
        }
        if time == 0 || time == self.training_steps {
            envs.line_up(self.lineup(replaying), rng::nth(!self.seed, self.done))?;
        }
        let mut own = Transitions::new(&self.spec, 1);
        let mut actions = vec![0.0; self.slots * self.spec.actions.width()];
        for (slot, action) in actions.chunks_mut(self.spec.actions.width()).enumerate() {
            copy_slot(envs.observations(), slot, &mut own.before);
            let (seen, rng) = (&own.before, &mut self.rng);
            let Some(Collector { agent, memory, held, .. }) = self.wave.get_mut(slot) else {
                random_action(&self.spec.actions, &seen.masks, rng, action);
                continue;
            };
            memory.forget(&seen.first);
            match replaying {
                true => agent.policy().act(seen, memory, ActionChoice::Sample, rng, action)?,
                false => agent.explore(seen, memory, action)?,
            }
            // Noise that is new at each step would average out, and leave it at the same spot.
            if replaying && self.replay_noise > 0.0 {
                // A mask may forbid the action at the next step.
                if seen.first[0] || !seen.masks.is_empty() || rng.random_bool(1.0 / HOLD) {
                    *held = rng.random_bool(self.replay_noise).then(|| action.to_vec());
                    held.iter_mut()
                        .for_each(|of| random_action(&self.spec.actions, &seen.masks, rng, of));
                }
                held.iter().for_each(|of| action.copy_from_slice(of));
            }
        }
        let step = envs.step(&actions)?;
        // A lone collector shares out its ops instead.
        let (mut movable, is_shared) = (Vec::new(), is_cpu(&self.device) && self.wave.len() > 1);
        for (slot, Collector { agent, memory, recorder, own, .. }) in
            self.wave.iter_mut().enumerate()
        {
            copy_slot(&step.before, slot, &mut own.before);
            copy_slot(&step.after, slot, &mut own.after);
            own.steps[0] = step.steps[slot];
            recorder.record(own)?;
            if replaying {
                continue;
            }
            // Their losses would share their curves with the base agent's, and so are dropped.
            if is_shared && agent.as_send().is_some() {
                movable.extend(agent.as_send().map(|agent| (agent, &*own, &*memory)));
            } else {
                agent.learn(own, memory, &mut Metrics::default())?;
            }
        }
        let learned = parallel::map(movable, |(agent, own, memory)| {
            agent.learn(own, memory, &mut Metrics::default())
        });
        learned.into_iter().collect::<Result<()>>()?;
        let tag = if replaying { "collectors/replayed_return" } else { "collectors/return" };
        let played =
            step.finished.iter().filter(|of| of.number as usize % self.slots < self.wave.len());
        played.for_each(|episode| metrics.record(tag, episode.total_return));
        if time + 1 == self.training_steps || time + 1 == self.wave_steps {
            self.file(replaying, logs)?;
        }
        if time + 1 == self.wave_steps {
            if !is_cpu(&self.device) {
                // Saving is what makes an optimiser check the gradients that it has yet to read.
                Archive::pieces(|archive| self.keep_wave(archive))?;
            }
            self.wave.clear();
        }
        self.done += 1;
        Ok(())
    }

    /// Moves what the wave has recorded to the logs of the tasks that it was played in.
    fn file(&mut self, replaying: bool, logs: &mut Logs) -> Result<()> {
        let lineup = self.lineup(replaying);
        let logs = if replaying { &mut logs.replayed } else { &mut logs.own };
        for (slot, collector) in self.wave.iter_mut().enumerate() {
            let recorder =
                std::mem::replace(&mut collector.recorder, Recorder::new(&self.spec, 1)?);
            // An unfinished episode is kept only if there is no other.
            let played = match recorder.dataset().episode_count() {
                0 => recorder.into_all_steps()?,
                _ => recorder.into_dataset(),
            };
            for (turn, episode) in played.episodes().enumerate() {
                logs[lineup.task((turn * self.slots + slot) as u64)]
                    .push(&episode.to_trajectory())?;
            }
        }
        Ok(())
    }

    pub(super) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("done", &mut self.done)?;
        archive.value("rng", &mut self.rng)?;
        if archive.is_reading() && !self.done.is_multiple_of(self.wave_steps) {
            self.build_wave()?;
        }
        self.keep_wave(archive)
    }

    fn keep_wave(&mut self, archive: &mut Archive) -> Result<()> {
        self.wave.iter_mut().enumerate().try_for_each(|(slot, collector)| {
            archive.scope(&slot.to_string(), |archive| {
                archive.value("memory", &mut collector.memory)?;
                archive.added_value("held", &mut collector.held)?;
                archive.value("recorder", &mut collector.recorder)?;
                collector.agent.keep_policy(archive)?;
                collector.agent.keep_training(archive)
            })
        })
    }
}

/// Makes `one` a batch of only this slot.
fn copy_slot(seen: &Observations, slot: usize, one: &mut Observations) {
    one.values.copy_from_slice(seen.observation(slot));
    one.masks.copy_from_slice(seen.mask(slot));
    one.previous_actions.copy_from_slice(seen.previous_action(slot));
    (one.first[0], one.previous_rewards[0]) = (seen.first[slot], seen.previous_rewards[slot]);
}

//! The methods, and the trait through which the one training loop drives them.

mod active_inference;
mod ais;
mod bcq;
mod belief;
mod cloning;
mod demo_marl;
mod foresight;
mod grid_search;
mod hmm_q;
mod in_context;
mod measuring;
mod meta;
mod off_policy;
mod pgif;
mod pilco;
mod planners;
mod ppo;
mod q_learning;
mod q_table;
mod rem_dyna;
mod sac;
mod solver;
mod spectral;
#[cfg(test)]
mod testing;

use std::path::Path;

use burn::tensor::Device;
use halflight_envs::{
    EnvBatch, EnvSpec, Error, Memory, Observations, Policy, Result, Space, Transitions,
    dataset::Dataset, model::Pomdp,
};
use halflight_solvers::planning::ReferenceBounds;
use serde::{Deserialize, Serialize};

pub(crate) use self::solver::{SOLVER, Solver};
use crate::{
    Archive, Metrics, Settings,
    nn::{
        Activation, Init,
        onnx::{Ports, Traced},
    },
    room::Room,
};

/// The registry: one line for each built-in method.
pub(crate) const BUILT_IN: &[AgentKind] = &[
    q_learning::RQL_AIS,
    q_learning::R2D2,
    q_learning::DQN,
    ppo::PPO,
    sac::SAC,
    pgif::PGIF,
    active_inference::ACTIVE_INFERENCE,
    cloning::BC,
    sac::BRAC,
    bcq::BCQ,
    meta::VARIBAD,
    meta::RL2,
    meta::BOREL,
    meta::SDVT,
    demo_marl::DEMO_MARL,
    in_context::IN_CONTEXT,
    in_context::DPT,
    q_table::Q_TABLE,
    hmm_q::HMM_Q,
    spectral::SPECTRAL,
    measuring::BAM_QMDP,
    measuring::AMRL_Q,
    rem_dyna::REM_DYNA,
    pilco::PILCO,
    planners::SNAP,
    planners::AI_FSSS,
    SOLVER,
    grid_search::GRID_SEARCH,
];

/// A policy that learns.
///
/// The training loop clears the memory at each episode's start, calls [`explore`](Self::explore),
/// steps the environments and calls [`learn`](Self::learn). It may take a checkpoint between any two
/// such rounds, and the run must then continue exactly from what the two `keep` methods list. An
/// agent that learns from a data set implements [`study`](Self::study) instead of those two.
pub trait Agent {
    /// The policy that is evaluated and exported.
    fn policy(&self) -> &dyn Policy;

    /// One greedy step of that policy, for ONNX. Only built-in agents can describe one.
    #[doc(hidden)]
    fn trace<'a>(&self, _ports: Ports<'a>) -> Option<Traced<'a>> {
        None
    }

    /// Readies a new agent for training, as opposed to evaluation: reads the files that its settings
    /// name, and refuses a task that lacks what only training needs.
    fn open(&mut self, _read_run: &dyn Fn(&Path) -> Result<SavedRun>) -> Result<()> {
        Ok(())
    }

    /// What the agent needs the loop to do next.
    fn phase(&self) -> Phase {
        Phase::Interact
    }

    /// Does a small piece of a [`Phase::Prepare`]. Steps taken in `envs` are not training steps.
    /// `data` is the run's data set, and empty if the config names none.
    fn prepare(
        &mut self,
        _envs: &mut EnvBatch,
        _data: &Dataset,
        _metrics: &mut Metrics,
    ) -> Result<()> {
        Ok(())
    }

    /// What the agent has proved about the optimum, for evaluation to report.
    fn proof(&self) -> Option<Proof> {
        None
    }

    /// Acts as [`Policy::act`] does, but to gather experience.
    fn explore(
        &mut self,
        _seen: &Observations,
        _memory: &mut Memory,
        _actions: &mut [f32],
    ) -> Result<()> {
        Err(Error::run("this agent does not implement `explore`"))
    }

    /// Takes in one step of every slot. `memory` is as [`explore`](Self::explore) left it.
    fn learn(
        &mut self,
        _step: &Transitions,
        _memory: &Memory,
        _metrics: &mut Metrics,
    ) -> Result<()> {
        Err(Error::run("this agent does not implement `learn`"))
    }

    /// Makes one update of a [`Phase::Offline`]. `data` is as for [`prepare`](Self::prepare).
    fn study(&mut self, _data: &Dataset, _metrics: &mut Metrics) -> Result<()> {
        Err(Error::run("this agent does not implement `study`"))
    }

    /// Text files that show people what it has learnt, by name. Each checkpoint holds them, and
    /// nothing reads them back.
    fn exhibits(&self) -> Result<Vec<(&'static str, String)>> {
        Ok(Vec::new())
    }

    /// Lists all that [`policy`](Self::policy) needs: weights and normalisers.
    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()>;

    /// Lists all else that changes in training: optimisers, buffers, counters and generators.
    fn keep_training(&mut self, archive: &mut Archive) -> Result<()>;
}

/// The two archives of another run's latest checkpoint, for [`Archive::read`].
#[non_exhaustive]
pub struct SavedRun {
    /// What [`Agent::keep_policy`] listed.
    pub policy: Vec<u8>,
    /// What [`Agent::keep_training`] listed.
    pub training: Vec<u8>,
}

/// The stage that an agent's training is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Work that takes no training steps, such as pre-training.
    Prepare {
        /// A word for the progress bar.
        name: &'static str,
        /// Updates made.
        done: u64,
        /// Updates planned.
        total: u64,
    },
    /// Acting and learning, until the run's steps are used.
    Interact,
    /// Learning from a data set, until the run's steps are used. Each update is a step.
    Offline,
    /// Nothing is left to learn, as for a planner. The run is saved, and ends.
    Done,
}

/// Bounds on the optimal value of one model.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Proof {
    /// The model's content hash, since a policy may be evaluated on another.
    pub(crate) model: u64,
    pub(crate) horizon: Option<usize>,
    pub(crate) bounds: ReferenceBounds,
}

impl Proof {
    /// `bounds` on the value of `model` over `horizon` steps, or over all.
    pub fn new(model: &Pomdp, horizon: Option<usize>, bounds: ReferenceBounds) -> Self {
        Self { model: model.content_hash(), horizon, bounds }
    }
}

/// What an agent is told about its run.
#[non_exhaustive]
pub struct Setup<'a> {
    /// The task, with its wrappers.
    pub spec: &'a EnvSpec,
    /// The environments that are stepped together.
    pub slots: usize,
    /// The run's length, for schedules.
    pub steps: u64,
    /// The run's seed. Split it by purpose with [`halflight_envs::rng::stream`].
    pub seed: u64,
    /// The threads to compute on.
    pub threads: usize,
    /// Whether the run has a data set to learn from.
    pub offline: bool,
    /// Where tensors live.
    pub device: Device,
    /// False while a config is only being checked.
    pub(crate) may_download: bool,
    pub(crate) room: &'a Room,
}

impl<'a> Setup<'a> {
    /// An online run of `steps` on one CPU thread.
    pub(crate) fn plain(spec: &'a EnvSpec, room: &'a Room, slots: usize, steps: u64) -> Self {
        let device = Device::flex();
        Self {
            spec,
            slots,
            steps,
            seed: 0,
            threads: 1,
            offline: false,
            device,
            may_download: false,
            room,
        }
    }

    /// What `build` makes, if there is room to train it. `batch` is as for [`Init::build`].
    pub(crate) fn network<T>(
        &self,
        activation: Activation,
        batch: (&str, usize),
        build: impl Fn(&mut Init) -> T,
    ) -> Result<T> {
        Init::new(self.seed, activation, &self.device).build(self.room, batch, build)
    }

    /// The key that sizes a batch of `count` sequences, and the most steps in it.
    pub(crate) fn batch(&self, count: usize, length: usize) -> (&'static str, usize) {
        let episodes = self.spec.trials.as_ref().map_or(1, |trials| trials.episodes as usize);
        let longest = self.spec.time_limit.map_or(length, |limit| limit as usize * episodes);
        ("agent.batch_size", count * length.min(longest))
    }

    /// The task's own discount, else 0.99.
    pub fn default_discount(&self) -> f64 {
        self.spec.discount.unwrap_or(0.99)
    }

    /// Whether an observation is a single symbol, as in a tabular model. Such tasks need little
    /// perception and much care over exploration, so agents give them other defaults.
    pub(crate) fn sees_symbols(&self) -> bool {
        matches!(self.spec.observations, Space::Discrete(_))
    }

    /// Whether a part of an observation is an image.
    pub(crate) fn sees_images(&self) -> bool {
        let is_image = |leaf: &&Space| matches!(leaf, Space::Box(array) if array.is_image());
        self.spec.observations.leaves().iter().any(is_image)
    }

    /// The number of actions, or an error if `agent` is given other than discrete ones.
    pub fn discrete_actions(&self, agent: &str) -> Result<usize> {
        match &self.spec.actions {
            Space::Discrete(count) => Ok(*count),
            other => Err(Error::input(format!(
                "agent.kind: `{agent}` needs Discrete actions, and this task has {other}; try `ppo`"
            ))),
        }
    }
}

/// Resolves and validates an agent's settings, and makes it. This runs for `check` and `eval` too,
/// so it should be quick.
pub type BuildAgent = fn(&mut Settings, &Setup) -> Result<Box<dyn Agent>>;

/// What a method learns from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Learns {
    /// A task.
    Online,
    /// The data set that `[data]` names.
    Offline,
    /// A data set if there is one, and otherwise a task.
    Either,
}

/// A method that a config can name.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct AgentKind {
    /// The value of `agent.kind`.
    pub name: &'static str,
    /// One line about it.
    pub summary: &'static str,
    /// The default of `env.count`.
    pub slots: usize,
    /// The default of `steps`.
    pub steps: u64,
    /// Whether it takes a data set.
    pub learns: Learns,
    /// Makes the agent.
    pub build: BuildAgent,
}

impl AgentKind {
    /// A method that by default takes 100,000 steps in one environment.
    pub const fn new(name: &'static str, summary: &'static str, build: BuildAgent) -> Self {
        Self { name, summary, slots: 1, steps: 100_000, learns: Learns::Online, build }
    }

    /// The same method with other defaults for `env.count` and `steps`.
    pub const fn with_defaults(self, slots: usize, steps: u64) -> Self {
        Self { slots, steps, ..self }
    }

    /// The same method, for what it `learns` from.
    pub const fn learning(self, learns: Learns) -> Self {
        Self { learns, ..self }
    }
}

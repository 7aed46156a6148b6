//! The trait through which the one training loop drives every method, and what a method is handed.

mod archive;
mod budget;
mod catalog;
mod machine;
mod metrics;
mod probe;
mod report;
mod reward_unit;
pub(crate) mod settings;
mod setup;

use halflight_envs::{
    EnvBatch, Error, Memory, Observations, Policy, Result, Transitions, dataset::Dataset,
};

use crate::onnx::{Ports, Traced};

pub use self::{
    archive::Archive,
    metrics::Metrics,
    probe::Probe,
    report::Report,
    settings::{Schedule, Settings, Switch, within},
    setup::Setup,
};
pub(crate) use self::{
    archive::{Transfer, parameter_paths},
    budget::MemoryBudget,
    catalog::Catalog,
    report::Proof,
    reward_unit::known_reward_size,
    setup::Purpose,
};

/// A policy that learns.
///
/// The training loop clears the memory at each episode's start, calls [`explore`](Self::explore),
/// steps the environments and calls [`learn`](Self::learn). It may take a checkpoint between any two
/// such rounds, and the run must then continue exactly from what the two `keep` methods list. An
/// agent that learns from a data set implements [`study`](Self::study) instead of those two.
///
/// This one learns nothing, and takes the action that its settings name. `examples/own_agent.rs`
/// has one that learns.
///
/// ```
/// use halflight::{envs::{rng::Rng, *}, *};
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// #[serde(deny_unknown_fields)]
/// struct Always { action: usize }
///
/// impl Policy for Always {
///     fn memory_width(&self) -> usize { 0 }
///
///     fn act(
///         &self, _: &Observations, _: &mut Memory, _: ActionChoice, _: &mut Rng, actions: &mut [f32],
///     ) -> Result<()> {
///         actions.fill(self.action as f32);
///         Ok(())
///     }
/// }
///
/// impl Agent for Always {
///     fn policy(&self) -> &dyn Policy { self }
///     fn phase(&self) -> Phase { Phase::Done }
///     fn keep_policy(&mut self, _: &mut Archive) -> Result<()> { Ok(()) }
///     fn keep_training(&mut self, _: &mut Archive) -> Result<()> { Ok(()) }
/// }
///
/// let kind = AgentKind::new("always", "repeats one action", |settings, setup| {
///     let last = setup.discrete_actions("always")? - 1;
///     let valid = |of: &mut Always| within("agent.action", of.action, 0..=last);
///     Ok(Box::new(settings.resolve(Always { action: 0 }, valid)?))
/// });
/// let registry = Registry::default().with_agent(kind);
/// let config = Config::parse("listen", "env.id = 'tiger'\nagent.kind = 'always'")?;
/// # let folder = tempfile::tempdir().unwrap();
/// # let out = folder.path();
/// train(&registry, &config, TrainOptions::new(out))?;
/// let score = evaluate(&registry, out, &EvalOptions::default())?;
/// assert!((score.mean_discounted_return + 20.0).abs() < 0.01);
/// # Ok::<(), Error>(())
/// ```
pub trait Agent {
    /// The policy that is evaluated and exported.
    fn policy(&self) -> &dyn Policy;

    /// One greedy step of that policy, for ONNX. Only built-in agents can describe one.
    #[doc(hidden)]
    fn trace<'a>(&self, _ports: Ports<'a>) -> Option<Traced<'a>> {
        None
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

    /// What the agent tells the user, besides its metrics. It is asked before evaluations and at
    /// each checkpoint.
    fn report(&self) -> Result<Report> {
        Ok(Report::default())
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

    /// Makes ready to train on from the weights of another run, which `--init` puts in through
    /// [`keep_policy`](Self::keep_policy): target networks follow them, for one. It is called before
    /// and after that. An agent without this method refuses `--init`.
    fn warm_start(&mut self) -> Result<()> {
        Err(Error::input("this agent cannot start from the weights of another run"))
    }

    /// `Some(self)` if it may move between threads. Several of it can then learn side by side, as
    /// the collectors of `borel` do.
    fn as_send(&mut self) -> Option<&mut (dyn Agent + Send)> {
        None
    }

    /// Lists all that [`policy`](Self::policy) needs: weights and normalisers.
    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()>;

    /// Lists all else that changes in training: optimisers, buffers, counters and generators.
    fn keep_training(&mut self, archive: &mut Archive) -> Result<()>;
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

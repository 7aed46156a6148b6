//! What an agent is built from.

use burn::tensor::Device;
use halflight_envs::{EnvSpec, Error, Result, Space};

use super::{Catalog, MemoryBudget, Probe};

/// Why an agent is built.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Train,
    /// As for training, but nothing will run, so nothing is downloaded.
    Check,
    /// To be restored from a checkpoint and played.
    Act,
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
    pub(crate) purpose: Purpose,

    pub(crate) budget: &'a MemoryBudget,
    pub(crate) catalog: Catalog,
    /// The privileged state, if this agent's critics are to read it.
    pub(crate) privileged: Option<&'a Space>,
    pub(crate) probe: &'a dyn Fn() -> Option<Probe>,
    /// The size of the task's rewards, also for the agents within this one. `None` if nothing shows
    /// it, and for a stored run.
    pub(crate) reward_size: &'a dyn Fn() -> Option<f64>,
}

impl<'a> Setup<'a> {
    /// An online run of `steps` on one CPU thread.
    pub(crate) fn plain(
        spec: &'a EnvSpec,
        budget: &'a MemoryBudget,
        slots: usize,
        steps: u64,
    ) -> Self {
        let device = Device::flex();
        Self {
            spec,
            slots,
            steps,
            seed: 0,
            threads: 1,
            offline: false,
            device,
            purpose: Purpose::Train,

            budget,
            catalog: Catalog::default(),
            privileged: None,
            probe: &|| None,
            reward_size: &|| None,
        }
    }

    /// The same run for an agent within this one, which sees the task `spec`.
    pub(crate) fn inner<'b>(&self, spec: &'b EnvSpec) -> Setup<'b>
    where
        'a: 'b,
    {
        Setup {
            spec,
            device: self.device.clone(),
            catalog: self.catalog.clone(),
            privileged: None,
            probe: &|| None,
            ..*self
        }
    }

    /// The key that sizes a batch of `count` sequences, and the most steps in it.
    pub(crate) fn batch(&self, count: usize, length: usize) -> (&'static str, usize) {
        let episodes = self.spec.trials.as_ref().map_or(1, |trials| trials.episodes as usize);
        let longest = self.spec.time_limit.map_or(length, |limit| limit as usize * episodes);
        ("agent.batch_size", count * length.min(longest))
    }

    /// Refuses a loss that runs `hidden` layers, which read `inputs` floats, on more `rows` than the
    /// device's buffers hold.
    pub(crate) fn heads_fit(
        &self,
        (key, rows): (&str, usize),
        inputs: usize,
        hidden: &[usize],
    ) -> Result<()> {
        let widest = hidden.iter().copied().fold(inputs, usize::max);
        let floats = if self.trains() { rows as f64 * widest as f64 } else { 0.0 };
        self.budget.tensor(key, &format!("a loss over {rows} rows"), floats)
    }

    /// False if the agent will only be restored and played. It can then skip what only training
    /// needs, such as the files that its settings name.
    pub fn trains(&self) -> bool {
        self.purpose != Purpose::Act
    }

    /// What random play shows about the task, to choose defaults by. It is played at the first call.
    ///
    /// `None` where the settings are a stored run's, within another agent, with a data set, and if
    /// the task fails.
    pub fn probe(&self) -> Option<Probe> {
        (self.probe)()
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

    /// Whether a part of an action is a real number.
    pub(crate) fn has_real_actions(&self) -> bool {
        self.spec.actions.leaves().iter().any(|leaf| matches!(leaf, Space::Box(_)))
    }

    /// The number of actions, or an error if `agent` is given other than discrete ones.
    pub fn discrete_actions(&self, agent: &str) -> Result<usize> {
        match &self.spec.actions {
            Space::Discrete(count) => Ok(*count),
            other => Err(Error::unsuitable(format!(
                "`{agent}` needs Discrete actions, and this task has {other}; try `ppo`"
            ))),
        }
    }
}

//! The trait that every task implements.

use std::sync::Arc;

use crate::{
    DensityModel, Error, Move, Result, Space, Starts, Trials, factored::Factored, model::Pomdp,
    team::Team,
};

/// What an agent may know about a task before it starts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EnvSpec {
    /// The space of observations.
    pub observations: Space,
    /// The space of actions.
    pub actions: Space,
    /// Whether [`Env::action_mask`] can forbid actions. Only for actions that have no box.
    pub masked: bool,
    /// The discount that the task is defined with, if it has one.
    pub discount: Option<f64>,
    /// The most steps that an episode can take, if known. The task enforces this itself.
    pub time_limit: Option<u32>,
    /// The least and greatest reward of one step, if known.
    pub reward_range: Option<(f64, f64)>,
    /// The task's explicit tables, for solvers. Learning agents never read them.
    pub model: Option<Arc<Pomdp>>,
    /// The task's formulas over bits, for planners.
    pub factored: Option<Arc<Factored>>,
    /// The task's samplers and densities, for planners.
    pub densities: Option<Arc<dyn DensityModel>>,
    /// Set for a task of several players, without wrappers. It also implements [`Env::true_state`].
    pub team: Option<Arc<Team>>,
    /// Set for a task distribution, which also implements [`Env::set_task`].
    pub trials: Option<Trials>,
    /// The price of a look, under the `measure` wrapper.
    pub measuring_cost: Option<f64>,
    /// How [`observations`](Self::observations) relate to the task's own, and so to its model's.
    pub view: View,
    /// The Dict of the fields that `env.privileged` names, which only training may read. A task
    /// leaves this unset.
    pub privileged: Option<Space>,
    /// What the user should be told once, such as the fields that were dropped.
    pub notices: Vec<String>,
    /// The observation space under the wrappers, if there are any.
    pub(crate) unwrapped: Option<Space>,
}

/// What wrappers have made of a task's observations, from the least change to the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum View {
    /// They are the task's own, so a policy solved from its model can read them.
    Exact,
    /// They tell the same or less, so the model's optimum is still an upper bound.
    Derived,
    /// They may tell more, so the model's bounds do not apply.
    Revealing,
}

impl EnvSpec {
    /// A task with these spaces and nothing else declared.
    pub fn new(observations: Space, actions: Space) -> Self {
        Self {
            observations,
            actions,
            masked: false,
            discount: None,
            time_limit: None,
            reward_range: None,
            model: None,
            factored: None,
            densities: None,
            team: None,
            trials: None,
            measuring_cost: None,
            view: View::Exact,
            privileged: None,
            notices: Vec::new(),
            unwrapped: None,
        }
    }

    /// The space of observations before any wrapper.
    pub fn base_observations(&self) -> &Space {
        self.unwrapped.as_ref().unwrap_or(&self.observations)
    }

    /// The task's [`model`](Self::model), or an error that says that `user` needs one.
    pub fn require_model(&self, user: &str) -> Result<&Arc<Pomdp>> {
        self.model.as_ref().ok_or_else(|| {
            Error::input(format!(
                "{user} needs a tabular model, and this task has none; .pomdp and .pomdpx files \
                 have one, as do built-in tasks such as `tiger`"
            ))
        })
    }

    /// The task's [`trials`](Self::trials), or an error that says that `user` needs them.
    pub fn require_trials(&self, user: &str) -> Result<&Trials> {
        self.trials.as_ref().ok_or_else(|| {
            Error::input(format!(
                "{user} needs a distribution of hidden tasks, and this task declares none; \
                 `gridworld`, `semi-circle` and `sliders` do, and so can a Gymnasium task"
            ))
        })
    }

    /// The length of one action mask: the number of actions, or 0 for a task without masks.
    ///
    /// For an action of several discrete parts, a mask has the options of each part in turn.
    pub fn mask_width(&self) -> usize {
        if self.masked { self.actions.mask_width() } else { 0 }
    }
}

/// The outcome of one action.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Step {
    /// The reward that the action earned.
    pub reward: f64,
    /// The episode is over and nothing follows it, so its value from here is zero.
    pub terminated: bool,
    /// The episode was cut short, so its value from here must still be estimated.
    pub truncated: bool,
}

impl Step {
    /// Whether the episode is over, for either reason.
    pub fn ended(&self) -> bool {
        self.terminated || self.truncated
    }
}

/// What an episode's discounted return is compared with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Benchmark {
    /// That of the task's expert, with the same luck.
    pub expert_return: f64,
    /// The mean of that over all luck.
    pub optimum: f64,
}

/// An RGB image.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Picture {
    /// Pixels in a row.
    pub width: usize,
    /// Rows.
    pub height: usize,
    /// `[height, width, 3]`.
    pub rgb: Vec<u8>,
}

/// One copy of a task. Only the first three methods are required.
pub trait Env: Send {
    /// The spaces, and whatever else the task declares.
    fn spec(&self) -> EnvSpec;

    /// Starts an episode whose randomness depends on `seed` alone, and writes its first observation.
    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()>;

    /// Takes `action` and writes the observation that follows, the episode's last one included.
    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step>;

    /// Marks the actions that are allowed now. Called only if [`EnvSpec::masked`] is set.
    /// [`EnvSpec::mask_width`] gives the layout of `allowed`.
    fn action_mask(&self, allowed: &mut [bool]) {
        allowed.fill(true);
    }

    /// Everything that [`restore`](Self::restore) needs, usually by [`crate::state::encode`].
    ///
    /// A task that returns `None` is resumed by replaying the seed and actions of its current episode.
    fn save(&self) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    /// Returns to the state that [`save`](Self::save) described.
    fn restore(&mut self, _state: &[u8]) -> Result<()> {
        Err(Error::run("this task saves its state but does not implement `restore`"))
    }

    /// The task's own metrics of the episode that has just ended, by name. Their means are logged
    /// as `train/info/NAME` and `eval/info/NAME`. Agents never read them.
    fn info(&self) -> Vec<(&str, f64)> {
        Vec::new()
    }

    /// A picture of the true state, for people.
    fn render(&self) -> Option<Picture> {
        None
    }

    /// A picture of `observation`, for a task whose observations are codes and not pixels.
    fn render_observation(&self, _observation: &[f32]) -> Option<Picture> {
        None
    }

    /// The index of the true state in [`EnvSpec::model`], for oracles and baselines.
    fn true_state(&self) -> Option<usize> {
        None
    }

    /// What an expert who knows the hidden task would do now. Only demonstrations read it.
    fn expert_action(&self) -> Option<usize> {
        None
    }

    /// How that expert does in the current episode. Only evaluation reads it.
    fn benchmark(&self) -> Option<Benchmark> {
        None
    }

    /// Chooses the hidden task of the next episode, and where it starts. Called before every reset,
    /// but only if [`EnvSpec::trials`] is set.
    fn set_task(&mut self, _task: usize, _starts: Starts) -> Result<()> {
        Err(Error::input("this task declares trials but does not implement `set_task`"))
    }

    /// Whether the last step achieved what the task is about. Only evaluation reads it.
    fn succeeded(&self) -> bool {
        false
    }

    /// What `step` would pay in the hidden task `task`, whichever is being played.
    fn task_reward(&self, _task: usize, _step: Move) -> Option<f64> {
        None
    }
}

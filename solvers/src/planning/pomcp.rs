//! POMCP, after "Monte-Carlo Planning in Large POMDPs" by Silver and Veness.
//!
//! Unlike the paper's, it draws states from the exact belief and builds a new tree at each step.

use halflight_envs::{
    Result,
    model::{Outcome, Pomdp},
    rng::Rng,
};
use serde::{Deserialize, Serialize};

use super::{
    belief::Belief,
    config::require,
    relaxation::{ActionValues, greatest},
};
use crate::uct::{Allowance, Simulator, Stride, Uct, random_return};

/// A simulation ends when the discount has fallen to this.
const LEAST_WEIGHT: f64 = 0.01;

/// How POMCP values a history that it meets for the first time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rollout {
    /// By the exact value of repeating the action that is best to repeat from the start.
    Blind,
    /// By the fast informed bound of its state, which is optimistic. It helps where rewards are
    /// far away, but can make waiting look better than acting.
    Informed,
    /// By one run of random actions, as in the paper.
    Random,
}

/// The settings of POMCP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PomcpConfig {
    /// Simulations for each decision.
    pub iterations: usize,
    /// The UCB constant, as a multiple of the range of one step's reward.
    pub exploration: f64,
    /// How a new history is valued.
    pub rollout: Rollout,
}

impl Default for PomcpConfig {
    fn default() -> Self {
        Self { iterations: 2000, exploration: 1.0, rollout: Rollout::Blind }
    }
}

impl PomcpConfig {
    pub(super) fn validate(&self) -> Result<()> {
        let iterations = (1..=10_000_000).contains(&self.iterations);
        require(iterations, "`pomcp.iterations` must be from 1 to 10000000")?;
        let exploration = self.exploration.is_finite() && self.exploration >= 0.0;
        require(exploration, "`pomcp.exploration` must be a number from 0 up")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Pomcp {
    config: PomcpConfig,
    /// `[step, state]`, where the last step that has values lends them to the steps after it.
    leaf_values: Vec<f64>,
}

impl Pomcp {
    pub fn new(config: &PomcpConfig, blind: Vec<f64>, informed: &ActionValues) -> Self {
        let leaf_values = match config.rollout {
            Rollout::Informed => informed.values.chunks(informed.actions).map(greatest).collect(),
            Rollout::Blind | Rollout::Random => blind,
        };
        Self { config: config.clone(), leaf_values }
    }

    pub fn is_valid(&self, states: usize) -> bool {
        self.config.validate().is_ok() && self.leaf_values.len() == states
    }

    pub fn choose(
        &self,
        model: &Pomdp,
        belief: &Belief,
        (step, horizon): (usize, Option<usize>),
        rng: &mut Rng,
    ) -> usize {
        let (least, greatest) = model.reward_range();
        let depth = match model.discount() {
            1.0.. => usize::MAX,
            discount => LEAST_WEIGHT.log(discount).ceil() as usize,
        };
        Uct::plain(depth, self.config.exploration * (greatest - least)).choose(
            &mut Sampler { model, horizon, planner: self },
            |rng| (step, belief.view().sample(rng)),
            Allowance::new(self.config.iterations, None),
            rng,
        )
    }
}

struct Sampler<'a> {
    model: &'a Pomdp,
    horizon: Option<usize>,
    planner: &'a Pomcp,
}

impl Simulator for Sampler<'_> {
    /// A step and a state.
    type State = (usize, usize);

    fn discount(&self) -> f64 {
        self.model.discount()
    }

    fn actions(&mut self, _: &Self::State) -> usize {
        self.model.actions()
    }

    fn step(&mut self, (step, state): &mut Self::State, action: usize, rng: &mut Rng) -> Stride {
        let Outcome { state: next, observation, reward } =
            self.model.sample_step(action, *state, rng);
        (*step, *state) = (*step + 1, next);
        let ended = self.model.is_terminal(next) || Some(*step) == self.horizon;
        Stride { reward, observation: observation as u64, ended }
    }

    fn leaf_value(&mut self, (step, state): Self::State, steps_left: usize, rng: &mut Rng) -> f64 {
        match self.planner.config.rollout {
            Rollout::Random => random_return(self, (step, state), steps_left, rng),
            Rollout::Blind | Rollout::Informed => {
                let (values, states) = (&self.planner.leaf_values, self.model.states());
                values[step.min(values.len() / states - 1) * states + state]
            }
        }
    }
}

//! POMCP, after "Monte-Carlo Planning in Large POMDPs" by Silver and Veness.
//!
//! Unlike the paper's, it draws states from the exact belief and builds a new tree at each step.

use std::collections::{HashMap, hash_map::Entry};

use halflight_envs::{Result, model::Pomdp, rng::Rng};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{
    belief::Belief,
    config::require,
    relaxation::{ActionValues, greatest},
};

/// A simulation ends when the discount has fallen to this.
const LEAST_WEIGHT: f64 = 0.01;

/// How POMCP values a history that it meets for the first time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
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
pub struct PomcpConfig {
    /// Simulations for each decision.
    pub simulations: usize,
    /// The UCB constant, as a multiple of the range of one step's reward.
    pub exploration: f64,
    /// How a new history is valued.
    pub rollout: Rollout,
}

impl Default for PomcpConfig {
    fn default() -> Self {
        Self { simulations: 2000, exploration: 1.0, rollout: Rollout::Blind }
    }
}

impl PomcpConfig {
    pub(super) fn validate(&self) -> Result<()> {
        let simulations = (1..=10_000_000).contains(&self.simulations);
        require(simulations, "`pomcp.simulations` must be from 1 to 10000000")?;
        let exploration = self.exploration.is_finite() && self.exploration >= 0.0;
        require(exploration, "`pomcp.exploration` must be a number from 0 up")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Pomcp {
    config: PomcpConfig,
    leaf_values: Vec<f64>,
}

/// The statistics of one action after one history.
#[derive(Clone, Copy, Default)]
struct Arm {
    visits: f64,
    mean: f64,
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

    pub fn choose(&self, model: &Pomdp, belief: &Belief, rng: &mut Rng) -> usize {
        let (actions, (least, greatest)) = (model.actions(), model.reward_range());
        let exploration = self.config.exploration * (greatest - least);
        // A history is the position of its first arm.
        let mut arms = vec![Arm::default(); actions];
        let mut children = HashMap::new();
        let mut path = Vec::new();
        for _ in 0..self.config.simulations {
            let (mut history, mut state, mut weight) = (0, belief.view().sample(rng), 1.0);
            let mut value = loop {
                let action = select(&arms[history..][..actions], exploration);
                let outcome = model.sample_step(action, state, rng);
                path.push((history + action, outcome.reward));
                (state, weight) = (outcome.state, weight * model.discount());
                if model.is_terminal(state) || weight < LEAST_WEIGHT {
                    break self.roll_out(model, state, weight, rng);
                }
                match children.entry((history + action, outcome.observation)) {
                    Entry::Occupied(child) => history = *child.get(),
                    Entry::Vacant(child) => {
                        child.insert(arms.len());
                        arms.resize(arms.len() + actions, Arm::default());
                        break self.roll_out(model, state, weight, rng);
                    }
                }
            };
            for (arm, reward) in path.drain(..).rev() {
                value = reward + model.discount() * value;
                let arm = &mut arms[arm];
                arm.visits += 1.0;
                arm.mean += (value - arm.mean) / arm.visits;
            }
        }
        let tried = (0..actions).filter(|&action| arms[action].visits > 0.0);
        tried.max_by(|&left, &right| arms[left].mean.total_cmp(&arms[right].mean)).unwrap_or(0)
    }

    /// The value from `state` on, where `weight` is the discount that it already has.
    fn roll_out(&self, model: &Pomdp, mut state: usize, weight: f64, rng: &mut Rng) -> f64 {
        if self.config.rollout != Rollout::Random {
            return self.leaf_values[state];
        }
        let (mut value, mut discount) = (0.0, 1.0);
        while !model.is_terminal(state) && weight * discount >= LEAST_WEIGHT {
            let outcome = model.sample_step(rng.random_range(0..model.actions()), state, rng);
            value += discount * outcome.reward;
            (state, discount) = (outcome.state, discount * model.discount());
        }
        value
    }
}

/// UCB1, which tries every action once first.
fn select(arms: &[Arm], exploration: f64) -> usize {
    arms.iter().position(|arm| arm.visits == 0.0).unwrap_or_else(|| {
        let log_visits = arms.iter().map(|arm| arm.visits).sum::<f64>().ln();
        let score = |arm: &Arm| arm.mean + exploration * (log_visits / arm.visits).sqrt();
        let scores = arms.iter().map(score).enumerate();
        scores.max_by(|left, right| left.1.total_cmp(&right.1)).map_or(0, |best| best.0)
    })
}

//! The settings of [`Pilco`](super::Pilco), and the task that they describe.

use halflight_envs::{EnvSpec, Error, Result, Space};
use serde::{Deserialize, Serialize};

use crate::dense::{Matrix, check_finite, require};

/// The cost of a forecast grows with the square of this.
const MAX_STATE: usize = 32;

/// What the policy is optimised against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Forecast {
    /// The law of the filter's beliefs, as in the paper.
    Filtered,
    /// The law of the state when the policy reads raw observations, as in the original PILCO.
    Unfiltered,
    /// The filter's belief along the likeliest observations, as in Dallaire et al.
    Map,
}

/// `1 - exp(-|A f - target|² / 2 width²)`, where `f` is the state, then the sines of its angles, then
/// their cosines.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cost {
    /// The rows of A.
    pub rows: Matrix,
    /// What they should give.
    pub target: Vec<f64>,
    /// The distance at which the cost begins to level off.
    pub width: f64,
}

/// The Gaussian law of an episode's first state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Start {
    /// Its mean.
    pub mean: Vec<f64>,
    /// The standard deviation of each element.
    pub std: Vec<f64>,
}

/// The settings of PILCO. It needs a `cost` and a `start`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PilcoConfig {
    /// What the policy is optimised against.
    pub forecast: Forecast,
    /// Whether the policy reads the filter's mean when it acts, or the raw observation.
    pub filter: bool,
    /// The elements of the state that are angles in radians. The task must not wrap them.
    pub angles: Vec<usize>,
    /// What is minimised. The task's rewards are never read.
    pub cost: Option<Cost>,
    /// Where episodes start.
    pub start: Option<Start>,
    /// The steps of a forecast. By default the task's time limit.
    pub horizon: Option<usize>,
    /// The episodes of random actions that come first.
    pub random_episodes: usize,
    /// The inducing points of each Gaussian process.
    pub inducing_points: usize,
    /// The radial basis functions of the policy.
    pub basis_functions: usize,
    /// The BFGS steps of the model's regression, and again of its Direct training.
    pub model_iterations: u64,
    /// The BFGS steps of the policy.
    pub policy_iterations: u64,
    /// Easier forecasts that the policy is improved on first, each for as many steps. One is a share
    /// of the start's deviations, and has a shorter horizon.
    pub warm_ups: Vec<f64>,
}

impl Default for PilcoConfig {
    fn default() -> Self {
        Self {
            forecast: Forecast::Filtered,
            filter: true,
            angles: Vec::new(),
            cost: None,
            start: None,
            horizon: None,
            random_episodes: 1,
            inducing_points: 50,
            basis_functions: 100,
            model_iterations: 100,
            policy_iterations: 300,
            warm_ups: Vec::new(),
        }
    }
}

/// A task as PILCO sees it.
#[derive(Clone, Debug)]
pub(super) struct Problem {
    pub states: usize,
    /// The middle and half the width of each action's range.
    pub actions: Vec<(f64, f64)>,
    pub angles: Vec<usize>,
    pub cost: Cost,
    pub start: Start,
    pub horizon: usize,
}

impl Problem {
    pub fn new(config: &PilcoConfig, spec: &EnvSpec) -> Result<Self> {
        let (states, actions) = spaces(spec)?;
        let (Some(cost), Some(start)) = (config.cost.clone(), config.start.clone()) else {
            return Err(Error::input(
                "PILCO needs to be told its goal: set `agent.cost` and `agent.start`, as the preset \
                 `pilco/swing-up` does",
            ));
        };
        let angles = config.angles.clone();
        let rises = angles.is_sorted_by(|a, b| a < b) && angles.iter().all(|&angle| angle < states);
        require(rises, "angles", format!("rising element numbers below {states}"))?;
        let features = states + 2 * angles.len();
        let is_row = |row: &Vec<f64>| check_finite(row, features).is_ok();
        let must =
            format!("1 to {MAX_STATE} rows of {features} numbers: the state, sines and cosines");
        require(
            (1..=MAX_STATE).contains(&cost.rows.len()) && cost.rows.iter().all(is_row),
            "cost.rows",
            must,
        )?;
        check_finite(&cost.target, cost.rows.len()).map_err(|error| error.at("`cost.target`"))?;
        require((1e-12..=1e12).contains(&cost.width), "cost.width", "from 1e-12 to 1e12")?;
        check_finite(&start.mean, states).map_err(|error| error.at("`start.mean`"))?;
        let is_spread =
            start.std.len() == states && start.std.iter().all(|of| (0.0..=1e12).contains(of));
        require(is_spread, "start.std", format!("{states} numbers from 0 to 1e12"))?;
        let horizon = config.horizon.or(spec.time_limit.map(|limit| limit as usize)).unwrap_or(0);
        for (key, count, most) in [
            ("horizon", horizon as u64, 2000),
            ("random_episodes", config.random_episodes as u64, 1000),
            ("inducing_points", config.inducing_points as u64, 300),
            ("basis_functions", config.basis_functions as u64, 300),
            ("model_iterations", config.model_iterations, 100_000),
            ("policy_iterations", config.policy_iterations, 100_000),
        ] {
            require((1..=most).contains(&count), key, format!("from 1 to {most}"))?;
        }
        let are_shares = config.warm_ups.iter().all(|share| (0.0..=1.0).contains(share));
        require(
            are_shares && config.warm_ups.len() <= 100,
            "warm_ups",
            "up to 100 numbers from 0 to 1",
        )?;
        if spec.time_limit.is_none() {
            return Err(Error::input(
                "PILCO learns between episodes, so they must end; set `env.time_limit`",
            ));
        }
        Ok(Self { states, actions, angles, cost, start, horizon })
    }

    /// The same with a `share` of the start's deviations, and from half to all of the horizon.
    pub fn eased(&self, share: f64) -> Self {
        let mut eased = self.clone();
        eased.start.std.iter_mut().for_each(|deviation| *deviation *= share);
        eased.horizon = (self.horizon as f64 * (1.0 + share) / 2.0).ceil() as usize;
        eased
    }
}

fn spaces(spec: &EnvSpec) -> Result<(usize, Vec<(f64, f64)>)> {
    let is_bounded = |array: &halflight_envs::BoxSpace| {
        array.low.iter().zip(&array.high).all(|(a, b)| (b - a).is_finite())
    };
    let actions = match &spec.actions {
        Space::Box(array)
            if !array.integer && is_bounded(array) && array.low.len() <= MAX_STATE =>
        {
            array
        }
        other => {
            return Err(Error::input(format!(
                "PILCO needs at most {MAX_STATE} bounded continuous actions, and these are {other}; \
                 for Discrete ones try `rem-dyna` or `ppo`"
            )));
        }
    };
    match &spec.observations {
        Space::Box(array) if !array.integer && array.low.len() <= MAX_STATE => {
            let range = |(&low, &high): (&f32, &f32)| {
                (f64::from(high + low) / 2.0, f64::from(high - low) / 2.0)
            };
            Ok((array.low.len(), actions.low.iter().zip(&actions.high).map(range).collect()))
        }
        other => Err(Error::input(format!(
            "PILCO needs a noisy reading of each of at most {MAX_STATE} real state variables, and \
             the observations are {other}; try `sac` or `ppo`"
        ))),
    }
}

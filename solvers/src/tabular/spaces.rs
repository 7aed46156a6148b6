//! Finite observations and masked actions as indices into tables.

use halflight_envs::{EnvSpec, Error, Result, Space, rng::Rng};
use serde::{Deserialize, Serialize};

use crate::dense::{draw, require};

/// The most entries in a table. Every index is then exact in an `f32`.
pub(crate) const MAX_ENTRIES: usize = 1 << 24;

/// Numbers the values of a finite space.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Symbols {
    /// The least value of each element, and how many values it has.
    digits: Vec<(f32, usize)>,
}

impl Symbols {
    pub fn new(space: &Space) -> Result<Self> {
        let unfit = |cause| {
            Error::input(format!(
                "a table needs {cause}, and these are {space}; try `rem-dyna` or `ppo`"
            ))
        };
        let mut digits = Vec::new();
        for leaf in space.leaves() {
            match leaf {
                Space::Discrete(count) => digits.push((0.0, *count)),
                Space::MultiDiscrete(counts) => digits.extend(counts.iter().map(|&n| (0.0, n))),
                Space::MultiBinary(length) => digits.extend(vec![(0.0, 2); *length]),
                Space::Box(array) if array.integer => {
                    let bounds = array.low.iter().zip(&array.high);
                    digits.extend(bounds.map(|(&low, high)| (low, (high - low + 1.0) as usize)));
                }
                _ => return Err(unfit("discrete observations")),
            }
        }
        let symbols = Self { digits };
        let fits = (1..=MAX_ENTRIES).contains(&symbols.count());
        fits.then_some(symbols).ok_or_else(|| unfit("at most 2^24 different observations"))
    }

    pub fn count(&self) -> usize {
        self.digits.iter().fold(1, |count, digit| count.saturating_mul(digit.1))
    }

    pub fn index(&self, observation: &[f32]) -> Result<usize> {
        self.digits.iter().zip(observation).try_fold(0, |index, (&(low, count), &value)| {
            if (0.0..count as f32).contains(&(value - low)) {
                return Ok(index * count + (value - low) as usize);
            }
            Err(Error::run(format!("the observation {observation:?} is outside the task's space")))
        })
    }
}

pub(crate) fn action_count(spec: &EnvSpec) -> Result<usize> {
    match &spec.actions {
        &Space::Discrete(count) if count > 0 => Ok(count),
        other => {
            Err(Error::input(format!("a table needs Discrete actions, and these are {other}")))
        }
    }
}

/// The configured discount, else the task's, else 0.99.
pub(crate) fn discount(configured: Option<f64>, spec: &EnvSpec) -> Result<f64> {
    let discount = configured.or(spec.discount).unwrap_or(0.99);
    require((0.0..=1.0).contains(&discount), "discount", "from 0 to 1")?;
    Ok(discount)
}

/// An empty mask allows every action.
pub(crate) fn is_allowed(mask: &[bool], action: usize) -> bool {
    mask.get(action).copied().unwrap_or(true)
}

/// The first of the allowed actions of greatest value.
pub(crate) fn best_action(values: &[f64], mask: &[bool]) -> Result<usize> {
    let allowed = (0..values.len()).filter(|&action| is_allowed(mask, action));
    let best =
        allowed.reduce(|best, action| if values[action] > values[best] { action } else { best });
    best.ok_or_else(|| Error::run("the action mask allows no action"))
}

/// The probabilities of a policy that draws by `weight` among the allowed actions, unnormalised.
pub(crate) fn masked(actions: usize, mask: &[bool], weight: impl Fn(usize) -> f64) -> Vec<f64> {
    (0..actions).map(|action| if is_allowed(mask, action) { weight(action) } else { 0.0 }).collect()
}

pub(crate) fn draw_action(weights: &[f64], rng: &mut Rng) -> Result<usize> {
    let action = draw(weights, rng);
    (weights[action] > 0.0)
        .then_some(action)
        .ok_or_else(|| Error::run("the action mask allows no action"))
}

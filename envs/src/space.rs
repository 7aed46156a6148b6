//! Spaces: what an observation or an action may be, and how it lies in a flat `f32` row.

use std::{cell::Cell, collections::BTreeMap, fmt};

use rand::RngExt;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::rng::Rng;

const MAX_DEPTH: usize = 64;

/// The set of an environment's observations or actions.
///
/// A value is a row of [`width`](Self::width) floats. A discrete value takes one float, its index
/// from 0. The parts of a tuple follow one another in order, and those of a dict by sorted key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Space {
    /// One of `0..n`.
    Discrete(usize),
    /// An array of reals.
    Box(BoxSpace),
    /// Several discrete values, each with its own count.
    MultiDiscrete(Vec<usize>),
    /// This many values that are 0 or 1.
    MultiBinary(usize),
    /// Several parts by position.
    Tuple(#[serde(deserialize_with = "nested")] Vec<Space>),
    /// Several parts by name.
    Dict(#[serde(deserialize_with = "nested")] BTreeMap<String, Space>),
}

/// Reads the parts of a space, but not so deep that a file could overflow the stack.
fn nested<'a, D: Deserializer<'a>, T: Deserialize<'a>>(reader: D) -> Result<T, D::Error> {
    thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
    let depth = DEPTH.replace(DEPTH.get() + 1);
    let parts = match depth < MAX_DEPTH {
        true => T::deserialize(reader),
        false => Err(de::Error::custom(format_args!("spaces nest more than {MAX_DEPTH} deep"))),
    };
    DEPTH.set(depth);
    parts
}

/// An array of reals in row-major order, with a bound on each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BoxSpace {
    /// The array's dimensions; empty for a scalar.
    pub shape: Vec<usize>,
    /// The least value of each element, possibly `-inf`.
    pub low: Vec<f32>,
    /// The greatest value of each element, possibly `inf`.
    pub high: Vec<f32>,
    /// Whether the elements are whole numbers, as in pixels or grid cells.
    pub integer: bool,
}

impl Space {
    /// A vector of reals with the given bounds.
    pub fn vector(low: &[f32], high: &[f32]) -> Self {
        Self::Box(BoxSpace {
            shape: vec![low.len()],
            low: low.to_vec(),
            high: high.to_vec(),
            integer: false,
        })
    }

    /// A vector of `length` reals without bounds.
    pub fn unbounded(length: usize) -> Self {
        Self::vector(&vec![f32::NEG_INFINITY; length], &vec![f32::INFINITY; length])
    }

    /// The number of floats in a value.
    pub fn width(&self) -> usize {
        match self {
            Self::Discrete(_) => 1,
            Self::Box(array) => array.low.len(),
            Self::MultiDiscrete(counts) => counts.len(),
            Self::MultiBinary(length) => *length,
            Self::Tuple(parts) => parts.iter().map(Self::width).sum(),
            Self::Dict(parts) => parts.values().map(Self::width).sum(),
        }
    }

    /// The parts that are neither tuples nor dicts, in the order of the row.
    pub fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::Tuple(parts) => parts.iter().flat_map(Self::leaves).collect(),
            Self::Dict(parts) => parts.values().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    /// Writes a random value: uniform, or standard normal along an unbounded axis.
    pub fn sample(&self, rng: &mut Rng, value: &mut [f32]) {
        match self {
            Self::Discrete(count) => value[0] = rng.random_range(0..*count) as f32,
            Self::Box(array) => array.sample(rng, value),
            Self::MultiDiscrete(counts) => {
                for (slot, count) in value.iter_mut().zip(counts) {
                    *slot = rng.random_range(0..*count) as f32;
                }
            }
            Self::MultiBinary(_) => value.fill_with(|| f32::from(rng.random::<bool>())),
            Self::Tuple(_) | Self::Dict(_) => {
                let mut offset = 0;
                for leaf in self.leaves() {
                    leaf.sample(rng, &mut value[offset..offset + leaf.width()]);
                    offset += leaf.width();
                }
            }
        }
    }
}

impl BoxSpace {
    fn sample(&self, rng: &mut Rng, value: &mut [f32]) {
        for ((slot, &low), &high) in value.iter_mut().zip(&self.low).zip(&self.high) {
            *slot = if !(high - low).is_finite() {
                rng.sample::<f32, _>(rand_distr::StandardNormal).clamp(low, high)
            } else if self.integer {
                (low + rng.random::<f32>() * (high - low + 1.0)).floor().min(high)
            } else {
                low + rng.random::<f32>() * (high - low)
            };
        }
    }
}

impl fmt::Display for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
            let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
            items.join(", ")
        }
        match self {
            Self::Discrete(count) => write!(f, "Discrete({count})"),
            Self::Box(array) => write!(f, "Box({})", list(&array.shape)),
            Self::MultiDiscrete(counts) => write!(f, "MultiDiscrete({})", list(counts)),
            Self::MultiBinary(length) => write!(f, "MultiBinary({length})"),
            Self::Tuple(parts) => write!(f, "Tuple({})", list(parts)),
            Self::Dict(parts) => {
                let fields = parts.iter().map(|(name, part)| format!("{name}: {part}"));
                write!(f, "Dict({})", list(fields))
            }
        }
    }
}

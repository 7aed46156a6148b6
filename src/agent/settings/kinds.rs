//! Settings that can be written in more than one way.

use std::{fmt, marker::PhantomData, ops::RangeInclusive};

use halflight_envs::Result;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, value::MapAccessDeserializer},
};

use super::{in_range, positive};

/// An optional part: `false`, `true` for its defaults, or a table of its settings.
#[derive(Clone, Debug)]
pub struct Switch<T>(pub Option<T>);

impl<T: Serialize> Serialize for Switch<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(settings) => settings.serialize(serializer),
            None => serializer.serialize_bool(false),
        }
    }
}

impl<'de, T: Deserialize<'de> + Default> Deserialize<'de> for Switch<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de> + Default> de::Visitor<'de> for Visitor<T> {
            type Value = Switch<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("true, false or a table")
            }

            fn visit_bool<E>(self, on: bool) -> Result<Self::Value, E> {
                Ok(Switch(on.then(T::default)))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
                    .map(|settings| Switch(Some(settings)))
            }
        }
        deserializer.deserialize_any(Visitor(PhantomData))
    }
}

/// A number, `[start, end]` for a straight line over the run's steps, or `{ geometric = [start, end] }`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "expected a number, [start, end] for a linear schedule, or { geometric = [start, end] }"
)]
#[non_exhaustive]
pub enum Schedule {
    /// The same throughout.
    Constant(f64),
    /// From the first value to the second.
    Linear([f64; 2]),
    /// The same by equal factors. Both values are above zero.
    Geometric {
        /// The first and the last value.
        geometric: [f64; 2],
    },
}

impl Schedule {
    /// The value when the share `progress` of the run is done.
    pub fn at(self, progress: f64) -> f64 {
        match self {
            Self::Constant(value) => value,
            Self::Linear([start, end]) => start + (end - start) * progress.min(1.0),
            Self::Geometric { geometric: [start, end] } => {
                start * (end / start).powf(progress.min(1.0))
            }
        }
    }

    pub(crate) fn is_zero(self) -> bool {
        self.at(0.0) == 0.0 && self.at(1.0) == 0.0
    }

    /// Refuses a value of `key` that leaves `range`.
    pub fn within(self, key: &str, range: RangeInclusive<f64>) -> Result<()> {
        match self {
            Self::Constant(value) => in_range(key, value, range),
            Self::Geometric { geometric } => geometric.into_iter().try_for_each(|end| {
                positive(key, end).and_then(|()| in_range(key, end, range.clone()))
            }),
            Self::Linear(ends) => {
                ends.into_iter().try_for_each(|end| in_range(key, end, range.clone()))
            }
        }
    }

    /// Checks a learning rate, which may fall to zero but not start there.
    pub fn validate_rate(self, key: &str) -> Result<()> {
        self.within(key, 0.0..=1.0).and_then(|()| positive(key, self.at(0.0)))
    }
}

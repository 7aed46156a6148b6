//! The `epsilon` key of every agent that explores by random actions.

use std::fmt;

use halflight_envs::Result;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, value::MapAccessDeserializer},
};

use crate::dense::require;

/// The chance of a random action: `end + (start - end) exp(-steps / decay)`. A config may also
/// write a constant as a number.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub struct Epsilon {
    /// Its first value.
    pub start: f64,
    /// Its limit.
    pub end: f64,
    /// The steps in which its distance from the limit falls by a factor of e.
    pub decay: f64,
}

impl Epsilon {
    /// The same `chance` at every step.
    pub const fn constant(chance: f64) -> Self {
        Self { start: chance, end: chance, decay: 1.0 }
    }

    /// Its value after these many `steps`.
    pub fn at(self, steps: u64) -> f64 {
        self.end + (self.start - self.end) * (-(steps as f64) / self.decay).exp()
    }

    /// Refuses what is not a chance.
    pub fn validate(self) -> Result<()> {
        let keys =
            if self.is_constant() { ["epsilon"; 2] } else { ["epsilon.start", "epsilon.end"] };
        for (key, chance) in keys.into_iter().zip([self.start, self.end]) {
            require((0.0..=1.0).contains(&chance), key, "from 0 to 1")?;
        }
        require(self.decay > 0.0 && self.decay.is_finite(), "epsilon.decay", "finite and above 0")
    }

    fn is_constant(self) -> bool {
        self.start.to_bits() == self.end.to_bits() && self.decay == 1.0
    }
}

// A checkpoint's bytes do not say what type follows, so only text may hold the bare number.
impl Serialize for Epsilon {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() && self.is_constant() {
            true => serializer.serialize_f64(self.end),
            false => Self::serialize(self, serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Epsilon {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.is_human_readable() {
            true => deserializer.deserialize_any(NumberOrTable),
            false => Self::deserialize(deserializer),
        }
    }
}

struct NumberOrTable;

impl<'de> de::Visitor<'de> for NumberOrTable {
    type Value = Epsilon;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a number, or a table of start, end and decay")
    }

    fn visit_f64<E>(self, chance: f64) -> Result<Epsilon, E> {
        Ok(Epsilon::constant(chance))
    }

    fn visit_i64<E>(self, chance: i64) -> Result<Epsilon, E> {
        Ok(Epsilon::constant(chance as f64))
    }

    fn visit_u64<E>(self, chance: u64) -> Result<Epsilon, E> {
        Ok(Epsilon::constant(chance as f64))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Epsilon, A::Error> {
        Epsilon::deserialize(MapAccessDeserializer::new(map))
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::state;

    use super::Epsilon;

    #[test]
    fn both_forms_survive_a_config_and_a_checkpoint() {
        for (text, after_ten) in
            [("0.25", 0.25), (r#"{"start":1.0,"end":0.0,"decay":10.0}"#, (-1f64).exp())]
        {
            let epsilon: Epsilon = serde_json::from_str(text).unwrap();
            assert_eq!(epsilon.at(10), after_ten);
            assert_eq!(serde_json::to_string(&epsilon).unwrap(), text);
            assert_eq!(
                state::decode::<Epsilon>(&state::encode(&epsilon).unwrap()).unwrap(),
                epsilon
            );
        }
    }
}

//! The keys that a search varies, and the settings that a point among them stands for.

use halflight_envs::{Error, Result};
use serde::Deserialize;
use serde_json::{Map, Value as Json, json};
use toml::{Table, Value};

use crate::{
    config::Config,
    sweep::{Dimension, Values, four_digits},
};

/// The key of a schedule that changes by a constant factor.
const GEOMETRIC: &str = "geometric";

/// Optuna's parameters: a number for a range, and the TOML of a value for a list.
pub(super) type Point = Map<String, Json>;

#[derive(Deserialize)]
struct Defaults {
    space: Vec<DefaultSpace>,
}

#[derive(Deserialize)]
struct DefaultSpace {
    agents: Vec<String>,
    keys: Vec<String>,
}

struct Parameter {
    key: String,
    values: Values,
    /// Its value in the untuned config.
    own: Option<Value>,
}

pub(crate) struct Space(Vec<Parameter>);

fn number(value: &Value) -> Option<f64> {
    value.as_float().or(value.as_integer().map(|whole| whole as f64))
}

/// Lists of widths are whole, so two reals are a schedule.
fn schedule(value: &Value) -> Option<[f64; 2]> {
    let ends = value.get(GEOMETRIC).unwrap_or(value).as_array()?;
    let [Value::Float(start), Value::Float(end)] = ends[..] else { return None };
    Some([start, end])
}

impl Parameter {
    /// As [`Dimension::parse`], with `times(A,B)` for multiples of the `resolved` config's value.
    fn parse(text: &str, resolved: &Config) -> Result<Self> {
        let (key, range) = text.split_once('=').unwrap_or((text, ""));
        let factors = range.trim().strip_prefix("times(");
        let plain = factors.map_or(text.into(), |rest| format!("{key}=log({rest}"));
        let Dimension { key, values } = Dimension::parse(&plain, true)?;
        let mut parameter = Self { own: resolved.get(&key).cloned(), key, values };
        if let (Some(_), Values::Logarithmic(factors)) = (factors, &parameter.values) {
            let own = parameter.own_number().filter(|&own| own > 0.0).ok_or_else(|| {
                Error::input(format!(
                    "cannot vary `{text}`: `times` needs a key that the config has as a positive number"
                ))
            })?;
            let [low, high] = factors.map(|factor| factor * own);
            parameter.values = match parameter.own {
                Some(Value::Integer(_)) => Values::Whole([low, high].map(|end| end.ceil() as i64)),
                _ => Values::Logarithmic([low, high].map(four_digits)),
            };
        }
        Ok(parameter)
    }

    /// The config's own number, or the start of its schedule.
    fn own_number(&self) -> Option<f64> {
        self.own.as_ref().and_then(|own| number(own).or(schedule(own).map(|[start, _]| start)))
    }

    fn is_own(&self, value: &Value) -> bool {
        self.own.as_ref() == Some(value)
            || number(value).is_some_and(|of| Some(of) == self.own_number())
    }

    /// The config's own value as a parameter, if it is within reach.
    fn own_point(&self) -> Option<Json> {
        let within =
            |[low, high]: [f64; 2]| self.own_number().filter(|own| (low..=high).contains(own));
        Some(match &self.values {
            Values::Listed(values) => values.iter().find(|of| self.is_own(of))?.to_string().into(),
            Values::Uniform(ends) | Values::Logarithmic(ends) => within(*ends)?.into(),
            Values::Whole(ends) => {
                (within(ends.map(|end| end as f64)).filter(|own| own.fract() == 0.0)? as i64).into()
            }
        })
    }

    fn value(&self, drawn: &Json) -> Option<Value> {
        Some(match &self.values {
            Values::Listed(values) => {
                values.iter().find(|of| Some(&of.to_string()[..]) == drawn.as_str())?.clone()
            }
            _ if drawn.as_f64() == self.own_number() => drawn.as_f64()?.into(),
            Values::Uniform([low, high]) | Values::Logarithmic([low, high]) => {
                four_digits(drawn.as_f64()?).clamp(*low, *high).into()
            }
            Values::Whole(_) => drawn.as_i64()?.into(),
        })
    }

    /// A number for a schedule is its start, and the schedule keeps its shape.
    fn setting(&self, value: Value) -> Value {
        match self.own.as_ref().and_then(schedule).zip(number(&value)) {
            Some(([start, end], new)) if start != 0.0 && new != 0.0 => {
                let ends = vec![new, four_digits(end * new / start)].into();
                match self.own {
                    Some(Value::Table(_)) => Table::from_iter([(GEOMETRIC.into(), ends)]).into(),
                    _ => ends,
                }
            }
            _ => value,
        }
    }
}

impl Space {
    /// The user's own space.
    pub(super) fn parse(texts: &[String], resolved: &Config) -> Result<Self> {
        let mut parameters = Vec::<Parameter>::new();
        for text in texts {
            let parameter = Parameter::parse(text, resolved)?;
            if parameters.iter().any(|other| other.key == parameter.key) {
                return Err(Error::input(format!("`{}` is varied twice", parameter.key)));
            }
            if parameter.key == "env.id" {
                return Err(Error::input("a search has one task; `sweep` can vary `env.id`"));
            }
            parameters.push(parameter);
        }
        Ok(Self(parameters))
    }

    /// The default space of `config`'s agent, without the keys that the user has set by a flag.
    pub(super) fn default_for(config: &Config, resolved: &Config) -> Result<Self> {
        let defaults: Defaults =
            Config::parse("spaces.toml", include_str!("spaces.toml"))?.read_as()?;
        let mut parameters = Vec::new();
        for table in ["agent", "agent.base"] {
            let kind = resolved.text(&format!("{table}.kind")).unwrap_or_default();
            let spaces = defaults.space.iter().filter(|of| of.agents.iter().any(|of| of == kind));
            for text in spaces.flat_map(|space| &space.keys) {
                // `times` fails for a part that the config has switched off with a zero.
                let Ok(mut parameter) = Parameter::parse(&format!("{table}.{text}"), resolved)
                else {
                    continue;
                };
                let Some(own) = parameter.own.clone() else { continue };
                if config.overrides(&parameter.key)
                    || config.clone().set_value(&parameter.key, own.clone()).is_err()
                {
                    continue;
                }
                let missing = parameter.own_point().is_none();
                if let (true, Values::Listed(values)) = (missing, &mut parameter.values) {
                    values.push(schedule(&own).map_or(own, |[start, _]| start.into()));
                }
                parameters.push(parameter);
            }
        }
        Ok(Self(parameters))
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|parameter| parameter.key.as_str())
    }

    /// Each key with its range, as `--space` takes them.
    pub(crate) fn ranges(&self) -> Vec<String> {
        let range = |Parameter { key, values, .. }: &Parameter| match values {
            Values::Listed(values) => {
                format!(
                    "{key}={}",
                    values.iter().map(Value::to_string).collect::<Vec<_>>().join(",")
                )
            }
            Values::Uniform([low, high]) => format!("{key}=uniform({low},{high})"),
            Values::Logarithmic([low, high]) => format!("{key}=log({low},{high})"),
            Values::Whole([low, high]) => format!("{key}=int({low},{high})"),
        };
        self.0.iter().map(range).collect()
    }

    /// The same for the Optuna driver.
    pub(super) fn distributions(&self) -> Vec<Json> {
        let distribution = |Parameter { key, values, .. }: &Parameter| match values {
            Values::Listed(values) => {
                json!([key, "list", values.iter().map(Value::to_string).collect::<Vec<_>>()])
            }
            Values::Uniform(ends) => json!([key, "uniform", ends]),
            Values::Logarithmic(ends) => json!([key, "log", ends]),
            Values::Whole(ends) => json!([key, "int", ends]),
        };
        self.0.iter().map(distribution).collect()
    }

    /// As much of the untuned config as lies in the space.
    pub(super) fn own_point(&self) -> Point {
        self.0.iter().filter_map(|of| Some((of.key.clone(), of.own_point()?))).collect()
    }

    /// Each listed value, and the ends and a point of each range, alone.
    pub(super) fn extremes(&self) -> Vec<Table> {
        let extremes = |of: &Parameter| {
            let values: Vec<Value> = match &of.values {
                Values::Listed(values) => values.clone(),
                Values::Uniform(ends) | Values::Logarithmic(ends) => {
                    // A key that takes only whole numbers would accept whole ends.
                    let inside = ends[0] + (ends[1] - ends[0]) / std::f64::consts::PI;
                    vec![ends[0].into(), four_digits(inside).into(), ends[1].into()]
                }
                Values::Whole(ends) => ends.map(Value::from).into(),
            };
            let alone = |value| Table::from_iter([(of.key.clone(), of.setting(value))]);
            values.into_iter().map(alone).collect::<Vec<_>>()
        };
        self.0.iter().flat_map(extremes).collect()
    }

    /// What `point` changes in the untuned config, by dotted key.
    pub(super) fn changes(&self, point: &Point) -> Result<Table> {
        let mut changes = Table::new();
        for parameter in &self.0 {
            let key = &parameter.key;
            let value = (point.get(key).and_then(|drawn| parameter.value(drawn)))
                .ok_or_else(|| Error::input(format!("a stored trial has no valid `{key}`")))?;
            if !parameter.is_own(&value) {
                changes.insert(key.clone(), parameter.setting(value));
            }
        }
        Ok(changes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        config::{Registry, presets},
        train::check_config,
        tune::changed,
    };

    #[test]
    fn a_drawn_number_moves_a_schedule_and_keeps_its_shape() {
        let resolved =
            "agent = { rate = [0.002, 0.0005], width = [64, 64], every = 10, bonus = 0.0 }";
        let resolved = Config::parse("", resolved).unwrap();
        let texts =
            ["rate=times(0.1,5)", "width=[64,64],[8]", "every=times(0.25,2)", "bonus=0,0.1"];
        let space = Space::parse(&texts.map(|text| format!("agent.{text}")), &resolved).unwrap();
        assert_eq!(space.ranges()[0], "agent.rate=log(0.0002,0.01)");
        assert_eq!(space.ranges()[2], "agent.every=int(3,20)");
        assert_eq!(space.changes(&space.own_point()).unwrap(), Table::new());
        let point = json!({
            "agent.rate": 0.00800004, "agent.width": "[8]", "agent.every": 10, "agent.bonus": "0.1",
        });
        let expected = toml::toml! {
            "agent.rate" = [0.008, 0.002]
            "agent.width" = [8]
            "agent.bonus" = 0.1
        };
        assert_eq!(space.changes(point.as_object().unwrap()).unwrap(), expected);
    }

    /// The defaults pass over unknown keys, so a renamed one would otherwise go unnoticed.
    #[test]
    fn every_default_key_is_searched_for_some_agent_and_its_ends_are_valid() {
        let registry = Registry::default();
        let defaults: Defaults = toml::from_str(include_str!("spaces.toml")).unwrap();
        for DefaultSpace { agents, keys } in defaults.space {
            let mut searched = Vec::new();
            // `in-context` would fetch a language model.
            for agent in agents.iter().filter(|agent| *agent != "in-context") {
                let mut own = presets().filter(|of| of.name.starts_with(&format!("{agent}/")));
                let is_quick = |of: &crate::config::Preset| {
                    !["gym:", "pixels", "minigrid", "doorkey", "base ="]
                        .iter()
                        .any(|word| of.text.contains(word))
                };
                let config = Config::load(own.find(is_quick).expect(agent).name).unwrap();
                let resolved = check_config(&registry, &config).unwrap().config.unwrap();
                let space =
                    Space::default_for(&config, &Config::parse("", &resolved).unwrap()).unwrap();
                // All the keys change at once, so that there are few configs to check.
                let rising = space.extremes();
                for extremes in [rising.iter().rev().cloned().collect(), rising] {
                    let changes = extremes.into_iter().flatten().collect();
                    let checked = check_config(&registry, &changed(&config, &changes).unwrap());
                    checked.unwrap_or_else(|error| panic!("{agent}: {error}"));
                }
                searched.extend(space.keys().map(String::from));
            }
            for key in keys.iter().filter_map(|text| text.split('=').next()) {
                assert!(searched.contains(&format!("agent.{key}")), "{agents:?}: {key}");
            }
        }
    }
}

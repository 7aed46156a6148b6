//! The configs of a sweep: every base, under every point of a grid and every random sample.

use halflight_envs::{Error, Result, rng};
use rand::RngExt;
use toml::Value;

use crate::config::Config;

pub(crate) const MAX_RUNS: usize = 100_000;
/// The longest readable part of a run's name.
const MAX_NAME: usize = 100;

/// The values that one key takes.
pub(crate) struct Dimension {
    pub(crate) key: String,
    pub(crate) values: Values,
}

pub(crate) enum Values {
    Listed(Vec<Value>),
    Uniform([f64; 2]),
    Logarithmic([f64; 2]),
    Whole([i64; 2]),
}

impl Dimension {
    /// `KEY=A,B,…`, or if `ranges` are allowed also `KEY=uniform(A,B)`, `log(A,B)` or `int(A,B)`.
    pub(crate) fn parse(text: &str, ranges: bool) -> Result<Self> {
        let fault = |cause: &str| Error::input(format!("cannot vary `{text}`: {cause}"));
        let (key, list) = text.split_once('=').ok_or_else(|| fault("write KEY=A,B"))?;
        let (key, list) = (key.trim(), list.trim());
        let call = list.strip_suffix(')').and_then(|call| call.split_once('('));
        let values = match call.filter(|(name, _)| name.chars().all(char::is_alphabetic)) {
            _ if key == "seed" => return Err(fault("`--seeds` sets the seeds")),
            Some(_) if !ranges => return Err(fault("a range goes with `--random`")),
            Some((name, bounds)) => {
                range(name, &listed(bounds).map_err(|cause| fault(&cause))?).map_err(fault)?
            }
            None => match listed(list).map_err(|cause| fault(&cause))? {
                values if values.len() > 1 => Values::Listed(values),
                _ => {
                    return Err(fault(
                        "list two or more values, with commas and no brackets around them",
                    ));
                }
            },
        };
        Ok(Self { key: key.into(), values })
    }

    /// A key's draws do not depend on the other keys, or on the number of samples.
    fn sample(&self, seed: u64, number: u64) -> Value {
        let mut rng = rng::stream(rng::nth(seed, number), &self.key);
        let short = |value: f64, [low, high]: [f64; 2]| four_digits(value).clamp(low, high).into();
        match self.values {
            Values::Listed(ref values) => values[rng.random_range(0..values.len())].clone(),
            Values::Uniform(ends @ [low, high]) => short(rng.random_range(low..high), ends),
            Values::Logarithmic(ends @ [low, high]) => {
                short((low.ln() + rng.random::<f64>() * (high.ln() - low.ln())).exp(), ends)
            }
            Values::Whole([low, high]) => rng.random_range(low..=high).into(),
        }
    }
}

pub(crate) fn four_digits(value: f64) -> f64 {
    format!("{value:.3e}").parse().unwrap_or(value)
}

/// TOML values, or else bare words, between commas.
fn listed(text: &str) -> Result<Vec<Value>, String> {
    match format!("[{text}]").parse::<Value>() {
        Ok(Value::Array(values)) => Ok(values),
        Err(error) if text.contains(['[', '{', '"', '\'']) => Err(error.message().trim().into()),
        _ => Ok(text
            .split(',')
            .map(str::trim)
            .map(|word| word.parse().unwrap_or(word.into()))
            .collect()),
    }
}

fn range(name: &str, bounds: &[Value]) -> Result<Values, &'static str> {
    let real = |value: &Value| value.as_float().or(value.as_integer().map(|whole| whole as f64));
    let ends @ [low, high] = match bounds {
        [low, high] => [low, high].map(|of| real(of).unwrap_or(f64::NAN)),
        _ => [f64::NAN; 2],
    };
    match name {
        _ if !(low < high && (high - low).is_finite()) => {
            Err("a range needs two numbers, the lower first")
        }
        "uniform" => Ok(Values::Uniform(ends)),
        "log" if low > 0.0 => Ok(Values::Logarithmic(ends)),
        "log" => Err("`log` needs positive numbers"),
        "int" if low.fract() == 0.0 && high.fract() == 0.0 => {
            Ok(Values::Whole(ends.map(|of| of as i64)))
        }
        "int" => Err("`int` needs whole numbers"),
        _ => Err("the ranges are `uniform`, `log` and `int`"),
    }
}

/// What a sweep varies, besides the seed.
pub(crate) struct Search {
    /// Named configs.
    pub(crate) bases: Vec<(String, Config)>,
    pub(crate) grid: Vec<Dimension>,
    pub(crate) random: Vec<Dimension>,
    pub(crate) samples: u64,
    pub(crate) seed: u64,
}

/// One config, still without its seed.
pub(super) struct Variant {
    /// What was varied, as `KEY=VALUE` words.
    pub(super) label: String,
    pub(super) config: Config,
}

impl Variant {
    fn with(&self, key: &str, value: &Value) -> Result<Self> {
        let mut config = self.config.clone();
        match value.as_str().filter(|_| key == "env.id") {
            Some(id) => config.set_task(id)?,
            None => config.set_value(key, value.clone())?,
        }
        let shown = value.as_str().map_or(value.to_string(), String::from);
        Ok(Self { label: format!("{} {key}={shown}", self.label).trim_start().into(), config })
    }

    /// A folder name that is safe on any system and in any script. It depends on the label alone, so
    /// a longer sweep finds the runs of a shorter one.
    pub(super) fn name(&self, seed: u64) -> String {
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "._-=".contains(letter);
        let words = self.label.split(' ').map(|word| word.strip_prefix("agent.").unwrap_or(word));
        let plain = words.collect::<Vec<_>>().join(",").to_lowercase();
        let plain: String = plain.replace(|letter| !is_plain(letter) && letter != ',', "-");
        let mut name: String =
            plain.trim_start_matches(['.', '-']).chars().take(MAX_NAME).collect();
        if name.replace(',', " ") != self.label.replace("agent.", "") {
            name += &format!("-{:08x}", crc32c::crc32c(self.label.as_bytes()));
        }
        format!("{name},seed={seed}").trim_start_matches(',').into()
    }
}

impl Search {
    /// Whether it varies `key`, a key within it, or a table around it.
    pub(crate) fn varies(&self, key: &str) -> bool {
        let agree = |of: &Dimension| of.key.split('.').zip(key.split('.')).all(|(a, b)| a == b);
        self.grid.iter().chain(&self.random).any(agree)
    }

    pub(super) fn variants(&self, seeds: u64) -> Result<Vec<Variant>> {
        let keys: Vec<_> = self.grid.iter().chain(&self.random).map(|of| &of.key).collect();
        if let Some(index) = (0..keys.len()).find(|&index| keys[..index].contains(&keys[index])) {
            return Err(Error::input(format!("`{}` is varied twice", keys[index])));
        }
        let mut grid: Vec<_> = (self.grid.iter())
            .filter_map(|of| {
                if let Values::Listed(values) = &of.values { Some((&of.key, values)) } else { None }
            })
            .collect();
        // A new task drops the old one's settings, so it goes first.
        grid.sort_by_key(|(key, _)| *key != "env.id");
        let sizes = grid.iter().map(|(_, values)| values.len() as u64);
        let runs =
            sizes.chain([self.bases.len() as u64, self.samples]).fold(seeds, u64::saturating_mul);
        if runs > MAX_RUNS as u64 {
            return Err(Error::input(format!("a sweep has at most {MAX_RUNS} runs, not {runs}")));
        }
        let base = |(name, config): &(String, Config)| Variant {
            label: if self.bases.len() > 1 { name.clone() } else { String::new() },
            config: config.clone(),
        };
        let mut points: Vec<_> = self.bases.iter().map(base).collect();
        for (key, values) in grid {
            let each = points.iter().flat_map(|point| values.iter().map(|of| point.with(key, of)));
            points = each.collect::<Result<_>>()?;
        }
        let (mut variants, mut labels) = (Vec::new(), std::collections::BTreeSet::new());
        for (point, number) in points.iter().flat_map(|of| (0..self.samples).map(move |n| (of, n)))
        {
            let start = Variant { label: point.label.clone(), config: point.config.clone() };
            let sample = |so_far: Variant, of: &Dimension| {
                so_far.with(&of.key, &of.sample(self.seed, number))
            };
            let variant = self.random.iter().try_fold(start, sample)?;
            variants.extend(labels.insert(variant.label.clone()).then_some(variant));
        }
        Ok(variants)
    }
}

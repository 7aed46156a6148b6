//! Spaces in the JSON that Minari gives to Gymnasium's. Our own files use it too.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::{MAX_WIDTH, volume};
use crate::{BoxSpace, Error, Result, Space};

/// One array of an episode: a part of a space that is neither a tuple nor a dict.
pub(super) struct Leaf {
    /// Its place in an episode's group, such as `observations/goal/_index_0`.
    pub(super) path: String,
    /// What its discrete elements count from; zeros for any other.
    pub(super) starts: Vec<f32>,
    /// The shape of a box that Minari may store as JPEG pictures.
    pub(super) picture: Option<Vec<usize>>,
}

/// A space, the arrays that hold its values in the order of a row, and its fields of text, which
/// are left out.
pub(super) struct Parsed {
    pub(super) space: Space,
    pub(super) leaves: Vec<Leaf>,
    pub(super) texts: Vec<String>,
}

#[derive(Deserialize)]
#[serde(tag = "type")]
enum Written {
    Discrete { n: usize, start: Option<f32> },
    Box { dtype: String, shape: Vec<usize>, low: Value, high: Value },
    MultiDiscrete { nvec: Value, start: Option<Value> },
    MultiBinary { n: Value },
    Tuple { subspaces: Vec<Written> },
    Dict { subspaces: BTreeMap<String, Written> },
    Text {},
}

/// Reads the space of the values called `name`.
pub(super) fn parse(name: &str, text: &str) -> Result<Parsed> {
    let mut parsed = Parsed { space: Space::Discrete(1), leaves: Vec::new(), texts: Vec::new() };
    let written = serde_json::from_str(&without_infinity(text));
    let space = written
        .map_err(|cause| Error::input(cause.to_string()))
        .and_then(|written| parsed.convert(written, name.into()))
        .and_then(|space| {
            space.ok_or_else(|| Error::input(format!("`{name}` is text, not numbers")))
        })
        .and_then(|space| space.validate().map(|()| space))
        .map_err(|error| error.at(format_args!("the space of the {name}")))?;
    Ok(Parsed { space, ..parsed })
}

/// Python writes `Infinity` and `NaN`, which JSON lacks. 1e39 is infinite as an `f32`.
pub(super) fn without_infinity(text: &str) -> String {
    let (mut strict, mut quoted) = (String::with_capacity(text.len()), false);
    for piece in text.split_inclusive('"') {
        match quoted {
            true => strict += piece,
            false => strict += &piece.replace("Infinity", "1e39").replace("NaN", "null"),
        }
        let backslashes = piece.bytes().rev().skip(1).take_while(|&byte| byte == b'\\').count();
        quoted ^= backslashes % 2 == 0;
    }
    strict
}

impl Parsed {
    /// `None` for a space that holds only text.
    fn convert(&mut self, written: Written, path: String) -> Result<Option<Space>> {
        let (mut starts, mut picture, texts) = (None, None, self.texts.len());
        let counts = |value| -> Result<Vec<usize>> {
            Ok(flatten(value)?.into_iter().map(|count| count as usize).collect())
        };
        let space = match written {
            Written::Tuple { subspaces } => {
                let mut parts = Vec::new();
                for (at, part) in subspaces.into_iter().enumerate() {
                    parts.extend(self.convert(part, format!("{path}/_index_{at}"))?);
                }
                let only_text = parts.is_empty() && self.texts.len() > texts;
                return Ok((!only_text).then_some(Space::Tuple(parts)));
            }
            Written::Dict { subspaces } => {
                let mut fields = BTreeMap::new();
                for (key, field) in subspaces {
                    let field = self.convert(field, format!("{path}/{key}"))?;
                    fields.extend(field.map(|field| (key, field)));
                }
                let only_text = fields.is_empty() && self.texts.len() > texts;
                return Ok((!only_text).then_some(Space::Dict(fields)));
            }
            Written::Text {} => {
                self.texts.push(path);
                return Ok(None);
            }
            Written::Discrete { n, start } => {
                starts = start.map(|start| vec![start]);
                Space::Discrete(n)
            }
            Written::MultiDiscrete { nvec, start } => {
                starts = start.map(flatten).transpose()?;
                Space::MultiDiscrete(counts(nvec)?)
            }
            Written::MultiBinary { n } => Space::MultiBinary(volume(&counts(n)?)),
            Written::Box { dtype, shape, low, high } => {
                picture = (dtype == "uint8" && matches!(shape.len(), 2 | 3)).then(|| shape.clone());
                let integer = !dtype.starts_with("float");
                Space::Box(BoxSpace { shape, low: flatten(low)?, high: flatten(high)?, integer })
            }
        };
        let (width, before) = (space.width(), self.leaves.iter().map(|leaf| leaf.starts.len()));
        if width.saturating_add(before.sum()) > MAX_WIDTH {
            return Err(Error::input(format!("it has more than {MAX_WIDTH} elements")));
        }
        let starts = starts.unwrap_or_else(|| vec![0.0; width]);
        if starts.len() != width {
            return Err(Error::input(format!("`{path}` needs a start for each element")));
        }
        self.leaves.push(Leaf { path, starts, picture });
        Ok(Some(space))
    }
}

/// The numbers in nested lists.
fn flatten(value: Value) -> Result<Vec<f32>> {
    let (mut numbers, mut pending) = (Vec::new(), vec![value]);
    while let Some(value) = pending.pop() {
        match value {
            Value::Array(items) => pending.extend(items.into_iter().rev()),
            Value::Bool(flag) => numbers.push(flag.into()),
            Value::Number(number) => numbers.extend(number.as_f64().map(|number| number as f32)),
            other => return Err(Error::input(format!("{other} is not a number"))),
        }
    }
    Ok(numbers)
}

/// The NumPy type of a leaf's values.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dtype {
    Float32,
    Int8,
    Int64,
    Uint8,
}

impl Dtype {
    pub(super) fn of(leaf: &Space) -> Self {
        let is_byte = |bound: &f32| (0.0..=255.0).contains(bound);
        match leaf {
            Space::Box(array) if !array.integer => Self::Float32,
            Space::Box(array) if array.low.iter().chain(&array.high).all(is_byte) => Self::Uint8,
            Space::MultiBinary(_) => Self::Int8,
            _ => Self::Int64,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Float32 => "float32",
            Self::Int8 => "int8",
            Self::Int64 => "int64",
            Self::Uint8 => "uint8",
        }
    }
}

/// What [`parse`] reads back exactly.
pub(super) fn to_json(space: &Space) -> String {
    let list = |items: &mut dyn Iterator<Item = String>| items.collect::<Vec<_>>().join(", ");
    let (kind, fields) = match space {
        Space::Discrete(n) => ("Discrete", format!(r#""dtype": "int64", "start": 0, "n": {n}"#)),
        Space::MultiDiscrete(counts) => {
            let starts = vec![0; counts.len()];
            (
                "MultiDiscrete",
                format!(r#""dtype": "int64", "nvec": {counts:?}, "start": {starts:?}"#),
            )
        }
        Space::MultiBinary(n) => ("MultiBinary", format!(r#""n": {n}"#)),
        Space::Box(BoxSpace { shape, low, high, .. }) => {
            let (dtype, low, high) = (Dtype::of(space).name(), nest(low, shape), nest(high, shape));
            (
                "Box",
                format!(r#""dtype": "{dtype}", "shape": {shape:?}, "low": {low}, "high": {high}"#),
            )
        }
        Space::Tuple(parts) => {
            ("Tuple", format!(r#""subspaces": [{}]"#, list(&mut parts.iter().map(to_json))))
        }
        Space::Dict(parts) => {
            let field = |(key, part): (&String, _)| {
                format!("{}: {}", Value::from(key.as_str()), to_json(part))
            };
            ("Dict", format!(r#""subspaces": {{{}}}"#, list(&mut parts.iter().map(field))))
        }
    };
    format!(r#"{{"type": "{kind}", {fields}}}"#)
}

/// `values` as nested lists of this shape.
fn nest(values: &[f32], shape: &[usize]) -> String {
    match (shape, values) {
        ([], [f32::INFINITY]) => "Infinity".into(),
        ([], [f32::NEG_INFINITY]) => "-Infinity".into(),
        ([], [value]) => format!("{:?}", f64::from(*value)),
        ([_, inner @ ..], [_, ..]) => {
            let parts: Vec<_> =
                values.chunks(volume(inner)).map(|part| nest(part, inner)).collect();
            format!("[{}]", parts.join(", "))
        }
        _ => "[]".into(),
    }
}

//! A model with the names of its columns, as a JSON file.

use std::{collections::HashSet, path::Path};

use halflight_envs::{Error, Result, text};
use serde::{Deserialize, Serialize};

use super::{Emission, Family, Hmm, emission::by_column};
use crate::dense::{Matrix, check_length};

const FORMAT: &str = "halflight-hmm";
const VERSION: u64 = 1;

/// What one of a model's columns is called.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Column {
    /// Its name in a CSV file.
    pub name: String,
    /// The text of each symbol, if it is categorical.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub labels: Vec<String>,
}

/// A model that knows its columns, so that it can be applied to a CSV file.
#[derive(Clone, Debug, PartialEq)]
pub struct ModelFile {
    model: Hmm,
    columns: Vec<Column>,
}

/// What every version of the file starts with.
#[derive(Deserialize)]
#[serde(expecting = "a model file")]
struct Heading {
    format: Option<String>,
    version: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    format: String,
    version: u64,
    columns: Vec<Column>,
    start: Vec<f64>,
    transitions: Vec<Matrix>,
    emissions: Vec<Emission>,
}

impl Serialize for ModelFile {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Hmm { start, transitions, emissions } = self.model.clone();
        let (format, columns) = (FORMAT.into(), self.columns.clone());
        Contents { format, version: VERSION, columns, start, transitions, emissions }
            .serialize(serializer)
    }
}

impl ModelFile {
    /// Names the columns of `model`.
    pub fn new(model: Hmm, columns: Vec<Column>) -> Result<Self> {
        check_length(columns.len(), model.columns()).map_err(|error| error.at("columns"))?;
        for (index, (column, family)) in
            columns.iter().zip(by_column(&model.families())).enumerate()
        {
            let place = format!("columns[{index}]: labels");
            let symbols = if let Family::Categorical { symbols } = family { symbols } else { 0 };
            check_length(column.labels.len(), symbols).map_err(|error| error.at(&place))?;
            let mut seen = HashSet::new();
            if let Some(label) = column.labels.iter().find(|label| !seen.insert(*label)) {
                return Err(Error::input(format!("`{label}` occurs twice")).at(place));
            }
        }
        Ok(Self { model, columns })
    }

    /// The model.
    pub fn model(&self) -> &Hmm {
        &self.model
    }

    /// Its columns, in order.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Reads and validates a file.
    pub fn load(path: &Path) -> Result<Self> {
        Self::from_json(&text::read(path)?).map_err(|error| error.at(path.display()))
    }

    /// Validates the text of a file.
    pub fn from_json(json: &str) -> Result<Self> {
        let malformed = |cause| Error::input(format!("not a valid HMM file: {cause}"));
        let Heading { format, version } = serde_json::from_str(json).map_err(malformed)?;
        if format.as_deref() != Some(FORMAT) {
            return Err(Error::input(format!("not an HMM file: its `format` is not \"{FORMAT}\"")));
        }
        if let Some(other) = version.filter(|&version| version != VERSION) {
            let cause = format!("the file has version {other}, and this halflight reads {VERSION}");
            return Err(Error::input(cause));
        }
        let Contents { columns, start, transitions, emissions, .. } =
            serde_json::from_str(json).map_err(malformed)?;
        Self::new(Hmm::with_actions(start, transitions, emissions)?, columns)
    }

    /// The text of the file, which [`from_json`](Self::from_json) reads back exactly.
    pub fn to_json(&self) -> String {
        let pretty = serde_json::to_string_pretty(self).expect("all keys are strings");
        // Each list of numbers goes on one line, so that a matrix reads as one.
        let is_number = |line: &str| line.starts_with(|c: char| c.is_ascii_digit() || c == '-');
        let (mut json, mut in_row) = (String::new(), false);
        for line in pretty.lines() {
            let content = line.trim_start();
            match (in_row, is_number(content)) {
                (true, true) => json.extend([" ", content]),
                (true, false) | (false, true) => json.push_str(content),
                (false, false) => json.extend(["\n", line]),
            }
            in_row = is_number(content);
        }
        format!("{}\n", json.trim_start())
    }
}

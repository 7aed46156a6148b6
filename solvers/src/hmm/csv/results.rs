//! States, laws and samples as CSV.

use std::io;

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};

use super::Series;
use crate::{
    dense::argmax,
    hmm::{Hmm, Marginals, ModelFile, Path, Sequence},
    table::{Cell, TableWriter},
};

/// A way to estimate the hidden states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Decoder {
    /// The likeliest whole path.
    Viterbi,
    /// The law of each state given the whole sequence.
    Smooth,
    /// The law of each state given the rows up to it.
    Filter,
}

/// The estimated states of a [`Series`].
#[derive(Clone, Debug)]
pub struct Decoded<'a> {
    series: &'a Series,
    estimates: Vec<Estimate>,
    /// The number of probabilities in a row.
    laws: usize,
    /// The log-likelihood of the series.
    pub log_likelihood: f64,
}

#[derive(Clone, Debug)]
enum Estimate {
    Path(Path),
    Laws(Marginals),
}

pub(super) fn refuse_actions(model: &Hmm) -> Result<()> {
    if model.actions() == 1 {
        return Ok(());
    }
    Err(Error::input("this model is driven by actions, which a CSV series does not have"))
}

impl Series {
    /// Estimates the hidden states of every sequence.
    pub fn decode(&self, model: &Hmm, decoder: Decoder) -> Result<Decoded<'_>> {
        let (mut estimates, mut log_likelihood) = (Vec::new(), 0.0);
        for sequence in &self.sequences {
            log_likelihood += model.log_likelihood(sequence)?;
            estimates.push(match decoder {
                Decoder::Viterbi => Estimate::Path(model.viterbi(sequence)?),
                Decoder::Smooth => Estimate::Laws(model.smooth(sequence)?),
                Decoder::Filter => Estimate::Laws(model.filter(sequence)?),
            });
        }
        let laws = if decoder == Decoder::Viterbi { 0 } else { model.states() };
        Ok(Decoded { series: self, estimates, laws, log_likelihood })
    }
}

/// The estimate for one row of the input.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct DecodedRow<'a> {
    /// The row's line in its file.
    pub line: usize,
    /// The id of its sequence, if there is a column of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sequence: Option<&'a str>,
    /// Its place in that sequence, from 0.
    pub step: usize,
    /// The likeliest state.
    pub state: usize,
    /// The probability of each state; empty for Viterbi.
    #[serde(skip_serializing_if = "<[f64]>::is_empty")]
    pub probabilities: &'a [f64],
}

impl Decoded<'_> {
    /// An estimate for each row of the input, in the input's order.
    pub fn rows(&self) -> Vec<DecodedRow<'_>> {
        let (Series { sequences, ids, .. }, mut rows) = (self.series, Vec::new());
        for (index, sequence) in sequences.iter().enumerate() {
            rows.extend((0..sequence.steps()).map(|step| {
                let (state, probabilities) = match &self.estimates[index] {
                    Estimate::Path(path) => (path.states[step], &[][..]),
                    Estimate::Laws(laws) => (argmax(laws.at(step)), laws.at(step)),
                };
                let line = sequence.line(step).unwrap_or(0) as usize;
                let sequence = ids.as_ref().map(|(_, ids)| ids[index].as_str());
                DecodedRow { line, sequence, step, state, probabilities }
            }));
        }
        rows.sort_by_key(|row| row.line);
        rows
    }

    /// Writes the [`rows`](Self::rows): `line`, the sequence's id if there is one, `step`, `state`
    /// and, but for Viterbi, `p0`, `p1`, ...
    pub fn write(&self, out: impl io::Write) -> io::Result<()> {
        let mut names = vec!["line".to_owned()];
        names.extend(self.series.ids.iter().map(|(name, _)| name.clone()));
        names.extend(["step".into(), "state".into()]);
        names.extend((0..self.laws).map(|state| format!("p{state}")));
        let mut writer = TableWriter::new(out, &names)?;
        for row in self.rows() {
            let place = [Cell::Whole(row.line)].into_iter().chain(row.sequence.map(Cell::Text));
            let law = row.probabilities.iter().map(|&probability| Cell::Number(probability));
            writer.row(place.chain([row.step, row.state].map(Cell::Whole)).chain(law))?;
        }
        writer.finish()
    }
}

impl ModelFile {
    /// Writes what [`Hmm::sample`] drew from this model, under its columns' names and labels. The
    /// hidden `states`, if given, go in a last column.
    pub fn write_sample(
        &self,
        sample: &Sequence,
        states: Option<&[usize]>,
        out: impl io::Write,
    ) -> io::Result<()> {
        let names = self.columns().iter().map(|column| column.name.as_str());
        let names: Vec<&str> = names.chain(states.map(|_| "state")).collect();
        let mut writer = TableWriter::new(out, &names)?;
        for step in 0..sample.steps() {
            let cells = self.columns().iter().zip(sample.row(step)).map(|(column, &value)| {
                let label = column.labels.get(value as usize).filter(|_| !value.is_nan());
                label.map_or(Cell::Number(value), |label| Cell::Text(label))
            });
            let state = states.and_then(|states| states.get(step)).map(|&state| Cell::Whole(state));
            writer.row(cells.chain(state))?;
        }
        writer.finish()
    }
}

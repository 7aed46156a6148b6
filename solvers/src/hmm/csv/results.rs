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

impl Decoded<'_> {
    /// Writes a row for each row of the input, in the input's order: its `line`, its sequence's id
    /// if there is one, its `step`, the likeliest `state` and, but for Viterbi, `p0`, `p1`, ...
    pub fn write(&self, out: impl io::Write) -> io::Result<()> {
        let Series { sequences, ids, .. } = self.series;
        let mut names = vec!["line".to_owned()];
        names.extend(ids.iter().map(|(name, _)| name.clone()));
        names.extend(["step".into(), "state".into()]);
        names.extend((0..self.laws).map(|state| format!("p{state}")));
        let mut rows = Vec::new();
        for (index, sequence) in sequences.iter().enumerate() {
            rows.extend((0..sequence.steps()).map(|k| (sequence.line(k).unwrap_or(0), index, k)));
        }
        rows.sort();
        let mut writer = TableWriter::new(out, &names)?;
        for (line, index, step) in rows {
            let (state, law) = match &self.estimates[index] {
                Estimate::Path(path) => (path.states[step], &[][..]),
                Estimate::Laws(laws) => (argmax(laws.at(step)), laws.at(step)),
            };
            let id = ids.iter().map(|(_, ids)| Cell::Text(&ids[index]));
            let place = [Cell::Whole(line as usize)].into_iter().chain(id);
            let law = law.iter().map(|&probability| Cell::Number(probability));
            writer.row(place.chain([step, state].map(Cell::Whole)).chain(law))?;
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

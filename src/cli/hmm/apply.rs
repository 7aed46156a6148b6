//! `halflight hmm decode`, `filter` and `sample`.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use halflight_envs::{Error, Result, rng};
use halflight_solvers::hmm::{Decoder, ModelFile, Series};
use serde_json::{Value, json};

use super::input::Input;
use crate::cli::{
    ExitCode, count,
    output::{Output, OutputFile, columns, notices, print},
};

#[derive(clap::Args)]
pub(in crate::cli) struct Estimate {
    /// A model that `hmm fit --out` saved.
    model: PathBuf,
    #[command(flatten)]
    input: Input,
    /// Write the rows to this CSV file, not to standard output.
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Estimate {
    pub(super) fn run(self, decoder: Decoder, output: Output) -> Result<ExitCode> {
        let model = ModelFile::load(&self.model)?;
        let series = Series::for_model(&self.input.table()?, &model, &self.input.series(None))?;
        notices(&series.notes);
        let decoded = series.decode(model.model(), decoder)?;
        let steps: usize = series.sequences.iter().map(|sequence| sequence.steps()).sum();
        let summary = json!({
            "log_likelihood": decoded.log_likelihood,
            "steps": steps,
            "row_order": series.timeline,
            "notices": series.notes,
        });
        let rows =
            Rows { summary, csv: &|out| decoded.write(out), json: &|| json!(decoded.rows()) };
        rows.deliver(self.out.as_deref(), &[&self.model, &self.input.file], output)
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct Sample {
    /// A model that `hmm fit --out` saved.
    model: PathBuf,
    /// Rows to draw.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 100)]
    steps: u64,
    /// The seed of the draws.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 0)]
    seed: u64,
    /// Add the hidden state as a last column of the CSV.
    #[arg(long)]
    with_states: bool,
    /// Write the rows to this CSV file, not to standard output.
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Sample {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        let model = ModelFile::load(&self.model)?;
        if model.model().actions() > 1 {
            let cause = "this model is driven by actions, which a CSV series does not have";
            return Err(Error::input(cause).at(self.model.display()));
        }
        let rng = &mut rng::stream(self.seed, "hmm sample");
        let drawn = model.model().sample(self.steps as usize, rng);
        let (states, drawn) = drawn.map_err(|error| error.at("`--steps`"))?;
        let row = |(step, state)| json!({ "state": state, "values": drawn.row(step) });
        let rows = Rows {
            summary: json!({ "steps": self.steps, "columns": model.columns() }),
            csv: &|out| model.write_sample(&drawn, self.with_states.then_some(&states), out),
            json: &|| states.iter().enumerate().map(row).collect(),
        };
        rows.deliver(self.out.as_deref(), &[&self.model], output)
    }
}

/// A result with a row for each step, in both its forms.
struct Rows<'a> {
    summary: Value,
    csv: &'a dyn Fn(&mut dyn Write) -> io::Result<()>,
    json: &'a dyn Fn() -> Value,
}

impl Rows<'_> {
    /// The rows go to the file `out`, else into the JSON, else to standard output as CSV.
    fn deliver(mut self, out: Option<&Path>, inputs: &[&Path], output: Output) -> Result<ExitCode> {
        let Some(path) = out else {
            if !output.json {
                return print(self.csv);
            }
            self.summary["rows"] = (self.json)();
            return output.result(&self.summary, "");
        };
        OutputFile::new(path, inputs)?.write(self.csv)?;
        self.summary["file"] = path.display().to_string().into();
        let steps = ("rows", self.summary["steps"].to_string());
        let fit = self.summary["log_likelihood"].as_f64();
        let fit = fit.map(|value| ("log-likelihood", format!("{value:.3}")));
        let lines = [("file", path.display().to_string()), steps].into_iter().chain(fit);
        output.result(&self.summary, columns(lines))
    }
}

//! `halflight hmm fit`.

use std::{ops::RangeInclusive, path::PathBuf};

use halflight_envs::Result;
use halflight_solvers::{
    hmm::{EmissionKind, Fit, FitConfig, ModelFile, Series, Timeline, select_order},
    on_threads,
};
use serde::Serialize;

use super::input::{Input, named};
use crate::{
    agent::within,
    cli::{
        ExitCode, cores, count,
        output::{Output, OutputFile, columns, notices},
    },
};

const EMISSIONS: &[(&str, EmissionKind)] = &[
    ("gaussian", EmissionKind::Gaussian),
    ("diagonal", EmissionKind::Diagonal),
    ("categorical", EmissionKind::Categorical),
    ("poisson", EmissionKind::Poisson),
];

#[derive(clap::Args)]
pub(in crate::cli) struct FitCommand {
    /// The number of hidden states, or a range such as 1..5 to choose from by BIC.
    #[arg(long, value_name = "N|A..B", value_parser = orders)]
    states: RangeInclusive<usize>,
    /// The law of the columns [default: gaussian for numbers, categorical for text].
    #[arg(long, value_parser = named(EMISSIONS))]
    emission: Option<EmissionKind>,
    #[command(flatten)]
    input: Input,
    /// Starts to try.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = FitConfig::default().restarts as u64)]
    restarts: u64,
    /// The most EM passes of one start.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = FitConfig::default().iterations as u64)]
    iterations: u64,
    /// The least gain in log-likelihood a step that counts as progress.
    #[arg(long, value_name = "E", default_value_t = FitConfig::default().tolerance)]
    tolerance: f64,
    /// The least variance of a state, as a fraction of its column's.
    #[arg(long, value_name = "F", default_value_t = FitConfig::default().variance_floor)]
    variance_floor: f64,
    /// The seed of the starts.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 0)]
    seed: u64,
    /// Threads for the starts; the result does not depend on it [default: the cores].
    #[arg(long, value_name = "N", value_parser = count)]
    threads: Option<u64>,
    /// Save the model as JSON.
    #[arg(long, value_name = "MODEL")]
    out: Option<PathBuf>,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    best: &'a Fit,
    sequences: usize,
    columns: Vec<&'a str>,
    row_order: &'a Timeline,
    orders: &'a [Fit],
    model: &'a ModelFile,
    notices: Vec<String>,
}

impl FitCommand {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        let threads = self.threads.unwrap_or(cores() as u64);
        self.threads.map_or(Ok(()), |threads| within("threads", threads, 1..=256))?;
        let mut config = FitConfig::default();
        (config.restarts, config.iterations) = (self.restarts as usize, self.iterations as usize);
        (config.tolerance, config.variance_floor) = (self.tolerance, self.variance_floor);
        config.seed = self.seed;
        config.validate()?;
        let out = self.out.as_ref().map(|out| OutputFile::new(out, &[&self.input.file]));
        let out = out.transpose()?;
        let series = Series::new(&self.input.table()?, &self.input.series(self.emission))?;
        notices(&series.notes);
        let selection = on_threads(threads as usize, || {
            select_order(&series.sequences, &series.families, self.states.clone(), &config)
        })?;
        let (best, doubts) = (selection.best(), self.doubts(selection.best()));
        notices(&doubts);
        let model = ModelFile::new(best.model.clone(), series.columns)?;
        out.map_or(Ok(()), |out| out.write(|out| out.write_all(model.to_json().as_bytes())))?;
        let report = Report {
            best,
            sequences: series.sequences.len(),
            columns: model.columns().iter().map(|column| column.name.as_str()).collect(),
            row_order: &series.timeline,
            orders: &selection.fits,
            model: &model,
            notices: [series.notes, doubts].concat(),
        };
        output.result(&report, report.text())
    }

    fn doubts(&self, best: &Fit) -> Vec<String> {
        let (least, most) = self.states.clone().into_inner();
        let doubts = [
            (
                best.at_variance_floor,
                "a variance is at its floor, so the likelihood depends on `--variance-floor`: a \
                 state sits on one repeated value, or columns are collinear; try fewer states or \
                 another `--emission`",
            ),
            (!best.converged, "EM had not converged; raise `--iterations`"),
            (least < most && best.states == most, "BIC chose the most states on offer; try more"),
        ];
        doubts.into_iter().filter(|doubt| doubt.0).map(|doubt| doubt.1.into()).collect()
    }
}

impl Report<'_> {
    fn text(&self) -> String {
        let best = self.best;
        let passes =
            format!("{}, {:.2} ms each", best.iterations, 1e3 * best.seconds_per_iteration);
        let names: Vec<_> =
            self.columns.iter().map(|name| name.escape_debug().to_string()).collect();
        let mut parts = vec![columns([
            ("states", best.states.to_string()),
            ("columns", names.join(", ")),
            ("rows", self.row_order.to_string()),
            ("steps", best.steps.to_string()),
            ("sequences", self.sequences.to_string()),
            ("log-likelihood", format!("{:.3}", best.log_likelihood)),
            ("BIC", format!("{:.3}", best.bic)),
            ("EM passes", passes),
        ])];
        if self.orders.len() > 1 {
            let row = |fit: &Fit| {
                let scores =
                    format!("BIC {:.3}, log-likelihood {:.3}", fit.bic, fit.log_likelihood);
                (format!("order {}", fit.states), scores)
            };
            parts.push(columns(self.orders.iter().map(row)));
        }
        parts.push(self.model.to_string());
        parts.join("\n\n")
    }
}

/// Reads `3`, `1..5` or `1-5`. A range includes both ends.
fn orders(text: &str) -> Result<RangeInclusive<usize>, &'static str> {
    let ends = ["..=", "..", "-"].into_iter().find_map(|mark| text.split_once(mark));
    let (least, most) = ends.unwrap_or((text, text));
    match (least.trim().parse(), most.trim().parse()) {
        (Ok(least @ 1..), Ok(most)) if least <= most => Ok(least..=most),
        _ => Err("expected a number from 1 up, or a rising range such as 1..5"),
    }
}

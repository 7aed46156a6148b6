//! `halflight assay`.

mod input;
mod text;

use std::{fs, path::PathBuf};

use halflight_envs::{Error, Result};
use halflight_solvers::{
    assay::{Backtest, example},
    on_threads,
    table::{Cell, TableWriter},
};
use serde_json::json;

use self::input::{Known, Planning};
use super::{
    ExitCode, count_in,
    output::{Output, OutputFile, notices},
    progress::Progress,
};
use crate::report::front_page;

/// Fewer similar cases than this are worth a warning.
const FEW_CASES: f64 = 5.0;

/// Plan which tests to run on a candidate, from a table of past cases.
#[derive(clap::Subcommand)]
pub(super) enum Assay {
    /// Say which tests to run next, or to stop. Repeat it with each new result.
    Next {
        #[command(flatten)]
        planning: Planning,
        #[command(flatten)]
        known: Known,
    },
    /// Give the expected cost for each level of uncertainty from 0 to 1.
    Front {
        #[command(flatten)]
        planning: Planning,
        #[command(flatten)]
        known: Known,
        /// Draw it in an HTML page.
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Plan for each past case from the others, and answer with its real results.
    Backtest {
        #[command(flatten)]
        planning: Planning,
        /// Leave out only the first so many.
        #[arg(long, value_name = "N", value_parser = count_in(1..=usize::MAX >> 1))]
        cases: Option<usize>,
        /// Write a CSV file with a row for each case.
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Write a study of 220 generated compounds, to try or to copy.
    Example {
        /// The folder for study.toml and cases.csv.
        folder: PathBuf,
    },
}

impl Assay {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        match self {
            Self::Next { planning, known } => {
                let study = planning.open()?;
                let candidate = known.candidate(&study.book)?;
                let found =
                    on_threads(planning.threads(), || Ok(study.book.recommend(&candidate)))?;
                if found.decision == "certain"
                    && (f64::MIN_POSITIVE..).contains(&found.outlook.uncertainty)
                    && found.outlook.similar_cases < FEW_CASES
                {
                    let cases = found.outlook.similar_cases;
                    notices(&[format!(
                        "this certainty rests on {cases:.1} similar cases; a lower `sharpness` draws on more"
                    )]);
                }
                output.result(&found, text::recommendation(&found, study.book.study()))
            }
            Self::Front { planning, known, out } => {
                let study = planning.open()?;
                let (candidate, file) =
                    (known.candidate(&study.book)?, study.output(out.as_deref())?);
                let front = on_threads(planning.threads(), || Ok(study.book.front(&candidate)))?;
                file.map_or(Ok(()), |file| {
                    file.write(|to| {
                        to.write_all(front_page(&front, text::front(&front)).as_bytes())
                    })
                })?;
                output.result(&json!({ "front": front }), text::aligned(&text::front(&front)))
            }
            Self::Backtest { planning, cases, out } => {
                let study = planning.open()?;
                let file = study.output(out.as_deref())?;
                let found = on_threads(planning.threads(), || {
                    let mut progress = Progress::new();
                    study.book.backtest(cases.unwrap_or(usize::MAX), |done, total| {
                        progress.count("case", done as u64, total as u64, "")
                    })
                })?;
                file.map_or(Ok(()), |file| write_replays(file, &found, &study.lines))?;
                output.result(&found, text::backtest(&found))
            }
            Self::Example { folder } => {
                let files =
                    [("study.toml", example::STUDY.into()), ("cases.csv", example::cases(220, 0))];
                let files = files.map(|(name, text): (_, String)| (folder.join(name), text));
                if let Some((path, _)) = files.iter().find(|(path, _)| path.exists()) {
                    return Err(Error::input(format!(
                        "{} exists already; name another folder",
                        path.display()
                    )));
                }
                fs::create_dir_all(&folder).map_err(|cause| {
                    Error::input(format!("cannot make {}: {cause}", folder.display()))
                })?;
                for (path, text) in &files {
                    OutputFile::new(path, &[])?.write(|to| to.write_all(text.as_bytes()))?;
                }
                let [study, cases] = files.map(|(path, _)| path.display().to_string());
                output.result(
                    &json!({ "study": study, "cases": cases }),
                    format_args!("wrote {study} and {cases}"),
                )
            }
        }
    }
}

/// `lines` has the line of each case in its file.
fn write_replays(file: OutputFile, found: &Backtest, lines: &[u32]) -> Result<()> {
    file.write(|to| {
        let mut table = TableWriter::new(
            to,
            &["line", "tests", "cost", "goal_chance", "similar_cases", "go", "good"],
        )?;
        for replay in &found.replays {
            let tests = replay
                .batches
                .iter()
                .map(|batch| batch.join(" + "))
                .collect::<Vec<_>>()
                .join(", then ");
            let numbers = [replay.cost, replay.outlook.goal_chance, replay.outlook.similar_cases]
                .map(Cell::Number);
            let verdicts = [replay.go, replay.good].map(|is| Cell::Whole(is.into()));
            table.row(
                [Cell::Whole(lines[replay.case] as usize), Cell::Text(&tests)]
                    .into_iter()
                    .chain(numbers)
                    .chain(verdicts),
            )?;
        }
        table.finish()
    })
}

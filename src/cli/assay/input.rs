//! The flags that name a study and a candidate.

use std::path::{Path, PathBuf};

use halflight_envs::{Error, Result, text};
use halflight_solvers::{
    assay::{Candidate, Casebook, Study},
    table::Table,
};

use crate::{
    cli::{
        cores, count_in,
        output::{OutputFile, notices},
    },
    config::Config,
};

#[derive(clap::Args)]
pub(crate) struct Planning {
    /// A TOML file that names the cases, their columns and the costs.
    study: PathBuf,
    /// Change one of its keys, as in `uncertainty=0.2` or `trees=10`.
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Threads for the trees [default: all cores]. The result does not depend on it.
    #[arg(long, value_name = "N", value_parser = count_in(1..=1024usize))]
    threads: Option<usize>,
}

pub(super) struct Opened {
    pub(super) book: Casebook,
    /// The line of each case in its file.
    pub(super) lines: Vec<u32>,
    files: [PathBuf; 2],
}

impl Planning {
    pub(super) fn threads(&self) -> usize {
        self.threads.unwrap_or_else(cores)
    }

    pub(super) fn open(&self) -> Result<Opened> {
        let mut config =
            Config::parse(&self.study.display().to_string(), &text::read(&self.study)?)?;
        self.set.iter().try_for_each(|assignment| config.set(assignment))?;
        let mut study: Study = config.read_as()?;
        study.table.prefix = "table.";
        if study.cases.is_empty() {
            return Err(config.locate(Error::input("cases: this key is required"), "cases"));
        }
        let cases = self.study.with_file_name(&study.cases);
        let table = Table::read(&cases, &study.table)?;
        notices(table.notes());
        let in_study = |error: Error| {
            if error.to_string().starts_with('`') { error.at(self.study.display()) } else { error }
        };
        let lines = (0..table.rows()).map(|row| table.line(row)).collect();
        let book = Casebook::read(study, &table).map_err(in_study)?;
        notices(book.notes());
        Ok(Opened { book, lines, files: [self.study.clone(), cases] })
    }
}

impl Opened {
    pub(super) fn output<'a>(&self, path: Option<&'a Path>) -> Result<Option<OutputFile<'a>>> {
        path.map(|path| OutputFile::new(path, &[&self.files[0], &self.files[1]])).transpose()
    }
}

#[derive(clap::Args)]
pub(crate) struct Known {
    /// What is known of the candidate: a predictor, or the result of a test.
    #[arg(long, value_name = "COLUMN=VALUE", num_args = 1..)]
    known: Vec<String>,
    /// Plan even for a candidate that is unlike every case.
    #[arg(long)]
    extrapolate: bool,
}

impl Known {
    pub(super) fn candidate(&self, book: &Casebook) -> Result<Candidate> {
        let values = self.known.iter().map(|pair| {
            let (name, value) = pair.rsplit_once('=').unwrap_or((pair, ""));
            let cause = match value.trim_start().starts_with(['<', '>', '≤', '≥'])
                || name.ends_with(['<', '>'])
            {
                true => "has a censored value; give a number in its place, or leave it out",
                false => match text::number(value.trim()) {
                    Some(number) => return Ok((name.trim(), number)),
                    None => "is not COLUMN=NUMBER, with a decimal point",
                },
            };
            Err(Error::input(format!("--known `{pair}` {cause}")))
        });
        let candidate = book
            .candidate(&values.collect::<Result<Vec<_>>>()?)
            .map_err(|error| error.at("--known"))?;
        match book.require_resemblance(&candidate) {
            Err(error) if self.extrapolate => notices(&[error.to_string()]),
            Err(error) => {
                return Err(Error::input(format!(
                    "{error}; check its units, or pass `--extrapolate`"
                )));
            }
            Ok(()) => {}
        }
        Ok(candidate)
    }
}

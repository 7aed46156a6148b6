//! `halflight report`.

use std::path::{Path, PathBuf};

use halflight_envs::{Error, Result};

use super::{
    ExitCode,
    output::{Output, OutputFile, notices},
};
use crate::report::{Label, Study, StudyOptions, csv, markdown, page};

/// Compare runs: curves, interquartile means with intervals, and probabilities of improvement.
#[derive(clap::Args)]
pub(super) struct Report {
    /// Runs, or folders to search for them.
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    /// A .html page, .md tables, or a .csv with a row for each run; may be repeated [default: print
    /// the tables].
    #[arg(long, value_name = "FILE")]
    out: Vec<PathBuf>,
    /// The logged scalar to compare by, such as eval/info/success [default: the evaluation return].
    #[arg(long, value_name = "NAME")]
    metric: Option<String>,
    /// Rank lower values of that scalar first.
    #[arg(long, requires = "metric")]
    minimize: bool,
    /// Compare all runs, or those under DIR, as one task of this name; may be repeated.
    #[arg(long, value_name = "NAME[=DIR]", value_parser = Label::parse)]
    label: Vec<Label>,
    /// Also count runs that were stopped or are still going, by their last evaluation.
    #[arg(long)]
    unfinished: bool,
}

enum Format {
    Page,
    Markdown,
    Csv,
}

fn format_of(path: &Path) -> Result<Format> {
    match &path.extension().unwrap_or_default().to_string_lossy().to_lowercase()[..] {
        "html" | "htm" => Ok(Format::Page),
        "md" => Ok(Format::Markdown),
        "csv" => Ok(Format::Csv),
        _ => Err(Error::input(format!("--out: {} must end in .html, .md or .csv", path.display()))),
    }
}

impl Report {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        let files = self.out.iter().map(|path| Ok((format_of(path)?, OutputFile::new(path, &[])?)));
        let files = files.collect::<Result<Vec<_>>>()?;
        let Self { metric, minimize, label: labels, unfinished, .. } = self;
        let study =
            Study::read(&self.folders, &StudyOptions { metric, minimize, labels, unfinished })?;
        notices(&study.notices);
        for (format, file) in files {
            file.write(|out| match format {
                Format::Page => out.write_all(page(&study).as_bytes()),
                Format::Markdown => writeln!(out, "{}", markdown(&study)),
                Format::Csv => csv(&study, out),
            })?;
        }
        let written: String =
            self.out.iter().map(|of| format!("\nwrote {}", of.display())).collect();
        let text = if self.out.is_empty() { markdown(&study) } else { study.summary() + &written };
        output.result(&study, text)
    }
}

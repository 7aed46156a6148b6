//! What commands print: results on standard output, everything else on standard error.

use std::{
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};

use halflight::{Error, Result};
use serde::Serialize;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

impl Output {
    /// Prints a command's `result` as JSON, or else `text` for people.
    pub(super) fn result(self, result: &impl Serialize, text: impl Display) -> Result<ExitCode> {
        let failed = |cause: &dyn Display| Error::run(format!("cannot print the result: {cause}"));
        let line = match self.json {
            true => serde_json::to_string(result).map_err(|cause| failed(&cause))?,
            false => text.to_string(),
        };
        match writeln!(io::stdout(), "{line}") {
            // A reader such as `head` may leave early.
            Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(failed(&cause)),
            _ => Ok(ExitCode::SUCCESS),
        }
    }
}

/// A line on standard error. If that is closed there is nobody to tell.
pub(super) fn say(line: impl Display) {
    _ = writeln!(io::stderr(), "{line}");
}

pub(super) fn notices(notices: &[String]) {
    notices.iter().for_each(|notice| say(format_args!("note: {notice}")));
}

/// Two aligned columns.
pub(super) fn columns<A: Display, B: Display>(rows: impl IntoIterator<Item = (A, B)>) -> String {
    let rows: Vec<_> = rows.into_iter().map(|(name, value)| (name.to_string(), value)).collect();
    let width = rows.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    let lines: Vec<_> =
        rows.iter().map(|(name, value)| format!("{name:width$}  {value}")).collect();
    lines.join("\n")
}

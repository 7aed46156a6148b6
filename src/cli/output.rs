//! What commands print: results on standard output, everything else on standard error.

use std::{
    fmt::Display,
    io::{self, BufWriter, Write},
    path::Path,
};

use halflight_envs::{Error, Result, files};
use serde::Serialize;

use super::ExitCode;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

impl Output {
    /// Prints a command's `result` as JSON, or else `text` for people.
    pub(super) fn result(self, result: &impl Serialize, text: impl Display) -> Result<ExitCode> {
        print(|out| {
            match self.json {
                true => serde_json::to_writer(&mut *out, result)?,
                false => write!(out, "{text}")?,
            }
            writeln!(out)
        })
    }
}

/// Lets `write` print a command's result.
pub(super) fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<ExitCode> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        // A reader such as `head` may leave early.
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::run(format!("cannot print the result: {cause}")))
        }
        _ => Ok(0),
    }
}

/// A file that the user named for a result.
pub(super) struct OutputFile<'a>(&'a Path);

impl<'a> OutputFile<'a> {
    /// Refuses a place that cannot hold a file, or that is one of the command's `inputs`.
    pub(super) fn new(path: &'a Path, inputs: &[&Path]) -> Result<Self> {
        let real = path.canonicalize().ok();
        let cause =
            if real.is_some() && inputs.iter().any(|input| input.canonicalize().ok() == real) {
                "this command reads it"
            } else if path.is_dir() {
                "it is a folder"
            } else if !Path::new(".").join(path).parent().is_some_and(Path::is_dir) {
                "its folder does not exist"
            } else {
                return Ok(Self(path));
            };
        Err(Error::input(format!("cannot write {}: {cause}", path.display())))
    }

    pub(super) fn write(self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        files::replace(self.0, write)
    }
}

/// A line on standard error. If that is closed there is nobody to tell.
pub(super) fn say(line: impl Display) {
    // A message may quote a file, whose control codes a terminal would obey.
    let shown = |letter: char| match letter.is_control() && !matches!(letter, '\n' | '\t') {
        true => letter.escape_debug().to_string(),
        false => letter.to_string(),
    };
    _ = writeln!(io::stderr(), "{}", line.to_string().chars().map(shown).collect::<String>());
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

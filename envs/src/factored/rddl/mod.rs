//! The Boolean subset of RDDL that the POMDP tracks of the 2011 and 2014 International Planning
//! Competitions use.

mod expression;
mod ground;
mod instance;
mod operators;
mod sections;
mod tokens;

use std::path::{Path, PathBuf};

use super::Factored;
use crate::{Error, Result, text};
use sections::{BLOCKS, Document};
use tokens::Tokens;

/// Reads a domain, its non-fluents and one instance from `text`.
pub fn parse_rddl(text: &str) -> Result<Factored> {
    let mut document = Document::default();
    document.read(text, "")?;
    ground::model(document)
}

/// Whether the first word of `text` opens a block of RDDL.
pub(crate) fn opens_as_rddl(text: &str) -> bool {
    BLOCKS.contains(&Tokens::new(text, "").peek())
}

/// The file that holds the domain of the instance in `path`, unless `document` has it already.
fn domain_file(path: &Path, document: &Document) -> Result<Option<PathBuf>> {
    let Some(name) = document.missing_domain() else { return Ok(None) };
    let names = ["rddl", "rddl.gz"].map(|end| [format!("{name}.{end}"), format!("domain.{end}")]);
    let mut candidates = names.as_flattened().iter().map(|file| path.with_file_name(file));
    candidates.find(|file| file.is_file() && file != path).map(Some).ok_or_else(|| {
        Error::reading(
            path,
            format_args!(
                "its domain is neither in it, nor beside it in {name}.rddl or domain.rddl"
            ),
        )
    })
}

/// The instance in `path`, whose text is `whole`, and its domain. Returns the text of both too, and
/// the domain's file.
fn read(path: &Path, mut whole: String) -> Result<(Document, String, Option<PathBuf>)> {
    let mut document = Document::default();
    document.read(&whole, &format!("{}: ", path.display()))?;
    let other = domain_file(path, &document)?;
    if let Some(file) = &other {
        let domain = text::read(file)?;
        document.read(&domain, &format!("{}: ", file.display()))?;
        whole = format!("{whole}\n{domain}");
    }
    Ok((document, whole, other))
}

/// The model of the instance in `path`, whose `text` has been read.
pub(crate) fn load(path: &Path, text: String) -> Result<Factored> {
    let (document, _, other) = read(path, text)?;
    ground::model(document).map_err(|error| {
        let (message, mut files) = (error.to_string(), other.as_deref().into_iter().chain([path]));
        match files.any(|file| message.starts_with(&format!("{}: ", file.display()))) {
            true => error,
            false => error.at(path.display()),
        }
    })
}

/// The text of one file that reads as the instance in `path` does.
pub(crate) fn whole_text(path: &Path, text: String) -> Result<String> {
    Ok(read(path, text)?.1)
}

//! The Boolean subset of RDDL that the POMDP track of the 2011 International Planning Competition uses.

mod expression;
mod ground;
mod sections;
mod tokens;

use std::path::{Path, PathBuf};

use super::Factored;
use crate::{Error, Result, text};
use sections::Document;

/// Reads a domain, its non-fluents and one instance from `text`.
pub fn parse_rddl(text: &str) -> Result<Factored> {
    let mut document = Document::default();
    document.read(text, "")?;
    ground::model(&document)
}

/// The file that holds the domain of the instance in `path`, unless `document` has it already.
fn domain_file(path: &Path, document: &Document) -> Result<Option<PathBuf>> {
    let Some(name) = document.missing_domain() else { return Ok(None) };
    let candidates =
        [format!("{name}.rddl"), "domain.rddl".into()].map(|file| path.with_file_name(file));
    candidates.into_iter().find(|file| file.is_file() && file != path).map(Some).ok_or_else(|| {
        Error::reading(
            path,
            format_args!(
                "its domain is neither in it, nor beside it in {name}.rddl or domain.rddl"
            ),
        )
    })
}

/// The instance in `path` and its domain, with the text of both.
fn read(path: &Path) -> Result<(Document, String)> {
    let (mut document, mut whole) = (Document::default(), text::read(path)?);
    document.read(&whole, &format!("{}: ", path.display()))?;
    if let Some(file) = domain_file(path, &document)? {
        let domain = text::read(&file)?;
        document.read(&domain, &format!("{}: ", file.display()))?;
        whole = format!("{whole}\n{domain}");
    }
    Ok((document, whole))
}

pub(crate) fn load(path: &Path) -> Result<Factored> {
    ground::model(&read(path)?.0).map_err(|error| match error.to_string().contains(".rddl: ") {
        true => error,
        false => error.at(path.display()),
    })
}

/// The text of one file that reads as the instance in `path` does.
pub(crate) fn whole_text(path: &Path) -> Result<String> {
    Ok(read(path)?.1)
}

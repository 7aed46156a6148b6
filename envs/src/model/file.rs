//! Model files, by extension.

use std::path::Path;

use super::{Pomdp, parse_pomdp, parse_pomdpx, simulator::task};
use crate::{
    Error, Result,
    factored::{self, FactoredEnv},
    tasks::Task,
    team, text,
};

fn parser(path: &Path) -> Option<fn(&str) -> Result<Pomdp>> {
    match path.extension()?.to_str()?.to_lowercase().as_str() {
        "pomdp" => Some(parse_pomdp),
        "pomdpx" => Some(parse_pomdpx),
        _ => None,
    }
}

/// Whether a task id names a model file, which its extension decides.
pub fn is_model_path(id: &str) -> bool {
    parser(Path::new(id)).is_some()
        || ["dpomdp", "rddl"].iter().any(|of| has_extension(Path::new(id), of))
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

/// The bytes of one file that is the same task as the model file `path`. An RDDL instance gains its domain.
pub fn self_contained(path: &Path) -> Result<Vec<u8>> {
    match has_extension(path, "rddl") {
        true => factored::whole_text(path).map(String::into_bytes),
        false => std::fs::read(path).map_err(|cause| Error::reading(path, cause)),
    }
}

/// Reads a `.pomdp` or `.pomdpx` file. The extension may be in any case.
pub fn load(path: &Path) -> Result<Pomdp> {
    let unknown = || Error::reading(path, "a model file's name ends in .pomdp or .pomdpx");
    let parse = parser(path).ok_or_else(unknown)?;
    parse(&text::read(path)?).map_err(|error| error.at(path.display()))
}

/// The task that `id` names, if it is a path and not the id of a built-in task.
pub(crate) fn file_task(id: &str) -> Option<Task> {
    let path = Path::new(id).to_owned();
    if has_extension(&path, "rddl") {
        return Some(Task::new(id, "An RDDL file", move |_| {
            factored::load(&path).map(FactoredEnv::new)
        }));
    }
    if has_extension(&path, "dpomdp") {
        let read = move || {
            team::parse_dpomdp(&text::read(&path)?).map_err(|error| error.at(path.display()))
        };
        return Some(team::task(id, "A .dpomdp file", read));
    }
    (is_model_path(id) || path.is_file()).then(|| task(id, "A model file", move |_| load(&path)))
}

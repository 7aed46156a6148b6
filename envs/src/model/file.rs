//! Model files as tasks.

use std::{path::Path, sync::Arc};

use super::{
    ModelEnv, Notices, Pomdp,
    format::{Format, has_extension},
    parse_pomdp, parse_pomdpx,
};
use crate::{
    Env, Error, Result,
    factored::{self, FactoredEnv},
    tasks::{Args, Task},
    team::{self, TeamEnv},
    text,
};

/// Extensions that a model file may have, and that do not tell its format.
const NEUTRAL: [&str; 3] = ["gz", "xml", "txt"];

/// Whether a task id names a model file, which its extension decides.
pub fn is_model_path(id: &str) -> bool {
    let mut extensions = Format::ALL.map(Format::extension).into_iter().chain(NEUTRAL);
    extensions.any(|extension| has_extension(Path::new(id), extension))
}

/// A file that has been read, and not yet parsed.
struct Source<'a> {
    path: &'a Path,
    text: String,
    format: Format,
    notices: Notices,
}

impl<'a> Source<'a> {
    fn read(path: &'a Path) -> Result<Self> {
        let (text, named) = (text::read(path)?, Format::of_name(path));
        let unknown = "it does not start as a .pomdp, .pomdpx, .dpomdp or .rddl file does";
        let format = Format::of_text(&text, named).ok_or_else(|| Error::reading(path, unknown))?;
        let (mut notices, extension) = (Notices::default(), format.extension());
        if named.is_some_and(|named| named != format) {
            notices
                .add(format_args!("despite its name it is a .{extension} file, and read as one"));
        }
        Ok(Self { path, text, format, notices })
    }

    /// Adds this file's notices to the `parsed` ones, and its name to all.
    fn sign(mut self, parsed: &mut Notices) {
        self.notices.extend(std::mem::take(parsed));
        self.notices.at(self.path.display());
        *parsed = self.notices;
    }

    fn tables(self) -> Result<Pomdp> {
        let parsed = match self.format {
            Format::Pomdp => parse_pomdp(&self.text),
            Format::Pomdpx => parse_pomdpx(&self.text),
            other => Err(Error::input(format!(
                "it is a .{} file, where a .pomdp or .pomdpx file is needed",
                other.extension()
            ))),
        };
        let mut model = parsed.map_err(|error| error.at(self.path.display()))?;
        self.sign(&mut model.notices);
        Ok(model)
    }

    fn copies(mut self, args: &mut Args, count: usize) -> Result<Vec<Box<dyn Env>>> {
        fn repeat(env: impl Env + Clone + 'static, count: usize) -> Vec<Box<dyn Env>> {
            (0..count).map(|_| Box::new(env.clone()) as _).collect()
        }
        Ok(match self.format {
            Format::Pomdp | Format::Pomdpx => {
                repeat(ModelEnv::with_args(self.tables()?, args)?, count)
            }
            Format::Dpomdp => {
                let parsed = team::parse_dpomdp(&self.text);
                let mut team = parsed.map_err(|error| error.at(self.path.display()))?;
                if let Some(joint) = Arc::get_mut(&mut team.joint) {
                    self.sign(&mut joint.notices);
                }
                repeat(TeamEnv::with_args(team, args)?, count)
            }
            Format::Rddl => {
                // Its own notices name their file, which may be the domain's.
                let mut model = factored::load(self.path, self.text)?;
                self.notices.at(self.path.display());
                model.notices.extend(self.notices);
                repeat(FactoredEnv::new(model), count)
            }
        })
    }
}

/// The bytes of one file that is the same task as the model file `path`. An RDDL instance gains its domain.
pub fn self_contained(path: &Path) -> Result<Vec<u8>> {
    let Source { format: Format::Rddl, text, .. } = Source::read(path)? else {
        return std::fs::read(path).map_err(|cause| Error::reading(path, cause));
    };
    factored::whole_text(path, text).map(String::into_bytes)
}

/// Reads a `.pomdp` or `.pomdpx` file, which may be gzipped. Its content tells the format.
pub fn load(path: &Path) -> Result<Pomdp> {
    Source::read(path)?.tables()
}

/// The task that `id` names, if it is a path and not the id of a built-in task.
pub(crate) fn file_task(id: &str) -> Option<Task> {
    let (path, is_named) = (Path::new(id).to_owned(), is_model_path(id));
    (is_named || path.is_file()).then(|| {
        Task::of_copies(id, "A model file", move |args, count| {
            let mut source = Source::read(&path)?;
            if !is_named {
                source.notices.add(format_args!(
                    "a run keeps no copy of this file unless its name ends in .{}",
                    source.format.extension()
                ));
            }
            source.copies(args, count)
        })
    })
}

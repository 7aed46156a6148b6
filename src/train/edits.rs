//! How a run's `config.toml` differs from the config of its checkpoint.
//!
//! The user may have edited it, or a resumed run may have been killed before its next checkpoint.

use std::path::{Path, PathBuf};

use halflight_envs::{Error, Result, files, model::is_model_path, text};
use toml::{Table, Value};

use super::resume::{is_free, is_same_model};
use crate::{
    checkpoint::{CONFIG, LATEST, PREVIOUS},
    config::{Config, RunPlan, whole_numbers},
};

struct Edit {
    key: String,
    old: Option<Value>,
    new: Option<Value>,
}

fn show(value: &Option<Value>) -> String {
    value.as_ref().map_or("unset".into(), Value::to_string)
}

#[derive(Default)]
pub(super) struct Edits {
    path: PathBuf,
    list: Vec<Edit>,
}

impl Edits {
    /// The edits in `run`, whose checkpoint has the `recorded` config.
    pub(super) fn read(run: &Path, recorded: &Config) -> Result<Self> {
        let (path, mut list) = (run.join(CONFIG), Vec::new());
        if path.exists() {
            files::inside(run, &path).map_err(|cause| Error::reading(&path, cause))?;
            let edited = Config::parse(&path.display().to_string(), &text::read(&path)?)?;
            differences("", &plain(recorded.table.clone()), &plain(edited.table), &mut list);
        }
        list.retain(|edit| edit.key != "env.id" || !edit.new.as_ref().is_some_and(is_own_copy));
        Ok(Self { path, list })
    }

    /// `stored` with the edits that are allowed, and a notice of them.
    pub(super) fn applied_to(&self, stored: &Config) -> Result<(Config, Option<String>)> {
        let (mut config, mut applied) = (stored.clone(), Vec::new());
        let is_moved_model = |edit: &Edit| {
            let paths = stored.text("env.id").zip(edit.new.as_ref().and_then(Value::as_str));
            edit.key == "env.id"
                && paths.is_some_and(|(copy, path)| {
                    [copy, path].into_iter().all(is_model_path)
                        && Path::new(path).is_file()
                        && is_same_model(copy, path)
                })
        };
        for edit in self.list.iter().filter(|edit| is_free(&edit.key) || is_moved_model(edit)) {
            match &edit.new {
                Some(value) => config.set_value(&edit.key, value.clone())?,
                None => config.unset(&edit.key),
            }
            applied.push(format!("{} = {}", edit.key, show(&edit.new)));
        }
        let is_edited = |key| self.list.iter().any(|edit| edit.key == key);
        if is_edited("checkpoint.every") && !is_edited("checkpoint.max_share") {
            config.set_value("checkpoint.max_share", 1.0)?;
        }
        let notice = (!applied.is_empty())
            .then(|| format!("{} has changed: {}", self.path.display(), applied.join(", ")));
        Ok((config, notice))
    }

    /// The edits that the resolved `plan` does not have.
    fn unmet(&self, plan: &RunPlan) -> Result<Vec<&Edit>> {
        let mut resolved = Config::parse("the resolved config", &plan.to_toml()?)?;
        resolved.table = plain(resolved.table);
        Ok(self.list.iter().filter(|edit| resolved.get(&edit.key) != edit.new.as_ref()).collect())
    }

    /// Refuses the edits that would make another experiment.
    pub(super) fn require_allowed(&self, plan: &RunPlan) -> Result<()> {
        let refused = self.unmet(plan)?.into_iter().filter(|edit| !is_free(&edit.key));
        let lines: String = refused
            .map(|Edit { key, old, new }| {
                format!("\n  {key} was {} and is now {}", show(old), show(new))
            })
            .collect();
        if lines.is_empty() {
            return Ok(());
        }
        Err(Error::input(format!(
            "cannot resume, because {} has changes that only a new run can take:{lines}",
            self.path.display()
        )))
    }

    /// A notice of the edits that a config which the user named overwrites.
    pub(super) fn overwritten(&self, plan: &RunPlan) -> Result<Option<String>> {
        let lost = self.unmet(plan)?.into_iter();
        let lost: Vec<_> = lost.map(|edit| format!("{} = {}", edit.key, show(&edit.new))).collect();
        Ok((!lost.is_empty()).then(|| {
            let (path, lost) = (self.path.display(), lost.join(", "));
            format!("the config that you named replaces {path}, which had {lost}")
        }))
    }
}

fn plain(mut table: Table) -> Table {
    whole_numbers(&mut table);
    table
}

/// The first release wrote the path of its checkpoint's copy of a model into a resumed run's config.
fn is_own_copy(id: &Value) -> bool {
    let path = Path::new(id.as_str().unwrap_or_default()).with_extension("");
    [LATEST, PREVIOUS].iter().any(|name| path.ends_with(Path::new(name).join("model")))
}

fn differences(prefix: &str, old: &Table, new: &Table, list: &mut Vec<Edit>) {
    for name in old.keys().chain(new.keys().filter(|name| !old.contains_key(*name))) {
        let key = format!("{prefix}{name}");
        match (old.get(name), new.get(name)) {
            (Some(Value::Table(old)), Some(Value::Table(new))) => {
                differences(&format!("{key}."), old, new, list);
            }
            // As text, so that NaN equals itself.
            (old, new) if old != new && old.map(Value::to_string) != new.map(Value::to_string) => {
                list.push(Edit { key, old: old.cloned(), new: new.cloned() });
            }
            _ => {}
        }
    }
}

//! Finding the checkpoint to continue from, and making sure that it belongs to this config.

use std::{fs, path::Path};

use halflight_envs::{
    Error, Result,
    model::{is_model_path, self_contained},
};
use toml::{Table, Value};

use crate::{
    agent::settings::to_table,
    checkpoint::{Checkpoint, LATEST, PREVIOUS},
    config::{Config, RunPlan},
};

/// Keys that may change between the parts of one run, because what has been learned stays valid.
const FREE_KEYS: [&str; 11] = [
    "steps",
    "until_return",
    "threads",
    "device",
    "precision",
    "eval",
    "checkpoint",
    "log",
    // The file may move. Its contents are checked.
    "data.path",
    "env.workers",
    "env.timeout",
];

/// The newest whole checkpoint of the run at `path`, and why it is not the latest, if it is not.
pub(super) fn newest_whole(path: &Path) -> Result<Option<(Checkpoint, Option<String>)>> {
    let whole = |name| {
        let open =
            || Checkpoint::of_run(path, name).and_then(|found| found.verify().map(|()| found));
        path.join(name).exists().then(open)
    };
    let fault = match whole(LATEST) {
        Some(Ok(latest)) => return Ok(Some((latest, None))),
        Some(Err(damage @ Error::Input(_))) => Some(damage),
        Some(Err(other)) => return Err(other),
        None => None,
    };
    match (whole(PREVIOUS), fault) {
        (Some(Ok(previous)), fault) => {
            let fault =
                fault.map_or("the latest checkpoint is missing".into(), |fault| fault.to_string());
            let notice =
                format!("{fault}; resuming from the one before, at step {}", previous.step());
            Ok(Some((previous, Some(notice))))
        }
        (_, Some(fault)) | (Some(Err(fault)), None) => Err(fault),
        (None, None) => Ok(None),
    }
}

/// The config to continue with: the stored one under the user's overrides if they named none, and
/// otherwise theirs. Results depend on the thread count, so it stays unless they set it.
pub(super) fn continued(given: &Config, stored: &Config) -> Result<Config> {
    if given.is_blank() {
        let mut config = stored.clone();
        if given.get("checkpoint.every").is_some() {
            config.set_value("checkpoint.max_share", 1.0)?;
        }
        return config.adopt_overrides(given).map(|()| config);
    }
    let mut config = given.clone();
    if let (None, Some(threads)) = (given.get("threads"), stored.get("threads")) {
        config.set_value("threads", threads.clone())?;
    }
    Ok(config)
}

/// Refuses a resolved `plan` of the config `given` that is another experiment than the `stored` one.
pub(super) fn require_same(plan: &RunPlan, given: &Config, stored: &Config) -> Result<()> {
    let mut differences = Vec::new();
    compare("", &stored.table, &to_table(plan)?, given, &mut differences);
    // A model file may move, but not change.
    if let Some(copy) =
        stored.text("env.id").filter(|id| is_model_path(id) && is_model_path(&plan.env.id))
    {
        differences.retain(|difference| !difference.starts_with("env.id "));
        if fs::read(copy).ok() != self_contained(plan.env.id.as_ref()).ok() {
            differences.push(format!("the contents of {} have changed", plan.env.id));
        }
    }
    if differences.is_empty() {
        return Ok(());
    }
    Err(Error::input(format!(
        "cannot resume, because the config differs from the run's:\n  {}",
        differences.join("\n  ")
    )))
}

fn compare(prefix: &str, old: &Table, new: &Table, given: &Config, differences: &mut Vec<String>) {
    for name in old.keys().chain(new.keys().filter(|name| !old.contains_key(*name))) {
        let key = format!("{prefix}{name}");
        let show = |value: Option<&Value>| value.map_or("unset".into(), Value::to_string);
        match (old.get(name), new.get(name)) {
            _ if FREE_KEYS.contains(&key.as_str()) => {}
            // The default of a key that is newer than the run.
            (None, Some(_)) if given.get(&key).is_none() => {}
            (Some(Value::Table(old)), Some(Value::Table(new))) => {
                compare(&format!("{key}."), old, new, given, differences)
            }
            (old, new) if show(old) != show(new) => {
                differences.push(format!("{key} was {} and is now {}", show(old), show(new)))
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_is_newer_than_the_run_differs_only_if_it_is_set() {
        let (old, new) =
            (toml::toml! { agent = { a = 1 } }, toml::toml! { agent = { a = 1, b = 2 } });
        for (given, expected) in
            [("", &[][..]), ("agent.b = 2", &["agent.b was unset and is now 2"])]
        {
            let mut differences = Vec::new();
            compare("", &old, &new, &Config::parse("", given).unwrap(), &mut differences);
            assert_eq!(differences, expected);
        }
    }
}

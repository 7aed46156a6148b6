//! Finding the checkpoint to continue from, and making sure that it belongs to this config.

use std::{fs, path::Path};

use halflight_envs::{
    Error, Result, files,
    model::{is_model_path, self_contained},
};
use toml::{Table, Value};

use super::{edits::Edits, state::RunState};
use crate::{
    agent::settings::to_table,
    checkpoint::{BEST, Checkpoint, LATEST, PREVIOUS},
    config::{Config, RunPlan, cores},
};

/// Keys that may change between the parts of one run, because what has been learned stays valid.
const FREE_KEYS: &[&str] = &[
    "steps",
    "timed_minutes",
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

/// Whether `key` is, or lies in, one of the [`FREE_KEYS`].
pub(super) fn is_free(key: &str) -> bool {
    let is_inside = |free| key.strip_prefix(free).is_some_and(|rest: &str| rest.starts_with('.'));
    FREE_KEYS.iter().any(|&free| key == free || is_inside(free))
}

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

/// A run's checkpoint and its config file, while the run is taken up again.
pub(super) struct Resumed<'a> {
    run: &'a Path,
    checkpoint: &'a Checkpoint,
    recorded: Config,
    stored: Config,
    edits: Edits,
    /// Whether the user's config takes the place of the run's.
    is_replaced: bool,
    pub(super) notices: Vec<String>,
}

impl<'a> Resumed<'a> {
    /// Also returns the config to continue with.
    pub(super) fn new(
        run: &'a Path,
        checkpoint: &'a Checkpoint,
        given: &Config,
    ) -> Result<(Self, Config)> {
        let (recorded, stored) = (Config::recorded(checkpoint)?, Config::stored(checkpoint)?);
        let (is_replaced, mut notices) = (given.is_whole(), Vec::new());
        let edits = match Edits::read(run, &recorded) {
            Err(damage) if is_replaced => {
                notices.push(format!("{damage}; the config that you named replaces it"));
                Edits::default()
            }
            Err(damage) => {
                let advice = "correct it, or remove it to go on with the checkpoint's config";
                return Err(Error::input(format!("{damage}; {advice}")));
            }
            Ok(edits) => edits,
        };
        let (edited, notice) = edits.applied_to(&stored)?;
        notices.extend(notice.filter(|_| !is_replaced));
        let config = continued(given, &edited)?;
        Ok((Self { run, checkpoint, recorded, stored, edits, is_replaced, notices }, config))
    }

    /// Tells a new `plan` what only the checkpoint knows. Returns a notice if that overrules `minutes`.
    pub(super) fn complete(&self, plan: &mut RunPlan) -> Result<Option<String>> {
        plan.env.trained_unmasked = plan.env.is_gymnasium() && !self.checkpoint.spaces()?.masked;
        if is_model_path(&plan.env.id) && is_inside(self.run, &plan.env.id) {
            plan.task_name = self.recorded.text("env.id").map(String::from);
        }
        // The length was chosen once, when the run began.
        let begun = self.stored.get("steps").and_then(Value::as_integer);
        let Some(steps) = begun.filter(|_| plan.has_open_length()) else { return Ok(None) };
        plan.set_steps(steps as u64);
        plan.timed_minutes = self.stored.get("timed_minutes").and_then(Value::as_float);
        let notice =
            format!("the run keeps the {steps} steps that it began with; `--steps` changes them");
        Ok(plan.minutes.map(|_| notice))
    }

    /// Refuses a resolved `plan` of `config` that is another experiment.
    pub(super) fn require_same(&self, plan: &RunPlan, config: &Config) -> Result<()> {
        require_same(plan, config, &self.stored)?;
        if self.is_replaced { Ok(()) } else { self.edits.require_allowed(plan) }
    }

    /// Restores `state`, and returns whether the run has ended but for its last checkpoint.
    pub(super) fn restore(&mut self, plan: &mut RunPlan, state: &mut RunState) -> Result<bool> {
        if self.is_replaced {
            self.notices.extend(self.edits.overwritten(plan)?);
        }
        self.notices.extend(state.restore(self.checkpoint, self.run)?);
        let (is_open, notice) = settle(plan, state, self.checkpoint, &self.stored);
        self.notices.extend(notice);
        Ok(is_open)
    }
}

/// The config to continue with: the user's if it is whole, and otherwise the stored one under
/// theirs.
fn continued(given: &Config, stored: &Config) -> Result<Config> {
    if !given.is_whole() {
        let mut config = stored.clone();
        if given.get("checkpoint.every").is_some() {
            config.set_value("checkpoint.max_share", 1.0)?;
        }
        config.adopt(given)?;
        return keep_threads(&mut config, given, stored).map(|()| config);
    }
    let mut config = given.clone();
    keep_threads(&mut config, given, stored)?;
    // Defaults change with the release and the budget, so the run's own values take their place.
    config.stored = true;
    if let Some(Value::Table(own)) = stored.get("agent") {
        let agent = config.table.entry("agent").or_insert(Table::new().into());
        agent.as_table_mut().into_iter().for_each(|agent| inherit(agent, own));
    }
    // The end of a run may have turned it on.
    if let (None, Some(Value::Boolean(true))) =
        (given.get("eval.sample"), stored.get("eval.sample_if_better"))
    {
        config
            .set_value("eval.sample", stored.get("eval.sample").cloned().unwrap_or(false.into()))?;
        config.set_value(
            "eval.sample_if_better",
            given.get("eval.sample_if_better").cloned().unwrap_or(true.into()),
        )?;
    }
    if let (None, Some(count)) = (given.get("env.count"), stored.get("env.count")) {
        config.set_value("env.count", count.clone())?;
    }
    Ok(config)
}

/// Gives `table` the keys of `stored` that it lacks, unless it is of another `kind`.
fn inherit(table: &mut Table, stored: &Table) {
    if table.get("kind").is_some_and(|kind| Some(kind) != stored.get("kind")) {
        return;
    }
    for (name, value) in stored {
        match (table.entry(name).or_insert(value.clone()), value) {
            (Value::Table(table), Value::Table(stored)) => inherit(table, stored),
            (switch @ Value::Boolean(true), Value::Table(_)) => *switch = value.clone(),
            _ => {}
        }
    }
}

/// The thread count stays unless the user sets it, or this machine has fewer cores.
fn keep_threads(config: &mut Config, given: &Config, stored: &Config) -> Result<()> {
    match (given.get("threads"), stored.get("threads")) {
        (None, Some(&Value::Integer(threads))) => {
            config.set_value("threads", threads.min(cores() as i64))
        }
        _ => Ok(()),
    }
}

/// Refuses a resolved `plan` of the config `given` that is another experiment than the `stored` one.
fn require_same(plan: &RunPlan, given: &Config, stored: &Config) -> Result<()> {
    let mut differences = Vec::new();
    compare("", &stored.table, &to_table(plan)?, given, &mut differences);
    // A model file may move, but not change.
    if let Some(copy) =
        stored.text("env.id").filter(|id| is_model_path(id) && is_model_path(&plan.env.id))
    {
        differences.retain(|difference| !difference.starts_with("env.id "));
        if !is_same_model(copy, &plan.env.id) {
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

/// Whether the model file at `path` is a checkpoint's `copy`, but for its line endings.
pub(super) fn is_same_model(copy: &str, path: &str) -> bool {
    let [copy, given] = [fs::read(copy).ok(), self_contained(path.as_ref()).ok()]
        .map(|bytes| bytes.map(|of| of.into_iter().filter(|&of| of != b'\r').collect::<Vec<_>>()));
    copy == given
}

/// Whether the model file `id` is the copy in a checkpoint of `run`.
fn is_inside(run: &Path, id: &str) -> bool {
    [LATEST, PREVIOUS, BEST].iter().any(|name| files::inside(&run.join(name), id.as_ref()).is_ok())
}

/// Gives a `plan` that asks for nothing more the steps at which its run ends, since no step can be
/// taken back. Returns whether the run has yet to be closed there, and a notice.
fn settle(
    plan: &mut RunPlan,
    state: &RunState,
    checkpoint: &Checkpoint,
    stored: &Config,
) -> (bool, Option<String>) {
    if !state.is_finished(plan) {
        return (false, None);
    }
    let (asked, reached) = (plan.steps, checkpoint.step());
    let planned = stored.get("steps").and_then(Value::as_integer).map_or(asked, |of| of as u64);
    plan.steps = planned;
    let is_closed = checkpoint.is_finished() && state.is_finished(plan);
    if !is_closed {
        plan.steps = asked.max(reached);
    }
    let notice = (asked < reached.min(plan.steps)).then(|| {
        format!(
            "the run has taken {reached} steps, more than the {asked} asked for, and ends there"
        )
    });
    (!is_closed, notice)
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

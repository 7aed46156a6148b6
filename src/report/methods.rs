//! Naming each run's task and method by the fewest settings that tell it from the others.

use std::collections::{BTreeMap, BTreeSet};

use super::runs::{Run, Settings};

/// Keys and tables that do not make another experiment.
const INCIDENTAL: [&str; 11] = [
    "seed",
    "threads",
    "device",
    "eval.every",
    "eval.final_episodes",
    "eval.metric",
    "eval.minimize",
    "checkpoint",
    "log",
    "env.workers",
    "env.timeout",
];

fn within(key: &str, table: &str) -> bool {
    key.strip_prefix(table).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

fn of_task(key: &str) -> bool {
    within(key, "env") && key != "env.count"
}

/// The settings that describe a run's task, or else those of its method. Under a label, all are
/// the method's.
pub(super) fn part(run: &Run, task: bool) -> Settings {
    if let Some(label) = run.label.as_ref().filter(|_| task) {
        return Settings::from([("env.id".into(), label.clone())]);
    }
    let is_wanted = |key: &str| run.label.is_some() || of_task(key) == task;
    let matters = |key: &str| !INCIDENTAL.iter().any(|table| within(key, table));
    // The run chose these itself.
    let is_chosen = |key: &str| match key {
        "steps" => run.settings.contains_key("timed_minutes"),
        "eval.sample" => run.settings.get("eval.sample_if_better").is_some_and(|of| of == "true"),
        _ => false,
    };
    let kept =
        run.settings.iter().filter(|(key, _)| matters(key) && is_wanted(key) && !is_chosen(key));
    kept.map(|(key, value)| (key.clone(), value.clone())).collect()
}

/// Few keys that tell apart the members of each of `families`. The most telling comes first.
fn telling_keys(families: Vec<BTreeSet<&Settings>>) -> Vec<&str> {
    let (mut families, mut chosen) = (families, Vec::new());
    loop {
        families.retain(|family| family.len() > 1);
        let keys: BTreeSet<_> = families.iter().flatten().flat_map(|of| of.keys()).collect();
        let splits = |key: &str| -> usize {
            let values = |family: &BTreeSet<&Settings>| {
                family.iter().map(|of| of.get(key)).collect::<BTreeSet<_>>().len()
            };
            families.iter().map(values).sum()
        };
        // A `kind` decides other keys' defaults, and not the other way round.
        let merit = |key: &&String| (splits(key), key.ends_with("kind"), usize::MAX - key.len());
        let Some(best) = keys.into_iter().max_by_key(merit) else { return chosen };
        let mut split = BTreeMap::<_, BTreeSet<_>>::new();
        for (index, family) in families.iter().enumerate() {
            family
                .iter()
                .for_each(|&of| _ = split.entry((index, of.get(best))).or_default().insert(of));
        }
        families = split.into_values().collect();
        chosen.push(best.as_str());
    }
}

/// A name for each of `all`: its value of `head`, then what tells it from others with that value
/// in its `context`.
fn names(all: &[Settings], head: &str, contexts: &[String]) -> Vec<String> {
    let mut families = BTreeMap::<_, BTreeMap<_, BTreeSet<_>>>::new();
    for (settings, context) in all.iter().zip(contexts) {
        families
            .entry(settings.get(head))
            .or_default()
            .entry(context)
            .or_default()
            .insert(settings);
    }
    let keys: BTreeMap<_, _> = families
        .into_iter()
        .map(|(head, of)| (head, telling_keys(of.into_values().collect())))
        .collect();
    let name = |settings: &Settings| {
        let details = keys[&settings.get(head)].iter().filter_map(|&key| {
            let short = key.strip_prefix("agent.").or(key.strip_prefix("env.")).unwrap_or(key);
            Some(format!(" {short}={}", settings.get(key)?))
        });
        settings.get(head).cloned().into_iter().chain(details).collect()
    };
    all.iter().map(name).collect()
}

/// Gives each run those of its settings in which any two runs differ. The seed has its own column.
pub(super) fn note_differences(runs: &mut [Run]) {
    let started = || runs.iter().map(|run| &run.settings).filter(|of| !of.is_empty());
    let keys: BTreeSet<_> =
        started().flat_map(Settings::keys).filter(|key| *key != "seed").collect();
    let differs =
        |key: &&String| started().map(|of| of.get(*key)).collect::<BTreeSet<_>>().len() > 1;
    let keys: BTreeSet<_> = keys.into_iter().filter(differs).cloned().collect();
    for run in runs {
        run.differing = run.settings.clone();
        run.differing.retain(|key, _| keys.contains(key));
    }
}

/// Defaults follow the task, so methods are told apart only within a task.
pub(super) fn name(runs: &mut [Run]) {
    let parts = |task| runs.iter().map(|run| part(run, task)).collect::<Vec<_>>();
    let tasks = names(&parts(true), "env.id", &vec![String::new(); runs.len()]);
    let methods = names(&parts(false), "agent.kind", &tasks);
    for ((run, task), method) in runs.iter_mut().zip(tasks).zip(methods) {
        (run.task, run.method) = (task, method);
    }
}

//! Finding runs under some folders, and reading them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use halflight_envs::{Error, Result};
use serde::Serialize;
use toml::{Table, Value};

use crate::{
    checkpoint::is_run,
    train::{History, Line},
};

const MAX_DEPTH: usize = 8;

/// A config's values by their dotted keys.
pub(super) type Settings = BTreeMap<String, String>;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum State {
    Finished,
    Unfinished,
    /// Unfinished, and counted at the user's wish.
    Stopped,
    Damaged,
    /// Finished, without the metric that its task is compared by.
    Unscored,
    /// Finished, and identical to another run.
    Duplicate,
}

impl State {
    pub(super) fn counts(self) -> bool {
        matches!(self, Self::Finished | Self::Stopped)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Finished => "finished",
            Self::Unfinished => "unfinished",
            Self::Stopped => "stopped",
            Self::Damaged => "damaged",
            Self::Unscored => "unscored",
            Self::Duplicate => "duplicate",
        }
    }
}

#[derive(Serialize)]
pub(super) struct Run {
    pub(super) run: String,
    pub(super) state: State,
    /// Why it is left out of the statistics, or where it stopped.
    pub(super) note: String,
    pub(super) task: String,
    pub(super) method: String,
    pub(super) seed: Option<i64>,
    pub(super) steps: Option<f64>,
    pub(super) seconds: Option<f64>,
    pub(super) metric: String,
    /// The metric's last value.
    pub(super) score: Option<f64>,
    /// The standard error of that value, and the episodes behind it, if it is an evaluation's.
    pub(super) std_error: Option<f64>,
    pub(super) episodes: Option<f64>,
    /// The settings in which the report's runs differ.
    #[serde(rename = "settings")]
    pub(super) differing: Settings,
    #[serde(skip)]
    pub(super) label: Option<String>,
    #[serde(skip)]
    pub(super) folder: PathBuf,
    #[serde(skip)]
    pub(super) settings: Settings,
    #[serde(skip)]
    lines: Vec<Line>,
}

impl Run {
    fn read(path: &Path) -> Self {
        let mut history = History::default();
        let outcome = history.read(path);
        let History { config, lines, finished, .. } = history;
        let mut settings = Settings::new();
        flatten("", &config, &mut settings);
        let last = |name| lines.last().and_then(|line| line.get(name)).copied();
        let (state, note) = match (outcome, settings.get("steps")) {
            (Err(damage), _) => (State::Damaged, damage.to_string()),
            _ if finished => (State::Finished, String::new()),
            (_, None) => (State::Unfinished, "it has not started".into()),
            (_, Some(all)) => {
                (State::Unfinished, format!("at step {} of {all}", last("step").unwrap_or(0.0)))
            }
        };
        Self {
            run: path.display().to_string(),
            state,
            note,
            task: String::new(),
            method: String::new(),
            seed: config.get("seed").and_then(Value::as_integer),
            steps: last("step"),
            seconds: last("time/seconds"),
            metric: String::new(),
            score: None,
            std_error: None,
            episodes: None,
            differing: Settings::new(),
            label: None,
            folder: path.into(),
            settings,
            lines,
        }
    }

    pub(super) fn last(&self, metric: &str) -> Option<f64> {
        self.lines.iter().rev().find_map(|line| line.get(metric)).copied()
    }

    /// Takes the last value of `metric` as its score.
    pub(super) fn score_by(&mut self, metric: &str) {
        let line = self.lines.iter().rev().find(|line| line.contains_key(metric));
        let logged = |name: &str| line?.get(name).copied();
        let evaluated = metric.strip_prefix("eval/");
        (self.metric, self.score) = (metric.into(), logged(metric));
        self.episodes = evaluated.and_then(|_| logged("eval/episodes"));
        // One episode shows nothing of how episodes vary.
        let evaluated = evaluated.filter(|_| self.episodes > Some(1.0));
        self.std_error = evaluated.and_then(|name| logged(&format!("std_error/{name}")));
    }

    /// All that it logged but the timings, which no two runs share.
    pub(super) fn untimed(&self) -> impl Iterator<Item = (&String, &f64)> {
        self.lines.iter().flatten().filter(|(name, _)| !name.starts_with("time/"))
    }

    /// The points of `metric` against `axis`.
    pub(super) fn curve(&self, axis: &str, metric: &str) -> Vec<[f64; 2]> {
        self.lines.iter().filter_map(|line| Some([*line.get(axis)?, *line.get(metric)?])).collect()
    }
}

pub(super) fn flatten(prefix: &str, table: &Table, settings: &mut Settings) {
    for (name, value) in table {
        match value {
            Value::Table(inner) => flatten(&format!("{prefix}{name}."), inner, settings),
            Value::String(text) => _ = settings.insert(format!("{prefix}{name}"), text.clone()),
            _ => _ = settings.insert(format!("{prefix}{name}"), value.to_string()),
        }
    }
}

/// Every run in or under `folders`, once.
pub(super) fn find(folders: &[PathBuf]) -> Result<Vec<Run>> {
    let (mut seen, mut runs) = (BTreeSet::new(), Vec::new());
    for folder in folders {
        fs::read_dir(folder).map_err(|cause| Error::reading(folder, cause))?;
        if !search(folder, 0, &mut seen, &mut runs) {
            return Err(Error::input(format!("{} holds no run", folder.display())));
        }
    }
    Ok(runs)
}

/// Whether there is a run in or under `folder`.
fn search(folder: &Path, depth: usize, seen: &mut BTreeSet<PathBuf>, runs: &mut Vec<Run>) -> bool {
    if !seen.insert(folder.canonicalize().unwrap_or(folder.into())) {
        return depth == 0;
    }
    // A copy may have lost its hidden files and its checkpoints.
    if is_run(folder) || ["config.toml", "metrics.jsonl"].iter().all(|of| folder.join(of).exists())
    {
        runs.push(Run::read(folder));
        return true;
    }
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let visible = entries.filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let inner: BTreeSet<_> = visible.map(|entry| entry.path()).filter(|of| of.is_dir()).collect();
    let searched = inner.iter().filter(|_| depth < MAX_DEPTH);
    searched.filter(|inner| search(inner, depth + 1, seen, runs)).count() > 0
}

//! Suites: lists of tasks, each with the marks that its scores are compared with.

use crate::config::DEFAULT_AGENT;
use std::path::Path;

use halflight_envs::{Error, Result, did_you_mean, model::is_model_path, text};
use serde::Deserialize;
use toml::Table;

use crate::{config::Config, sweep::Search};

/// The name and the text of each built-in suite.
const BUILT_IN: [(&str, &str); 5] = [
    ("quick", include_str!("../../suites/quick.toml")),
    ("popgym", include_str!("../../suites/popgym.toml")),
    ("minigrid", include_str!("../../suites/minigrid.toml")),
    ("long-memory", include_str!("../../suites/long-memory.toml")),
    ("models", include_str!("../../suites/models.toml")),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Suite {
    #[serde(default)]
    pub(crate) description: String,
    /// The logged scalar that scores a run, and that the marks are values of.
    #[serde(default = "plain_return")]
    pub(crate) metric: String,
    #[serde(default, rename = "task")]
    pub(crate) tasks: Vec<Entry>,
}

fn plain_return() -> String {
    "eval/return".into()
}

/// One task of a suite.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Entry {
    pub(crate) env: String,
    #[serde(default)]
    pub(crate) args: Table,
    steps: Option<i64>,
    /// Of each evaluation.
    episodes: Option<i64>,
    pub(crate) random: Option<f64>,
    pub(crate) optimum: Option<f64>,
    pub(crate) published: Option<f64>,
    pub(crate) source: Option<String>,
    /// The id as the suite wrote it, then the settings as `KEY=VALUE` words.
    #[serde(skip)]
    pub(crate) label: String,
}

/// The name and the description of each built-in suite.
pub(crate) fn suites() -> Result<Vec<(String, String)>> {
    let describe = |&(name, text): &(&str, &str)| {
        Ok((name.into(), Config::parse(name, text)?.read_as::<Suite>()?.description))
    };
    BUILT_IN.iter().map(describe).collect()
}

impl Suite {
    /// A built-in suite, or a TOML file.
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let name = path.to_string_lossy();
        let file = match BUILT_IN.iter().find(|(built_in, _)| *built_in == name) {
            Some((_, text)) if !path.is_file() => Config::parse(&format!("suite {name}"), text)?,
            _ if path.exists() || Config::is_file_name(path) => {
                Config::parse(&name, &text::read(path)?)?
            }
            _ => {
                let hint = did_you_mean(&name, BUILT_IN.map(|(name, _)| name));
                return Err(Error::input(format!("`{name}` is neither a suite nor a file{hint}")));
            }
        };
        let mut suite: Self = file.read_as()?;
        if suite.tasks.is_empty() {
            return Err(Error::input(format!("{name}: a suite needs at least one `[[task]]`")));
        }
        for index in 0..suite.tasks.len() {
            suite.tasks[index].resolve(path);
            if let Some(fault) = suite.tasks[index].fault(&suite.tasks[..index]) {
                return Err(file.locate(Error::input(format!("task[{index}]{fault}")), ""));
            }
        }
        Ok(suite)
    }

    /// Gives each of the configs of `search` every task in turn. Returns what the reader of the
    /// scores should know about them.
    pub(crate) fn apply(&self, search: &mut Search) -> Result<Vec<String>> {
        let mut caveats = Vec::new();
        for key in ["env.id", "env.args", "data"] {
            if search.varies(key) || search.bases.iter().any(|(_, base)| is_set(base, key)) {
                return Err(Error::input(format!(
                    "`{key}` cannot be set, because the suite chooses the tasks; for other \
                     tasks, write a suite file"
                )));
            }
        }
        for key in ["env.wrappers", "env.time_limit"] {
            if search.varies(key) || search.bases.iter().any(|(_, base)| base.get(key).is_some()) {
                caveats.push(format!("`{key}` is set, and the marks are of the tasks without it"));
            }
        }
        let (configs, mut bases) = (search.bases.len(), Vec::new());
        for task in &self.tasks {
            for (name, base) in &search.bases {
                let label = &task.label;
                let label = if configs > 1 { format!("{name} {label}") } else { label.clone() };
                bases.push((label, task.config(base)?));
            }
        }
        search.bases = bases;
        Ok(caveats)
    }
}

/// Whether the command line set `key`, or a key within it.
fn is_set(config: &Config, key: &str) -> bool {
    let mut inner = config.get(key).and_then(|of| of.as_table()).into_iter().flat_map(Table::keys);
    config.get(key).is_some() && config.overrides(key)
        || inner.any(|name| is_set(config, &format!("{key}.{name}")))
}

impl Entry {
    /// Names the task, and finds a model file: beside the `suite` first.
    fn resolve(&mut self, suite: &Path) {
        let words = self.args.iter().map(|(key, value)| match value.as_str() {
            Some(text) => format!(" {key}={text}"),
            None => format!(" {key}={value}"),
        });
        self.label = self.env.clone() + &words.collect::<String>();
        if is_model_path(&self.env) {
            let beside = suite.with_file_name(&self.env);
            let file = if beside.exists() { &beside } else { Path::new(&self.env) };
            // A run records the absolute path, and the report knows the task by that.
            if let Ok(file) = std::path::absolute(file) {
                self.env = file.to_string_lossy().into_owned();
            }
        }
    }

    fn fault(&self, earlier: &[Self]) -> Option<String> {
        let marks =
            [("random", self.random), ("optimum", self.optimum), ("published", self.published)];
        let counts = [("steps", self.steps), ("episodes", self.episodes)];
        if let Some((key, _)) = marks.iter().find(|(_, of)| of.is_some_and(|of| !of.is_finite())) {
            Some(format!(".{key}: must be a finite number"))
        } else if let Some((key, _)) = counts.iter().find(|(_, of)| of.is_some_and(|of| of < 1)) {
            Some(format!(".{key}: must be at least 1"))
        } else if self.random.zip(self.optimum).is_some_and(|(random, best)| best <= random) {
            Some(".optimum: must be above `random`".into())
        } else {
            let is_same = |of: &Self| {
                of.label == self.label || (&of.env, &of.args) == (&self.env, &self.args)
            };
            earlier.iter().any(is_same).then(|| format!(": `{}` is listed twice", self.label))
        }
    }

    /// `base` on this task. The suite overrules a preset or a file, and a flag overrules the suite.
    fn config(&self, base: &Config) -> Result<Config> {
        let mut config = base.clone();
        config.set_task(&self.env)?;
        config.set_value("env.args", self.args.clone())?;
        for (key, count) in [("steps", self.steps), ("eval.episodes", self.episodes)] {
            count.map_or(Ok(()), |count| config.set_value(key, count))?;
        }
        for key in ["steps", "eval.episodes", "env.workers", "env.timeout"] {
            if let Some(value) = base.get(key).filter(|_| base.overrides(key)) {
                config.set_value(key, value.clone())?;
            }
        }
        if base.overrides("minutes") {
            config.unset("steps");
        }
        if config.get("agent.kind").is_none() {
            config.set_value("agent.kind", DEFAULT_AGENT)?;
        }
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::{EnvConfig, built_in_tasks, rng};

    use super::*;

    fn load(name: &str) -> Suite {
        Suite::load(Path::new(name)).unwrap()
    }

    #[test]
    fn the_popgym_suite_has_all_48_tasks() {
        let mut listed: Vec<_> = load("popgym").tasks.into_iter().map(|task| task.env).collect();
        let mut all: Vec<_> = built_in_tasks().into_iter().map(|task| task.id).collect();
        all.retain(|id| id.starts_with("popgym/"));
        listed.sort();
        all.sort();
        assert_eq!((listed.len(), listed), (48, all));
    }

    #[test]
    fn every_floor_is_what_random_play_earns() {
        const EPISODES: usize = 40;
        let mut rng = rng::seeded(1);
        for suite in BUILT_IN.map(|(name, _)| load(name)) {
            for task in suite.tasks {
                let mut config = EnvConfig::new(&task.env);
                config.args = task.args;
                let mut batch = config.build(1, 1).unwrap();
                let actions = batch.spec().actions.clone();
                let (mut action, mut returns) = (vec![0.0; actions.width()], Vec::new());
                while returns.len() < EPISODES {
                    actions.sample(&mut rng, &mut action);
                    let finished = batch.step(&action).unwrap().finished.iter();
                    returns.extend(finished.map(|episode| match &suite.metric[..] {
                        "eval/return" => episode.total_return,
                        _ => episode.discounted_return,
                    }));
                }
                let mean = returns.iter().sum::<f64>() / EPISODES as f64;
                let squares: f64 = returns.iter().map(|of| (of - mean).powi(2)).sum();
                // So few episodes may hold none of a rare success.
                let tolerance = 4.0 * squares.sqrt() / EPISODES as f64 + 0.05;
                let floor = task.random.unwrap();
                assert!((mean - floor).abs() < tolerance, "{}: {mean}, not {floor}", task.label);
                assert!(task.published.is_none() || task.source.is_some(), "{}", task.label);
            }
        }
    }
}

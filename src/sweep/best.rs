//! Scoring finished runs, and naming a sweep's best setting.

use std::{cmp::Ordering, collections::BTreeMap, fmt};

use halflight_envs::did_you_mean;
use serde::Serialize;
use toml::Table;

use super::{State, Sweep};
use crate::{
    config::metric_names,
    evaluate::mean_and_error,
    train::{History, Line},
};

const RETURN: &str = "eval/return";

/// The logged scalar that runs are ranked by.
#[derive(Clone, Serialize)]
pub(crate) struct Goal {
    pub(crate) metric: String,
    pub(crate) minimize: bool,
}

/// The logged lines that hold an evaluation.
pub(crate) fn evaluations(lines: &[Line]) -> impl Iterator<Item = &Line> {
    lines.iter().filter(|line| line.contains_key(RETURN))
}

impl Goal {
    /// The evaluation's return. An agent's own discount would flatter the runs that set it high, so
    /// only a task's discount counts.
    pub(crate) fn of_return(task_has_discount: bool) -> Self {
        let metric = if task_has_discount { "eval/discounted_return" } else { RETURN };
        Self { metric: metric.into(), minimize: false }
    }

    /// The one that `config` chooses its best checkpoint by, if it names one.
    pub(crate) fn of_config(config: &Table) -> Option<Self> {
        let eval = config.get("eval")?;
        let minimize = eval.get("minimize").and_then(toml::Value::as_bool).unwrap_or(false);
        Some(Self { metric: eval.get("metric")?.as_str()?.into(), minimize })
    }

    /// The goal of a run for which the user names none.
    fn default_for(run: &History) -> Self {
        Self::of_config(&run.config).unwrap_or_else(|| match evaluations(&run.lines).last() {
            Some(line) => Self::of_return(line.contains_key("eval/optimal_upper")),
            None => Self { metric: "train/return".into(), minimize: false },
        })
    }

    pub(crate) fn value(&self, line: &Line) -> Option<f64> {
        metric_names(&self.metric).iter().find_map(|name| line.get(name)).copied()
    }

    /// The value that a run ended with, or why it has none.
    pub(crate) fn score(&self, lines: &[Line]) -> Result<f64, String> {
        let of_evaluation = evaluations(lines).last().and_then(|line| self.value(line));
        // An earlier evaluation was of another policy, so only other scalars may be older.
        let mut older = lines.iter().rev().filter(|_| !self.metric.starts_with("eval/"));
        let found = of_evaluation.or(older.find_map(|line| line.get(&self.metric)).copied());
        found.ok_or_else(|| {
            let names = lines.last().into_iter().flat_map(Line::keys);
            format!("it ended without `{}`{}", self.metric, did_you_mean(&self.metric, names))
        })
    }

    /// The better comes first.
    pub(crate) fn order(&self, a: f64, b: f64) -> Ordering {
        if self.minimize { a.total_cmp(&b) } else { b.total_cmp(&a) }
    }
}

/// A setting's scores over its seeds.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Score {
    pub(crate) mean: f64,
    /// Unknown for one run.
    std_error: Option<f64>,
    runs: usize,
}

impl Score {
    pub(crate) fn of(values: &[f64]) -> Self {
        let ((mean, error), runs) = (mean_and_error(values), values.len());
        Self { mean, std_error: (runs > 1).then_some(error), runs }
    }

    /// Whether the two differ by more than two standard errors.
    pub(crate) fn is_clear_of(self, other: Self) -> bool {
        let error = self.std_error.zip(other.std_error).map(|(a, b)| a.hypot(b));
        error.is_some_and(|error| (self.mean - other.mean).abs() > 2.0 * error)
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.std_error {
            Some(error) => write!(f, "{:.4} ± {error:.4} over {} seeds", self.mean, self.runs),
            None => write!(f, "{:.4} on one seed", self.mean),
        }
    }
}

/// The best of the settings that a sweep tried on one task.
#[derive(Serialize)]
pub(crate) struct Best {
    task: String,
    setting: String,
    #[serde(flatten)]
    goal: Goal,
    #[serde(flatten)]
    score: Score,
    runner_up: String,
    clear: bool,
}

impl fmt::Display for Best {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { task, setting, goal, score, runner_up, clear } = self;
        write!(f, "best on {task}: {setting}, with {} {score}", goal.metric)?;
        if *clear { Ok(()) } else { write!(f, "; chance could explain its lead over {runner_up}") }
    }
}

/// The id of a config's task, and the settings that change what can be earned in it.
fn task_of(config: &Table) -> (String, String) {
    let of_task = |key| config.get("env").and_then(|task| task.get(key));
    let id = of_task("id").and_then(toml::Value::as_str).unwrap_or_default();
    (id.into(), format!("{:?}", ["args", "time_limit"].map(of_task)))
}

impl Sweep {
    /// The best setting of each task that has several with finished runs, and any notices.
    pub(crate) fn best(&self, goal: Option<&Goal>) -> (Vec<Best>, Vec<String>) {
        let (mut tasks, mut unscored) = (BTreeMap::new(), Vec::new());
        let varies = self.jobs.iter().any(|job| job.label != self.jobs[0].label);
        let jobs = self.jobs.iter().enumerate();
        for (index, job) in jobs.filter(|(_, job)| varies && job.state == State::Finished) {
            let mut history = History::default();
            let read = history.read(&self.run_folder(index)).map_err(|damage| damage.to_string());
            let (goal, settings) = tasks.entry(task_of(&history.config)).or_insert_with(|| {
                let goal = goal.cloned().unwrap_or_else(|| Goal::default_for(&history));
                (goal, BTreeMap::<_, Vec<_>>::new())
            });
            match read.and_then(|()| goal.score(&history.lines)) {
                Ok(score) => settings.entry(&job.label).or_default().push(score),
                Err(cause) => unscored.push(format!("{}: {cause}", job.name)),
            }
        }
        let best = tasks.into_iter().filter_map(|((task, _), (goal, settings))| {
            let mut ranked: Vec<_> =
                settings.iter().map(|(&label, scores)| (label, Score::of(scores))).collect();
            ranked.sort_by(|a, b| goal.order(a.1.mean, b.1.mean));
            let [(setting, score), (runner_up, next), ..] = ranked[..] else { return None };
            let (setting, runner_up) = (setting.clone(), runner_up.clone());
            Some(Best { task, setting, goal, score, runner_up, clear: score.is_clear_of(next) })
        });
        let notice = (unscored.first()).map(|first| {
            format!("{} finished runs are not ranked, such as {first}", unscored.len())
        });
        (best.collect(), notice.into_iter().collect())
    }
}

//! From runs to the numbers of a report.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use halflight_envs::Result;
use serde::Serialize;

use super::{
    duplicates, methods,
    runs::{self, Run, Settings, State},
    statistics::{self, Estimate},
};

/// Bootstrap draws for a number in a table, and for a point of a curve.
const DRAWS: usize = 2000;
const CURVE_DRAWS: usize = 200;
const CURVE_POINTS: usize = 50;
/// The best methods of a task, which are drawn and compared in pairs.
pub(super) const SHOWN: usize = 8;
/// The metric that a model's bounds apply to.
const DISCOUNTED: &str = "eval/discounted_return";

#[derive(Serialize)]
pub(crate) struct Study {
    pub(super) tasks: Vec<Task>,
    /// Of the methods that have runs on every task, if there are several tasks.
    pub(super) overall: Option<Ranking>,
    pub(super) runs: Vec<Run>,
    #[serde(skip)]
    pub(crate) notices: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Task {
    pub(super) task: String,
    pub(super) metric: String,
    #[serde(flatten)]
    pub(super) lines: Option<Lines>,
    #[serde(flatten)]
    pub(super) ranking: Ranking,
}

#[derive(Clone, Copy, Serialize)]
pub(super) struct Lines {
    pub(super) blind_value: f64,
    pub(super) optimal_lower: f64,
    pub(super) optimal_upper: f64,
}

#[derive(Serialize)]
pub(super) struct Ranking {
    /// The best first.
    pub(super) methods: Vec<Method>,
    /// Entry `[i][j]` is the chance that a run of method `i` beats one of method `j`.
    pub(super) improvement: Vec<Vec<Estimate>>,
}

#[derive(Serialize)]
pub(super) struct Method {
    pub(super) method: String,
    pub(super) runs: usize,
    pub(super) iqm: Estimate,
    /// Only those in which the task's methods differ.
    #[serde(skip_serializing_if = "Settings::is_empty")]
    pub(super) settings: Settings,
    /// The scores on each task.
    #[serde(skip)]
    strata: Vec<Vec<f64>>,
    /// By steps and by seconds.
    #[serde(skip)]
    pub(super) curves: [Vec<(f64, Estimate)>; 2],
}

impl Study {
    /// Compares the runs under `folders` by the last value of `metric`, or else of their return.
    pub(crate) fn read(folders: &[PathBuf], metric: Option<&str>) -> Result<Self> {
        let mut runs = runs::find(folders)?;
        methods::name(&mut runs);
        let notices = duplicates::leave_out(&mut runs);
        let mut by_task = BTreeMap::<_, Vec<_>>::new();
        for run in runs.iter_mut().filter(|run| run.state == State::Finished) {
            by_task.entry(run.task.clone()).or_default().push(run);
        }
        let tasks: Vec<_> = by_task.into_values().filter_map(|of| Task::new(of, metric)).collect();
        Ok(Self { overall: overall(&tasks), tasks, runs, notices })
    }

    pub(super) fn left_out(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(|run| run.state != State::Finished)
    }

    /// One sentence on how many runs count.
    pub(crate) fn summary(&self) -> String {
        let (all, left_out) = (self.runs.len(), self.left_out().count());
        format!("Runs found: {all}. Compared: {}. Left out: {left_out}.", all - left_out)
    }
}

impl Task {
    fn new(mut runs: Vec<&mut Run>, metric: Option<&str>) -> Option<Self> {
        let known = runs.iter().find_map(|run| {
            Some(Lines {
                blind_value: run.last("eval/blind_value")?,
                optimal_lower: run.last("eval/optimal_lower")?,
                optimal_upper: run.last("eval/optimal_upper")?,
            })
        });
        let evaluated = runs.iter().any(|run| run.last("eval/return").is_some());
        let metric = metric.unwrap_or(match (known, evaluated) {
            (Some(_), _) => DISCOUNTED,
            (None, true) => "eval/return",
            (None, false) => "train/return",
        });
        let mut by_method = BTreeMap::<_, Vec<_>>::new();
        for run in &mut runs {
            (run.metric, run.score) = (metric.into(), run.last(metric));
            match run.score {
                Some(_) => by_method.entry(run.method.clone()).or_default().push(&**run),
                None => (run.state, run.note) = (State::Unscored, format!("it logged no {metric}")),
            }
        }
        let task = by_method.values().next()?[0].task.clone();
        let scores = |runs: &[&Run]| vec![runs.iter().filter_map(|run| run.score).collect()];
        let mut ranking =
            Ranking::new(by_method.iter().map(|(name, of)| (name.clone(), scores(of))));
        let settings = |name: &String| methods::part(&by_method[name][0].settings, false);
        let mut values = BTreeMap::<_, BTreeSet<_>>::new();
        for (key, value) in by_method.keys().flat_map(settings) {
            values.entry(key).or_default().insert(value);
        }
        for (place, method) in ranking.methods.iter_mut().enumerate() {
            method.settings = settings(&method.method);
            method.settings.retain(|key, _| values[key].len() > 1);
            if place < SHOWN {
                let runs = &by_method[&method.method];
                method.curves = ["step", "time/seconds"].map(|axis| curve(runs, axis, metric));
            }
        }
        let lines = known.filter(|_| metric == DISCOUNTED);
        Some(Self { task, metric: metric.into(), lines, ranking })
    }

    /// The scores that count as 0 and 1 among other tasks.
    fn scale(&self) -> (f64, f64) {
        let scores = self.ranking.methods.iter().flat_map(|method| &method.strata[0]);
        let span =
            scores.fold((f64::MAX, f64::MIN), |(low, high), &of| (low.min(of), high.max(of)));
        let lines = self.lines.map(|lines| (lines.blind_value, lines.optimal_upper));
        lines.filter(|(blind, optimal)| optimal - blind > 2e-3).unwrap_or(span)
    }
}

impl Ranking {
    fn new(methods: impl Iterator<Item = (String, Vec<Vec<f64>>)>) -> Self {
        let method = |(method, strata): (_, Vec<Vec<_>>)| Method {
            method,
            runs: strata.iter().map(Vec::len).sum(),
            iqm: statistics::score(&strata, DRAWS),
            settings: Settings::new(),
            strata,
            curves: Default::default(),
        };
        let mut methods: Vec<_> = methods.map(method).collect();
        methods.sort_by(|a, b| b.iqm.value.total_cmp(&a.iqm.value));
        let shown = &methods[..methods.len().min(SHOWN)];
        let row = |ours: &Method| {
            shown
                .iter()
                .map(|of| statistics::improvement(&ours.strata, &of.strata, DRAWS))
                .collect()
        };
        Self { improvement: shown.iter().map(row).collect(), methods }
    }
}

fn overall(tasks: &[Task]) -> Option<Ranking> {
    let mut scaled = BTreeMap::<_, Vec<_>>::new();
    for task in tasks {
        let (zero, one) = task.scale();
        let scale = |score: &f64| if one > zero { (score - zero) / (one - zero) } else { 1.0 };
        for method in &task.ranking.methods {
            let scores = method.strata[0].iter().map(scale).collect();
            scaled.entry(method.method.clone()).or_default().push(scores);
        }
    }
    scaled.retain(|_, strata| strata.len() == tasks.len());
    (tasks.len() > 1 && !scaled.is_empty()).then(|| Ranking::new(scaled.into_iter()))
}

/// The interquartile mean of `runs` at even places, from where all have begun. A run that has ended
/// keeps its last value.
fn curve(runs: &[&Run], axis: &str, metric: &str) -> Vec<(f64, Estimate)> {
    let mut curves: Vec<_> = runs.iter().map(|run| run.curve(axis, metric)).collect();
    curves.retain(|points| !points.is_empty());
    let start = curves.iter().map(|points| points[0][0]).reduce(f64::max);
    let end = curves.iter().map(|points| points[points.len() - 1][0]).reduce(f64::max);
    let Some((start, end)) = start.zip(end) else { return Vec::new() };
    let point = |index: usize| {
        let x = start + (end - start) * index as f64 / (CURVE_POINTS - 1) as f64;
        let values = curves.iter().map(|points| value_at(points, x)).collect();
        (x, statistics::score(&[values], CURVE_DRAWS))
    };
    (0..CURVE_POINTS).map(point).collect()
}

fn value_at(points: &[[f64; 2]], x: f64) -> f64 {
    let next = points.partition_point(|point| point[0] <= x);
    match (points[next.saturating_sub(1)], points.get(next)) {
        ([x0, y0], Some(&[x1, y1])) if x1 > x0 => y0 + (y1 - y0) * (x - x0) / (x1 - x0),
        ([_, y], _) => y,
    }
}

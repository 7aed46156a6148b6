//! From runs to the numbers of a report.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use halflight_envs::Result;
use serde::Serialize;

use super::{
    Label, duplicates, labels, methods,
    runs::{self, Run, Settings, State},
    statistics::{self, Estimate},
};
use crate::config::metric_names;

/// Bootstrap draws for a number in a table, and for a point of a curve.
const DRAWS: usize = 2000;
const CURVE_DRAWS: usize = 200;
const CURVE_POINTS: usize = 50;
/// The best methods of a task, which are drawn and compared in pairs.
pub(super) const SHOWN: usize = 8;
/// The metric that a model's bounds apply to.
const DISCOUNTED: &str = "eval/discounted_return";

/// What to compare, and how.
#[derive(Default)]
pub(crate) struct StudyOptions {
    /// Without it, the return.
    pub(crate) metric: Option<String>,
    pub(crate) minimize: bool,
    pub(crate) labels: Vec<Label>,
    /// Whether runs that have not ended count.
    pub(crate) unfinished: bool,
}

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
    #[serde(skip)]
    pub(super) minimize: bool,
    /// The runs that count, though they have not ended.
    #[serde(skip)]
    pub(super) stopped: usize,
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
    /// The standard error that the luck of the evaluation episodes gives the mean of the runs.
    pub(super) evaluation_error: Option<f64>,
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
    /// Compares the runs under `folders` by the last value of a metric.
    pub(crate) fn read(folders: &[PathBuf], options: &StudyOptions) -> Result<Self> {
        let mut runs = runs::find(folders)?;
        labels::apply(&options.labels, &mut runs)?;
        methods::name(&mut runs);
        methods::note_differences(&mut runs);
        for run in runs.iter_mut().filter(|run| options.unfinished && run.steps.is_some()) {
            if run.state == State::Unfinished {
                run.state = State::Stopped;
            }
        }
        let notices = duplicates::leave_out(&mut runs);
        let mut by_task = BTreeMap::<_, Vec<_>>::new();
        for run in runs.iter_mut().filter(|run| run.state.counts()) {
            by_task.entry(run.task.clone()).or_default().push(run);
        }
        let tasks: Vec<_> = by_task.into_values().filter_map(|of| Task::new(of, options)).collect();
        Ok(Self { overall: overall(&tasks), tasks, runs, notices })
    }

    pub(super) fn left_out(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(|run| !run.state.counts())
    }

    /// One sentence on how many runs count.
    pub(crate) fn summary(&self) -> String {
        let (all, left_out) = (self.runs.len(), self.left_out().count());
        format!("Runs found: {all}. Compared: {}. Left out: {left_out}.", all - left_out)
    }
}

impl Lines {
    /// Whether both could be of one task.
    fn fits(&self, other: &Self) -> bool {
        let slack = 1e-2 * self.blind_value.abs().max(1.0);
        (self.blind_value - other.blind_value).abs() <= slack
            && self.optimal_lower.max(other.optimal_lower)
                <= self.optimal_upper.min(other.optimal_upper) + slack
    }
}

impl Task {
    fn new(mut runs: Vec<&mut Run>, options: &StudyOptions) -> Option<Self> {
        let bounds = runs.iter().filter_map(|run| {
            Some(Lines {
                blind_value: run.last("eval/blind_value")?,
                optimal_lower: run.last("eval/optimal_lower")?,
                optimal_upper: run.last("eval/optimal_upper")?,
            })
        });
        let bounds: Vec<_> = bounds.collect();
        let known = bounds.first().copied();
        let is_logged = |name: &String| runs.iter().any(|run| run.last(name).is_some());
        let chosen = options.metric.as_ref().map(|metric| {
            metric_names(metric).into_iter().find(is_logged).unwrap_or_else(|| metric.clone())
        });
        let evaluated = runs.iter().any(|run| run.last("eval/return").is_some());
        let metric = chosen.as_deref().unwrap_or(match (known, evaluated) {
            (Some(_), _) => DISCOUNTED,
            (None, true) => "eval/return",
            (None, false) => "train/return",
        });
        let mut by_method = BTreeMap::<_, Vec<_>>::new();
        for run in &mut runs {
            run.score_by(metric);
            match run.score {
                Some(_) => by_method.entry(run.method.clone()).or_default().push(&**run),
                None => (run.state, run.note) = (State::Unscored, format!("it logged no {metric}")),
            }
        }
        let task = by_method.values().next()?[0].task.clone();
        let scores = |runs: &[&Run]| vec![runs.iter().filter_map(|run| run.score).collect()];
        let mut ranking = Ranking::new(
            by_method.iter().map(|(name, of)| (name.clone(), scores(of))),
            options.minimize,
        );
        let settings = |name: &String| methods::part(by_method[name][0], false);
        let mut values = BTreeMap::<_, BTreeSet<_>>::new();
        for (key, value) in by_method.keys().flat_map(settings) {
            values.entry(key).or_default().insert(value);
        }
        for (place, method) in ranking.methods.iter_mut().enumerate() {
            method.settings = settings(&method.method);
            method.settings.retain(|key, _| values[key].len() > 1);
            let runs = &by_method[&method.method];
            let variance: Option<f64> = runs.iter().map(|run| Some(run.std_error?.powi(2))).sum();
            method.evaluation_error = variance.map(|sum| sum.sqrt() / runs.len() as f64);
            if place < SHOWN {
                method.curves = ["step", "time/seconds"].map(|axis| curve(runs, axis, metric));
            }
        }
        // A label may join tasks with other optima.
        let lines =
            known.filter(|known| metric == DISCOUNTED && bounds.iter().all(|of| of.fits(known)));
        let stopped =
            by_method.values().flatten().filter(|run| run.state == State::Stopped).count();
        Some(Self {
            task,
            metric: metric.into(),
            minimize: options.minimize,
            stopped,
            lines,
            ranking,
        })
    }

    /// The scores that count as 0 and 1 among other tasks.
    fn scale(&self) -> (f64, f64) {
        let scores = self.ranking.methods.iter().flat_map(|method| &method.strata[0]);
        let span =
            scores.fold((f64::MAX, f64::MIN), |(low, high), &of| (low.min(of), high.max(of)));
        if self.minimize {
            return (span.1, span.0);
        }
        let lines = self.lines.map(|lines| (lines.blind_value, lines.optimal_upper));
        lines.filter(|(blind, optimal)| optimal - blind > 2e-3).unwrap_or(span)
    }
}

impl Ranking {
    fn new(methods: impl Iterator<Item = (String, Vec<Vec<f64>>)>, minimize: bool) -> Self {
        let method = |(method, strata): (_, Vec<Vec<_>>)| Method {
            method,
            runs: strata.iter().map(Vec::len).sum(),
            iqm: statistics::score(&strata, DRAWS),
            evaluation_error: None,
            settings: Settings::new(),
            strata,
            curves: Default::default(),
        };
        let mut methods: Vec<_> = methods.map(method).collect();
        let sign = if minimize { -1.0 } else { 1.0 };
        methods.sort_by(|a, b| (sign * b.iqm.value).total_cmp(&(sign * a.iqm.value)));
        let shown = &methods[..methods.len().min(SHOWN)];
        let row = |ours: &Method| {
            shown
                .iter()
                .map(|theirs| if minimize { (theirs, ours) } else { (ours, theirs) })
                .map(|(high, low)| statistics::improvement(&high.strata, &low.strata, DRAWS))
                .collect()
        };
        Self { improvement: shown.iter().map(row).collect(), methods }
    }
}

fn overall(tasks: &[Task]) -> Option<Ranking> {
    let mut scaled = BTreeMap::<_, Vec<_>>::new();
    for task in tasks {
        let (zero, one) = task.scale();
        let scale = |score: &f64| if one != zero { (score - zero) / (one - zero) } else { 1.0 };
        for method in &task.ranking.methods {
            let scores = method.strata[0].iter().map(scale).collect();
            scaled.entry(method.method.clone()).or_default().push(scores);
        }
    }
    scaled.retain(|_, strata| strata.len() == tasks.len());
    (tasks.len() > 1 && !scaled.is_empty()).then(|| Ranking::new(scaled.into_iter(), false))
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

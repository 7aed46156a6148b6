//! A study's tables, and their forms as Markdown and CSV.

use std::{collections::BTreeSet, io};

use halflight_solvers::table::{Cell, TableWriter};

use super::{
    statistics::Estimate,
    study::{Method, Ranking, Study},
};

/// Plain text, with the titles in the first row.
pub(super) type Table = Vec<Vec<String>>;

pub(super) const OVERALL: &str = "Each task is scaled so that its blind value is 0 and its optimum 1 or, \
    without those, its worst run 0 and its best 1. Only methods that ran on every task are here.";
pub(super) const IMPROVEMENT: &str =
    "The chance that a run of the row's method beats one of the column's.";

/// About four significant digits.
pub(super) fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size if !(1e-4..1e9).contains(&size) => format!("{value:.2e}"),
        size => format!("{value:.*}", (3.0 - size.log10().floor()).max(0.0) as usize),
    }
}

pub(super) fn interval(estimate: &Estimate, show: fn(f64) -> String) -> String {
    estimate.interval().map_or("needs more runs".into(), |ends| ends.map(show).join(" to "))
}

fn error(error: Option<f64>) -> String {
    error.map_or("unknown".into(), |error| format!("± {}", number(error)))
}

pub(super) fn titles(names: &[&str]) -> Table {
    vec![names.iter().map(|&name| name.into()).collect()]
}

impl Ranking {
    pub(super) fn scores(&self) -> Table {
        let mut table = titles(&["#", "Method", "Runs", "IQM", "95% interval"]);
        let has_errors = self.methods.iter().any(|of| of.evaluation_error.is_some());
        table[0].extend(has_errors.then(|| "Evaluation error".into()));
        for (place, method) in (1..).zip(&self.methods) {
            let (value, interval) = (number(method.iqm.value), interval(&method.iqm, number));
            let (name, runs) = (method.method.clone(), method.runs.to_string());
            table.push(vec![format!("{place}"), name, runs, value, interval]);
            table[place].extend(has_errors.then(|| error(method.evaluation_error)));
        }
        table
    }

    /// A warning, if the luck of the episodes could have ordered any two neighbours.
    pub(super) fn doubt(&self) -> Option<String> {
        let is_close = |pair: &[Method]| {
            let errors = pair[0].evaluation_error.zip(pair[1].evaluation_error);
            let gap = (pair[0].iqm.value - pair[1].iqm.value).abs();
            errors.is_some_and(|(first, second)| gap < 2.0 * first.hypot(second))
        };
        let close = (1..).zip(self.methods.windows(2)).filter(|(_, pair)| is_close(pair));
        let places: Vec<_> = close.map(|(place, _)| format!("{place} and {}", place + 1)).collect();
        (!places.is_empty()).then(|| {
            format!(
                "Too close to rank, within two evaluation errors: {}. A greater eval.final_episodes \
                 narrows the error.",
                places.join("; ")
            )
        })
    }

    /// `None` for a single method.
    pub(super) fn pairs(&self) -> Option<Table> {
        let mut table = titles(&["#", "Method"]);
        for (row, (method, chances)) in self.methods.iter().zip(&self.improvement).enumerate() {
            table[0].push(format!("over {}", row + 1));
            let cell = |(column, chance): (usize, &Estimate)| match row == column {
                true => String::new(),
                false => {
                    format!("{:.2} ({})", chance.value, interval(chance, |of| format!("{of:.2}")))
                }
            };
            let start = [(row + 1).to_string(), method.method.clone()];
            table.push(start.into_iter().chain(chances.iter().enumerate().map(cell)).collect());
        }
        (self.methods.len() > 1).then_some(table)
    }

    /// `None` if no setting differs.
    pub(super) fn settings(&self) -> Option<Table> {
        let keys: BTreeSet<_> = self.methods.iter().flat_map(|of| of.settings.keys()).collect();
        let mut table = titles(&["#"]);
        table[0].extend(keys.iter().map(|&key| key.clone()));
        for (place, method) in (1..).zip(&self.methods) {
            let values =
                keys.iter().map(|&key| method.settings.get(key).cloned().unwrap_or_default());
            table.push([format!("{place}")].into_iter().chain(values).collect());
        }
        (!keys.is_empty()).then_some(table)
    }
}

impl Study {
    /// `None` if every run counts.
    pub(super) fn faults(&self) -> Option<Table> {
        let mut table = titles(&["Run", "State", "Why"]);
        table.extend(
            self.left_out()
                .map(|run| vec![run.run.clone(), run.state.name().into(), run.note.clone()]),
        );
        (table.len() > 1).then_some(table)
    }

    pub(super) fn counted(&self) -> Table {
        let mut table =
            titles(&["Run", "Task", "Method", "Steps", "Seconds", "Score", "Error", "Episodes"]);
        for run in self.runs.iter().filter(|run| run.score.is_some()) {
            let steps = run.steps.map(|steps| steps.to_string());
            let numbers = [
                steps,
                run.seconds.map(number),
                run.score.map(number),
                Some(error(run.std_error)),
                run.episodes.map(|count| count.to_string()),
            ];
            let names = [&run.run, &run.task, &run.method].map(String::clone);
            table.push(names.into_iter().chain(numbers.map(Option::unwrap_or_default)).collect());
        }
        table
    }
}

/// `text` on one line, with nothing that Markdown, HTML or a terminal would act on.
pub(super) fn literal(text: &str) -> String {
    let (mut out, mut before) = (String::new(), ' ');
    for letter in text.chars() {
        // An underscore within a word is plain.
        if "\\`*[]<>|&~$".contains(letter) || letter == '_' && !before.is_alphanumeric() {
            out.push('\\');
        }
        before = if letter.is_control() { ' ' } else { letter };
        out.push(before);
    }
    out
}

pub(super) fn markdown_table(table: Table) -> String {
    let mut rows: Table =
        table.iter().map(|row| row.iter().map(|cell| literal(cell)).collect()).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max);
    let widths: Vec<_> = (0..rows[0].len()).map(|column| width(column).min(100)).collect();
    rows.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, &width)| format!(" {cell:width$} |"));
        format!("|{}", cells.collect::<String>())
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// The scores, the comparisons, and the runs that are left out.
pub(crate) fn markdown(study: &Study) -> String {
    let mut blocks = vec![study.summary()];
    let overall = study.overall.iter().map(|ranking| ("All tasks", OVERALL.to_string(), ranking));
    let tasks = study.tasks.iter().map(|task| (&task.task[..], task.description(), &task.ranking));
    for (title, description, ranking) in overall.chain(tasks) {
        blocks.extend([format!("## {}", literal(title)), literal(&description)]);
        blocks.push(markdown_table(ranking.scores()));
        blocks.extend(ranking.doubt());
        blocks.extend(
            ranking.pairs().into_iter().flat_map(|of| [IMPROVEMENT.into(), markdown_table(of)]),
        );
    }
    blocks.extend(
        study.faults().into_iter().flat_map(|of| ["## Left out".into(), markdown_table(of)]),
    );
    blocks.join("\n\n")
}

impl super::study::Task {
    pub(super) fn description(&self) -> String {
        let lines = self.lines.map(|lines| {
            let [blind, lower, upper] =
                [lines.blind_value, lines.optimal_lower, lines.optimal_upper].map(number);
            let optimum =
                if lower == upper { lower } else { format!("between {lower} and {upper}") };
            format!(" The blind value is {blind}, and the optimum is {optimum}.")
        });
        let order = if self.minimize { ", and lower is better" } else { "" };
        let stopped = match self.stopped {
            0 => String::new(),
            count => format!(" Runs that count though they stopped early: {count}."),
        };
        format!(
            "A run's score is its last {}{order}.{}{stopped}",
            self.metric,
            lines.unwrap_or_default()
        )
    }
}

/// One row for each run.
pub(crate) fn csv(study: &Study, out: &mut dyn io::Write) -> io::Result<()> {
    let names = [
        "run",
        "state",
        "task",
        "method",
        "metric",
        "note",
        "seed",
        "steps",
        "seconds",
        "score",
        "std_error",
        "episodes",
    ];
    let keys: BTreeSet<_> = study.runs.iter().flat_map(|run| run.differing.keys()).collect();
    let title = |key: &&String| match names.contains(&key.as_str()) {
        true => format!("config.{key}"),
        false => key.to_string(),
    };
    let titles: Vec<_> =
        names.map(String::from).into_iter().chain(keys.iter().map(title)).collect();
    let mut table = TableWriter::new(out, &titles)?;
    for run in &study.runs {
        let texts =
            [&run.run[..], run.state.name(), &run.task, &run.method, &run.metric, &run.note];
        let seed = run.seed.map_or(Cell::Number(f64::NAN), |seed| Cell::Whole(seed as usize));
        let numbers = [run.steps, run.seconds, run.score, run.std_error, run.episodes]
            .map(|of| Cell::Number(of.unwrap_or(f64::NAN)));
        let setting =
            |key: &&String| Cell::Text(run.differing.get(*key).map_or("", String::as_str));
        let cells = texts.map(Cell::Text).into_iter().chain([seed]).chain(numbers);
        table.row(cells.chain(keys.iter().map(setting)))?;
    }
    table.finish()
}

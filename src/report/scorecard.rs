//! A study's scores beside the marks of a suite.

use serde::Serialize;

use super::{
    page::{self, element},
    runs::{self, Settings},
    statistics::Estimate,
    study::{Study, Task},
    tables::{self, Table, number},
};
use crate::benchmark::{Entry, Suite};

const COVERED: &str = "Covered is the share of the way to the optimum: from the blind \
    value on a task with a model, and otherwise from random play.";

pub(crate) struct Scorecard<'a> {
    suite: &'a Suite,
    study: &'a Study,
    caveats: &'a [String],
    /// In the suite's order, and with those that have no score yet.
    pub(crate) tasks: Vec<Marked<'a>>,
}

#[derive(Serialize)]
pub(crate) struct Marked<'a> {
    task: &'a str,
    random: Option<f64>,
    optimum: Option<f64>,
    published: Option<f64>,
    source: Option<&'a str>,
    /// The best first.
    methods: Vec<Score<'a>>,
    #[serde(skip)]
    scored: Option<&'a Task>,
}

#[derive(Serialize)]
struct Score<'a> {
    method: &'a str,
    runs: usize,
    iqm: Estimate,
    share_covered: Option<f64>,
}

impl<'a> Marked<'a> {
    fn new(entry: &'a Entry, task: &'a str, scored: Option<&'a Task>) -> Self {
        let Entry { random, optimum, published, .. } = *entry;
        // On Tiger, never opening a door is already 94% of the way from random play.
        let floor = scored.and_then(|task| task.lines).map(|lines| lines.blind_value).or(random);
        let span = floor.zip(optimum).filter(|(floor, best)| floor < best);
        let methods = scored.into_iter().flat_map(|task| &task.ranking.methods).map(|of| {
            let share = |(floor, best): (f64, f64)| (of.iqm.value - floor) / (best - floor);
            let share_covered = span.map(share);
            Score { method: &of.method, runs: of.runs, iqm: of.iqm, share_covered }
        });
        let (methods, source) = (methods.collect(), entry.source.as_deref());
        Self { task, random, optimum, published, source, methods, scored }
    }

    fn levels(&self) -> Vec<(&'static str, f64)> {
        let marks =
            [("random", self.random), ("optimal", self.optimum), ("published", self.published)];
        marks.into_iter().filter_map(|(name, mark)| Some((name, mark?))).collect()
    }
}

/// The tasks of `study` that are `entry`. There are several if wrappers were varied.
fn matching<'a>(study: &'a Study, entry: &Entry) -> Vec<&'a Task> {
    let mut wanted = Settings::from([("env.id".into(), entry.env.clone())]);
    runs::flatten("env.args.", &entry.args, &mut wanted);
    let is_entry = |settings: &Settings| {
        let keys =
            settings.iter().filter(|(key, _)| *key == "env.id" || key.starts_with("env.args."));
        keys.eq(&wanted)
    };
    let runs: Vec<_> = study.runs.iter().filter(|run| is_entry(&run.settings)).collect();
    study.tasks.iter().filter(|task| runs.iter().any(|run| run.task == task.task)).collect()
}

impl<'a> Scorecard<'a> {
    pub(crate) fn new(suite: &'a Suite, study: &'a Study, caveats: &'a [String]) -> Self {
        let marked = |entry: &'a Entry| match matching(study, entry)[..] {
            [] => vec![Marked::new(entry, &entry.label, None)],
            [task] => vec![Marked::new(entry, &entry.label, Some(task))],
            ref all => all.iter().map(|&of| Marked::new(entry, &of.task, Some(of))).collect(),
        };
        Self { suite, study, caveats, tasks: suite.tasks.iter().flat_map(marked).collect() }
    }

    /// The table, and the sources that it refers to by number.
    fn table(&self) -> (Table, Vec<String>) {
        let mut table = tables::titles(&[
            "Task",
            "Method",
            "Runs",
            "IQM",
            "95% interval",
            "Random",
            "Optimum",
            "Covered",
            "Published",
        ]);
        let mut sources = Vec::new();
        for task in &self.tasks {
            let [random, optimum, mut published] = [task.random, task.optimum, task.published]
                .map(|mark| mark.map(|mark| mark.to_string()).unwrap_or_default());
            if let Some(source) = task.source {
                sources.extend((!sources.contains(&source)).then_some(source));
                let cited = 1 + sources.iter().take_while(|&&of| of != source).count();
                published = format!("{published} (note {cited})").trim_start().into();
            }
            let mut push = |scores: [String; 4], covered: Option<f64>| {
                let covered = covered.map(|of| format!("{:.0}%", 100.0 * of)).unwrap_or_default();
                let marks = [random.clone(), optimum.clone(), covered, published.clone()];
                table.push([task.task.into()].into_iter().chain(scores).chain(marks).collect());
            };
            for Score { method, runs, iqm, share_covered } in &task.methods {
                let (value, interval) = (number(iqm.value), tables::interval(iqm, number));
                push([method.to_string(), runs.to_string(), value, interval], *share_covered);
            }
            if task.methods.is_empty() {
                push(["", "0", "", ""].map(String::from), None);
            }
        }
        (table, (1..).zip(sources).map(|(note, of)| format!("Note {note}: {of}")).collect())
    }

    fn summary(&self) -> String {
        format!("A run's score is its last {}. {}", self.suite.metric, self.study.summary())
    }

    pub(crate) fn markdown(&self) -> String {
        let (table, sources) = self.table();
        let notes = sources.into_iter().chain([self.summary()]).map(|of| tables::literal(&of));
        let blocks = [tables::markdown_table(table)].into_iter().chain(notes);
        blocks
            .chain(self.study.faults().map(tables::markdown_table))
            .collect::<Vec<_>>()
            .join("\n\n")
    }

    /// The report of the suite `name`.
    pub(crate) fn page(&self, name: &str) -> String {
        let (table, sources) = self.table();
        let paragraph = |text: &String| element("p", text);
        let mut parts = vec![page::head(), element("h1", &format!("halflight benchmark: {name}"))];
        parts.push(paragraph(&self.suite.description));
        parts.extend(self.caveats.iter().map(|of| paragraph(&format!("Take care: {of}."))));
        parts.push(paragraph(&format!("{} {} {COVERED}", self.summary(), page::METHOD)));
        parts.push(page::table(table));
        parts.extend(sources.iter().map(paragraph));
        parts.extend(self.study.faults().map(|of| element("h2", "Left out") + &page::table(of)));
        let rivals = self.study.overall.iter().filter(|ranking| ranking.methods.len() > 1);
        parts.extend(rivals.map(page::overall_section));
        for marked in &self.tasks {
            let section = |task| page::task_section(marked.task, task, &marked.levels());
            parts.extend(marked.scored.map(section));
        }
        parts.push(page::folded("Every compared run", page::table(self.study.counted())));
        parts.join("\n") + "\n</html>\n"
    }
}

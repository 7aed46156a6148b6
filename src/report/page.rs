//! A study as one HTML page that needs no network and runs no script.

use halflight_solvers::assay::FrontPoint;

use super::{
    chart,
    study::{Ranking, SHOWN, Study, Task},
    tables::{IMPROVEMENT, OVERALL, Table},
};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>halflight report</title>
"#;
pub(super) const METHOD: &str = "IQM is the interquartile mean of the runs. Bands and intervals are 95% percentile \
    intervals from a bootstrap over the runs of each task; with fewer than about five runs they are too narrow. \
    The evaluation error is the standard error that comes from the luck of the episodes alone.";

pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// `text` in the element `tag`.
pub(super) fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

pub(super) fn table(table: Table) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        format!("<tr>{}</tr>\n", cells.iter().map(|cell| element(tag, cell)).collect::<String>())
    };
    let rows: String = table.iter().enumerate().map(row).collect();
    format!("<div class=\"wide\"><table>{rows}</table></div>")
}

pub(super) fn folded(title: &str, body: String) -> String {
    format!("<details>{}{body}</details>", element("summary", title))
}

/// The section of all tasks.
pub(super) fn overall_section(ranking: &Ranking) -> String {
    section("All tasks", OVERALL, "", "scaled score", ranking)
}

fn section(
    title: &str,
    description: &str,
    curves: &str,
    metric: &str,
    ranking: &Ranking,
) -> String {
    let methods = &ranking.methods;
    let key = |(place, method): (usize, &super::study::Method)| {
        format!("<li><i class=\"c{place}\"></i>{}. {}</li>", place + 1, escape(&method.method))
    };
    let legend: String = methods.iter().enumerate().take(SHOWN).map(key).collect();
    let mut parts = vec![element("h2", title), element("p", description)];
    if methods.len() > SHOWN {
        parts.push(element(
            "p",
            &format!("The best {SHOWN} of {} methods are drawn.", methods.len()),
        ));
    }
    parts.push(format!("<ul>{legend}</ul>"));
    parts.push(format!("<div class=\"plots\">{curves}{}</div>", chart::intervals(methods, metric)));
    parts.push(table(ranking.scores()));
    parts.extend(ranking.doubt().map(|of| element("p", &of)));
    if let Some(pairs) = ranking.pairs() {
        parts.extend([
            element("h3", "Probability of improvement"),
            element("p", IMPROVEMENT),
            table(pairs),
        ]);
    }
    parts.extend(ranking.settings().map(|of| folded("Settings that differ", table(of))));
    format!("<section>{}</section>", parts.join("\n"))
}

pub(super) fn head() -> String {
    format!("{HEAD}<style>\n{}</style>", include_str!("page.css"))
}

/// The section of one task, with `marks` drawn beside its model's bounds.
pub(super) fn task_section(title: &str, task: &Task, marks: &[(&'static str, f64)]) -> String {
    let bounds = task.lines.map(|of| [("blind", of.blind_value), ("optimal", of.optimal_upper)]);
    let is_unmarked = |bound: &(&str, f64)| marks.iter().all(|mark| mark.0 != bound.0);
    let levels: Vec<_> =
        bounds.iter().flatten().copied().filter(is_unmarked).chain(marks.to_vec()).collect();
    let plot =
        |(which, axis)| chart::curves(&task.ranking.methods, which, [axis, &task.metric], &levels);
    let curves: String =
        ["training steps", "seconds of training"].into_iter().enumerate().map(plot).collect();
    section(title, &task.description(), &curves, &task.metric, &task.ranking)
}

pub(crate) fn page(study: &Study) -> String {
    let mut parts = vec![
        head(),
        element("h1", "halflight report"),
        element("p", &format!("{} {METHOD}", study.summary())),
    ];
    parts.extend(study.faults().map(|of| element("h2", "Left out") + &table(of)));
    parts.extend(study.overall.iter().map(overall_section));
    parts.extend(study.tasks.iter().map(|task| task_section(&task.task, task, &[])));
    parts.push(folded("Every compared run", table(study.counted())));
    parts.join("\n") + "\n</html>\n"
}

/// The front of cost against uncertainty of one candidate, over its `rows`.
pub(crate) fn front_page(front: &[FrontPoint], rows: Table) -> String {
    let points: Vec<_> =
        front.iter().map(|of| [of.allowed_uncertainty, of.recommendation.expected_cost]).collect();
    let parts = [
        head(),
        element("h1", "Cost against uncertainty"),
        element(
            "p",
            "The expected cost of testing until only this share of the target's variance is left.",
        ),
        format!("<div class=\"plots\">{}</div>", chart::front(&points)),
        table(rows),
    ];
    parts.join("\n") + "\n</html>\n"
}

//! A study as one HTML page that needs no network and runs no script.

use halflight_solvers::assay::FrontPoint;

use super::{
    chart,
    study::{Ranking, SHOWN, Study},
    tables::{IMPROVEMENT, OVERALL, Table},
};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>halflight report</title>
"#;
const METHOD: &str = "IQM is the interquartile mean of the runs. Bands and intervals are 95% percentile \
    intervals from a bootstrap over the runs of each task; with fewer than about five runs they are too narrow.";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// `text` in the element `tag`.
fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

fn table(table: Table) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        format!("<tr>{}</tr>\n", cells.iter().map(|cell| element(tag, cell)).collect::<String>())
    };
    let rows: String = table.iter().enumerate().map(row).collect();
    format!("<div class=\"wide\"><table>{rows}</table></div>")
}

fn folded(title: &str, body: String) -> String {
    format!("<details>{}{body}</details>", element("summary", title))
}

/// The section of one task, or of all.
fn section(title: &str, description: &str, curves: &str, ranking: &Ranking) -> String {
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
    parts.push(format!("<div class=\"plots\">{curves}{}</div>", chart::intervals(methods)));
    parts.push(table(ranking.scores()));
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

pub(crate) fn page(study: &Study) -> String {
    let mut parts = vec![
        format!("{HEAD}<style>\n{}</style>", include_str!("page.css")),
        element("h1", "halflight report"),
        element("p", &format!("{} {METHOD}", study.summary())),
    ];
    parts.extend(study.faults().map(|of| element("h2", "Left out") + &table(of)));
    parts.extend(study.overall.iter().map(|ranking| section("All tasks", OVERALL, "", ranking)));
    for task in &study.tasks {
        let plot = |(which, axis)| chart::curves(&task.ranking.methods, which, axis, task.lines);
        let curves: String = ["steps", "seconds"].into_iter().enumerate().map(plot).collect();
        parts.push(section(&task.task, &task.description(), &curves, &task.ranking));
    }
    parts.push(folded("Every compared run", table(study.counted())));
    parts.join("\n") + "\n</html>\n"
}

/// The front of cost against uncertainty of one candidate, over its `rows`.
pub(crate) fn front_page(front: &[FrontPoint], rows: Table) -> String {
    let points: Vec<_> =
        front.iter().map(|of| [of.allowed_uncertainty, of.recommendation.expected_cost]).collect();
    let parts = [
        format!("{HEAD}<style>\n{}</style>", include_str!("page.css")),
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

//! The results of `halflight assay`, for people.

use halflight_solvers::assay::{Backtest, FrontPoint, Recommendation, Study};

use crate::cli::output::columns;

fn batch(tests: &[String]) -> String {
    if tests.is_empty() { "stop".into() } else { tests.join(" + ").replace(char::is_control, " ") }
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

/// A cost with about four digits.
fn amount(cost: f64) -> String {
    format!(
        "{cost:.*}",
        (3.0 - cost.max(1e-6).log10().floor()).clamp(0.0, if cost > 0.0 { 9.0 } else { 0.0 })
            as usize
    )
}

pub(super) fn recommendation(found: &Recommendation, study: &Study) -> String {
    let next = match found.decision {
        "certain" => "stop: the target is as certain as was asked".into(),
        "no-go" => "stop: no go, as the chance of the goal is too low".into(),
        "out-of-reach" => {
            "stop: the tests that are left will not make the target as certain as was asked".into()
        }
        _ => format!("run {}", batch(&found.tests)),
    };
    let votes = found.votes.iter().map(|vote| {
        format!("{} for {} (cost {})", vote.trees, batch(&vote.tests), amount(vote.cost))
    });
    let mut rows = vec![("next", next)];
    if !found.tests.is_empty() {
        rows.extend(
            votes.enumerate().map(|(place, vote)| (if place == 0 { "votes" } else { "" }, vote)),
        );
        rows.push(("expected cost", format!("{}, with later tests", amount(found.expected_cost))));
        let risks = [
            ("chance of a no-go", found.no_go_chance),
            ("chance of falling short", found.shortfall_chance),
        ];
        rows.extend(
            risks
                .into_iter()
                .filter(|risk| risk.1 > 0.0)
                .map(|(name, chance)| (name, percent(chance))),
        );
    }
    rows.extend([
        ("chance of the goal", percent(found.outlook.goal_chance)),
        (
            "uncertainty",
            format!("{:.3}, where {} is enough", found.outlook.uncertainty, study.uncertainty),
        ),
        ("similar cases", format!("{:.1}", found.outlook.similar_cases)),
    ]);
    columns(rows)
}

/// A header, and a row for each point.
pub(super) fn front(points: &[FrontPoint]) -> Vec<Vec<String>> {
    let row = |FrontPoint { allowed_uncertainty, recommendation: found, .. }: &FrontPoint| {
        vec![
            format!("{allowed_uncertainty:.1}"),
            amount(found.expected_cost),
            percent(found.shortfall_chance),
            batch(&found.tests),
        ]
    };
    let header =
        ["uncertainty", "expected cost", "falls short", "first batch"].map(String::from).into();
    std::iter::once(header).chain(points.iter().map(row)).collect()
}

pub(super) fn aligned(rows: &[Vec<String>]) -> String {
    let line = |row: &Vec<String>| {
        row.iter()
            .zip(&rows[0])
            .map(|(cell, title)| format!("{cell:0$}  ", title.len()))
            .collect::<String>()
    };
    rows.iter().map(|row| line(row).trim_end().to_string()).collect::<Vec<_>>().join("\n")
}

pub(super) fn backtest(found: &Backtest) -> String {
    let cost = format!(
        "{} ± {}, where every test costs {}",
        amount(found.mean_cost),
        amount(found.std_error),
        amount(found.full_panel)
    );
    let right = format!(
        "{}, where always the commoner one gets {}",
        percent(found.accuracy),
        percent(found.majority_accuracy)
    );
    let rule = found.rule_accuracy.map(|right| {
        format!("{} right, of the {} that it decides", percent(right), percent(found.rule_coverage))
    });
    let rows = [("cases", found.cases.to_string()), ("mean cost", cost), ("right verdicts", right)];
    columns(rows.into_iter().chain(rule.map(|rule| ("the study's rule", rule))))
}

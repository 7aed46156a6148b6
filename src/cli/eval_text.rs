//! What `halflight eval` prints for people.

use std::collections::BTreeMap;

use halflight_solvers::probe::ProbeScore;

use super::{eval::Kept, output::columns};
use crate::evaluate::{Difference, Evaluation, ExpertGap, Gap, SplitScore};

fn with_error(mean: f64, error: f64) -> String {
    format!("{mean:.4} ± {error:.4}")
}

/// A row for each of the user's metrics, whose names may hold control codes.
fn info_rows(
    means: &BTreeMap<String, f64>,
    errors: &BTreeMap<String, f64>,
) -> Vec<(String, String)> {
    let row = |(name, &mean): (&String, &f64)| {
        (format!("info/{}", name.escape_debug()), with_error(mean, errors[name]))
    };
    means.iter().map(row).collect()
}

/// A line for each policy.
pub(super) fn history_table(kept: &[Kept]) -> String {
    let cells = |Kept { step, score, .. }: &Kept| {
        let discounted = with_error(score.mean_discounted_return, score.discounted_std_error);
        let ours = [
            ("step", step.to_string()),
            ("return", with_error(score.mean_return, score.std_error)),
            ("discounted return", discounted),
            ("length", format!("{:.1}", score.mean_length)),
        ];
        let ours = ours.into_iter().map(|(name, cell)| (name.to_string(), cell));
        ours.chain(info_rows(&score.info, &score.info_std_error)).collect::<Vec<_>>()
    };
    let mut table: Vec<(String, Vec<String>)> = Vec::new();
    for (row, (title, cell)) in kept
        .iter()
        .enumerate()
        .flat_map(|(row, of)| cells(of).into_iter().map(move |cell| (row, cell)))
    {
        let column = table.iter().position(|of| of.0 == title).unwrap_or_else(|| {
            table.push((title, vec![String::new(); kept.len()]));
            table.len() - 1
        });
        table[column].1[row] = cell;
    }
    let mut lines = vec![String::new(); kept.len() + 1];
    for (title, cells) in &table {
        let column = || [title].into_iter().chain(cells);
        let width = column().map(|cell| cell.chars().count()).max().unwrap_or(0);
        lines
            .iter_mut()
            .zip(column())
            .for_each(|(line, cell)| *line += &format!("{cell:>width$}  "));
    }
    lines.iter().map(|line| line.trim_end()).collect::<Vec<_>>().join("\n")
}

pub(super) fn difference_text(of: &Difference) -> String {
    let discounted = of.mean_discounted_return.zip(of.discounted_std_error);
    let mut rows = vec![("return".to_string(), with_error(of.mean_return, of.std_error))];
    rows.extend(
        discounted.map(|(mean, error)| ("discounted return".into(), with_error(mean, error))),
    );
    columns(rows.into_iter().chain(info_rows(&of.info, &of.info_std_error)))
}

pub(super) fn text(score: &Evaluation) -> String {
    let discounted =
        format!("{:.4} ± {:.4}", score.mean_discounted_return, score.discounted_std_error);
    let gap = score.gap.map(|gap| gap_rows(gap, score.mean_discounted_return));
    let (blind, optimum) = gap.unzip();
    let mut rows = vec![
        (if score.trials.is_some() { "trials" } else { "episodes" }, score.episodes.to_string()),
        ("length", format!("{:.1}", score.mean_length)),
        ("return", format!("{:.4} ± {:.4}", score.mean_return, score.std_error)),
    ];
    rows.extend(blind);
    rows.push(("discounted return", format!("{discounted} (discount {})", score.discount)));
    // Without a model there is no belief, and the privileged fields have rows of their own.
    let belief = score
        .probe
        .filter(|_| score.has_belief)
        .map(|of| ("belief R²", probe_text(of, "the belief")));
    rows.extend(optimum.into_iter().flatten().chain(belief));
    rows.extend(score.exact_return.map(|exact| ("exact return", format!("{exact:.4}"))));
    rows.extend(score.expert.map(expert_row));
    rows.extend(score.effort.iter().map(|(&name, mean)| (name, format!("{mean:.1} a decision"))));
    if let Some(trials) = &score.trials {
        rows.extend(split_rows("training tasks", &trials.training_tasks));
        rows.extend(trials.held_out_tasks.iter().flat_map(|of| split_rows("held-out tasks", of)));
    }
    let rows = rows.into_iter().map(|(name, value)| (name.to_string(), value));
    let probes = score.privileged_probes.iter();
    let probes =
        probes.map(|(name, &of)| (format!("{} R²", name.escape_debug()), probe_text(of, "it")));
    columns(rows.chain(probes).chain(info_rows(&score.info, &score.info_std_error)))
}

type Row = (&'static str, String);

/// The rows that go above and below the discounted return.
fn gap_rows(gap: Gap, discounted_return: f64) -> (Row, Vec<Row>) {
    let Gap { optimal_lower: lower, optimal_upper: upper, blind_value: blind, .. } = gap;
    let caveat = if gap.bounds_apply { "" } else { " (does not apply)" };
    let mut below = vec![("optimal value", format!("{lower:.4} to {upper:.4}{caveat}"))];
    if let Some(least) = gap.share_covered {
        // Open bounds leave the share open too.
        let most = (discounted_return - blind) / (lower - blind);
        let share = match most.is_finite() && most > least + 0.005 {
            true => format!("{:.1}% to {:.1}%", 100.0 * least, 100.0 * most.min(least.max(1.0))),
            false => format!("{:.1}%", 100.0 * least),
        };
        below.push(("covered", format!("{share} of the way from blind to optimal")));
    }
    (("blind value", format!("{blind:.4}{caveat}")), below)
}

fn split_rows(name: &'static str, split: &SplitScore) -> Vec<Row> {
    let list = |values: &[f64]| {
        values.iter().map(|value| format!("{value:.2}")).collect::<Vec<_>>().join("  ")
    };
    let mut rows = vec![
        (
            name,
            format!("{:.4} ± {:.4} over {} tasks", split.mean_return, split.std_error, split.tasks),
        ),
        ("  by episode", list(&split.episode_returns)),
    ];
    if let Some(rate) = split.success_rate {
        rows.push(("  success rate", format!("{rate:.3}")));
        rows.push(("  success by task", list(&split.success_by_task)));
    }
    for (task, weights) in split.subtask_weights.iter().enumerate() {
        rows.push((if task == 0 { "  subtasks by task" } else { "" }, list(weights)));
    }
    rows
}

fn expert_row(of: ExpertGap) -> (&'static str, String) {
    let interval = of.optimality_gap_interval.map_or(String::new(), |[low, high]| {
        format!("95% interval {:.1}% to {:.1}%; ", 100.0 * low, 100.0 * high)
    });
    let (gap, expert) = (100.0 * of.optimality_gap, of.expert_return);
    ("optimality gap", format!("{gap:.1}% ({interval}the expert gets {expert:.4})"))
}

fn probe_text(probe: ProbeScore, what: &str) -> String {
    match (probe.memory_r2, probe.observation_r2) {
        (Some(memory), Some(observation)) => format!(
            "{memory:.3} from the memory, {observation:.3} from the observation ({} held-out steps)",
            probe.held_out_steps
        ),
        _ => format!("none, since {what} never changes under this policy"),
    }
}

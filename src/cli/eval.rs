//! `halflight eval`.

use std::path::PathBuf;

use halflight_envs::{ActionChoice, Result};
use halflight_solvers::probe::ProbeScore;

use super::{
    DEVICES, ExitCode, count,
    output::{Output, columns, notices},
};
use crate::{
    config::Registry,
    evaluate::{EvalOptions, ExpertGap, Gap, SplitScore, evaluate},
};

/// Score a run or a checkpoint.
#[derive(clap::Args)]
pub(super) struct Eval {
    #[command(flatten)]
    source: Source,
    /// Episodes to play.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = EvalOptions::default().episodes)]
    episodes: u64,
    /// Measure how well a linear read-out of the policy's memory predicts the exact belief.
    #[arg(long)]
    probe: bool,
    /// Where networks run. The run may have trained on any device.
    #[arg(long, value_parser = DEVICES, default_value = "cpu")]
    device: String,
}

/// A checkpoint, and how to play it.
#[derive(clap::Args)]
pub(super) struct Source {
    /// A run folder, or one checkpoint in it.
    #[arg(value_name = "RUN|CHECKPOINT")]
    pub(super) path: PathBuf,
    #[command(flatten)]
    pub(super) playing: Playing,
}

/// The flags of every command that plays a checkpoint.
#[derive(clap::Args)]
pub(super) struct Playing {
    /// The seed of the episodes.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 0)]
    seed: u64,
    /// Another base task. The run's wrappers stay.
    #[arg(long)]
    env: Option<String>,
    /// Change a key of the run's [env] table.
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Take the run's best checkpoint, not its latest.
    #[arg(long)]
    best: bool,
    /// Draw actions from the policy.
    #[arg(long, conflicts_with = "greedy")]
    sample: bool,
    /// Take the likeliest actions, even if the run sets eval.sample.
    #[arg(long)]
    greedy: bool,
}

impl Playing {
    pub(super) fn options(&self, episodes: u64) -> EvalOptions {
        let choices = [(self.sample, ActionChoice::Sample), (self.greedy, ActionChoice::Greedy)];
        EvalOptions {
            episodes,
            seed: self.seed,
            env: self.env.clone(),
            set: self.set.clone(),
            best: self.best,
            choice: choices.into_iter().find_map(|(chosen, choice)| chosen.then_some(choice)),
            ..EvalOptions::default()
        }
    }
}

impl Eval {
    pub(super) fn run(self, output: Output) -> Result<ExitCode> {
        let options = EvalOptions {
            probe: self.probe,
            device: self.device,
            ..self.source.playing.options(self.episodes)
        };
        let score = evaluate(&Registry::default(), &self.source.path, &options)?;
        notices(&score.notices);
        let discounted =
            format!("{:.4} ± {:.4}", score.mean_discounted_return, score.discounted_std_error);
        let gap = score.gap.map(|gap| gap_rows(gap, score.mean_discounted_return));
        let (blind, optimum) = gap.unzip();
        let mut rows = vec![
            (
                if score.trials.is_some() { "trials" } else { "episodes" },
                score.episodes.to_string(),
            ),
            ("length", format!("{:.1}", score.mean_length)),
            ("return", format!("{:.4} ± {:.4}", score.mean_return, score.std_error)),
        ];
        rows.extend(blind);
        rows.push(("discounted return", format!("{discounted} (discount {})", score.discount)));
        rows.extend(optimum.into_iter().flatten().chain(score.probe.map(probe_row)));
        rows.extend(score.exact_return.map(|exact| ("exact return", format!("{exact:.4}"))));
        rows.extend(score.expert.map(expert_row));
        rows.extend(
            score.effort.iter().map(|(&name, mean)| (name, format!("{mean:.1} a decision"))),
        );
        if let Some(trials) = &score.trials {
            rows.extend(split_rows("training tasks", &trials.training_tasks));
            rows.extend(
                trials.held_out_tasks.iter().flat_map(|of| split_rows("held-out tasks", of)),
            );
        }
        output.result(&score, columns(rows))
    }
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

fn probe_row(probe: ProbeScore) -> Row {
    let text = match (probe.memory_r2, probe.observation_r2) {
        (Some(memory), Some(observation)) => format!(
            "{memory:.3} from the memory, {observation:.3} from the observation ({} held-out steps)",
            probe.held_out_steps
        ),
        _ => "none, since the belief never changes under this policy".into(),
    };
    ("belief R²", text)
}

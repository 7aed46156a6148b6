//! `halflight eval`.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use halflight_envs::{ActionChoice, Error, Result};
use serde::Serialize;
use serde_json::json;

use super::{
    DEVICES, ExitCode, count, count_in,
    eval_text::{difference_text, history_table, text},
    output::{Output, OutputFile, notices},
};
use crate::{
    checkpoint::{Checkpoint, MANIFEST, find_checkpoint, history},
    config::Registry,
    evaluate::{Difference, EvalOptions, Evaluation, evaluate, write_episodes},
};

/// Score a run or a checkpoint.
#[derive(clap::Args)]
pub(super) struct Eval {
    #[command(flatten)]
    source: Source,
    /// Episodes to play.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = EvalOptions::default().episodes)]
    episodes: u64,
    /// Measure how well a linear read-out of the policy's memory predicts the exact belief, and any privileged state.
    #[arg(long)]
    probe: bool,
    /// Where networks run. The run may have trained on any device.
    #[arg(long, value_parser = DEVICES, default_value = "cpu")]
    device: String,
    /// Threads to compute on.
    #[arg(long, value_name = "N", value_parser = count_in(1..=256usize))]
    threads: Option<usize>,
    /// Score each policy that the run kept with checkpoint.keep.
    #[arg(long, conflicts_with_all = ["best", "against"])]
    all: bool,
    /// Play another policy on the same episodes, and give the paired difference.
    #[arg(long, value_name = "RUN|CHECKPOINT")]
    against: Option<PathBuf>,
    /// Write a row for each episode: its seed, return, length and the task's own metrics.
    #[arg(long, value_name = "FILE.csv")]
    episodes_out: Option<PathBuf>,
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

/// The score of one of a run's kept policies.
#[derive(Serialize)]
pub(super) struct Kept {
    checkpoint: String,
    pub(super) step: u64,
    #[serde(flatten)]
    pub(super) score: Evaluation,
}

#[derive(Serialize)]
struct Compared<'a> {
    #[serde(flatten)]
    score: &'a Evaluation,
    against: &'a Evaluation,
    difference: &'a Difference,
}

impl Eval {
    pub(super) fn run(self, registry: &Registry, output: Output) -> Result<ExitCode> {
        let options = EvalOptions {
            probe: self.probe,
            device: self.device.clone(),
            threads: self.threads,
            ..self.source.playing.options(self.episodes)
        };
        let file = self.episodes_out.as_deref().map(episodes_file).transpose()?;
        let write = |scores: &[(String, &Evaluation)]| {
            file.map_or(Ok(()), |file| file.write(|out| write_episodes(scores, out)))
        };
        let path = &self.source.path;
        if self.all {
            let kept = score_history(registry, path, &options)?;
            write(&kept.iter().map(|of| (of.checkpoint.clone(), &of.score)).collect::<Vec<_>>())?;
            return output.result(&json!({ "checkpoints": kept }), history_table(&kept));
        }
        let mut score = evaluate(registry, path, &options)?;
        let Some(other) = &self.against else {
            notices(&score.notices);
            write(&[(String::new(), &score)])?;
            return output.result(&score, text(&score));
        };
        let best = options.best && !other.join(MANIFEST).exists();
        let against = evaluate(registry, other, &EvalOptions { best, probe: false, ..options })?;
        if !score.shares_task_with(&against) {
            score.notices.push(
                "the two play different tasks, so only the seeds are paired; `--env` and `--set` \
                 give both the same"
                    .into(),
            );
        }
        notices(&score.notices);
        notices(
            &against
                .notices
                .iter()
                .filter(|of| !score.notices.contains(of))
                .cloned()
                .collect::<Vec<_>>(),
        );
        write(&[(path.display().to_string(), &score), (other.display().to_string(), &against)])?;
        let difference = score.minus(&against);
        let blocks = format!(
            "{}\n\nagainst {}\n{}\n\npaired difference\n{}",
            text(&score),
            other.display(),
            text(&against),
            difference_text(&difference)
        );
        output
            .result(&Compared { score: &score, against: &against, difference: &difference }, blocks)
    }
}

fn episodes_file(path: &Path) -> Result<OutputFile<'_>> {
    match path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("csv")) {
        true => OutputFile::new(path, &[]),
        false => Err(Error::input(format!("--episodes-out: {} must end in .csv", path.display()))),
    }
}

fn score_history(registry: &Registry, run: &Path, options: &EvalOptions) -> Result<Vec<Kept>> {
    let (kept, mut told) = (history::kept(run), BTreeSet::new());
    if kept.is_empty() {
        find_checkpoint(run, false)?;
        return Err(Error::input(format!(
            "{} has no kept policies; `--all` takes a run that was trained with `checkpoint.keep`",
            run.display()
        )));
    }
    let score = |(_, name): (u64, String)| {
        let checkpoint = Checkpoint::of_run(run, &name)?;
        let score = evaluate(registry, &checkpoint.path, options)?;
        let new = score.notices.iter().filter(|&notice| told.insert(notice.clone()));
        notices(&new.cloned().collect::<Vec<_>>());
        Ok(Kept {
            checkpoint: checkpoint.path.display().to_string(),
            step: checkpoint.step(),
            score,
        })
    };
    kept.into_iter().map(score).collect()
}

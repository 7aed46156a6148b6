//! The episodes behind a score: their means, their table, and two policies' paired difference.

use std::{collections::BTreeMap, fs, io};

use halflight_envs::{
    EnvConfig, Episode,
    model::is_model_path,
    table::{Cell, TableWriter},
};
use serde::Serialize;

use super::{Evaluation, evaluator::mean_and_error};

/// One episode of an evaluation.
#[derive(Clone, Debug)]
pub(crate) struct Played {
    pub(super) totals: Episode,
    /// What the task's `reset` was given.
    pub(super) seed: u64,
    pub(super) info: BTreeMap<String, f64>,
}

/// The mean of each name among `values`, and its standard error.
pub(super) fn means<'a>(
    values: impl Iterator<Item = (&'a String, f64)>,
) -> (BTreeMap<String, f64>, BTreeMap<String, f64>) {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    values.for_each(|(name, value)| by_name.entry(name).or_default().push(value));
    let summarise = |(name, values): (&String, Vec<f64>)| {
        let (mean, error) = mean_and_error(&values);
        ((name.clone(), mean), (name.clone(), error))
    };
    by_name.into_iter().map(summarise).unzip()
}

/// One policy's score minus another's, episode by episode. Luck that both share cancels.
#[derive(Serialize)]
pub(crate) struct Difference {
    pub(crate) mean_return: f64,
    pub(crate) std_error: f64,
    /// `None` if the two have different discounts.
    pub(crate) mean_discounted_return: Option<f64>,
    pub(crate) discounted_std_error: Option<f64>,
    pub(crate) info: BTreeMap<String, f64>,
    pub(crate) info_std_error: BTreeMap<String, f64>,
}

impl Evaluation {
    /// This score minus `other`, which is of the same seed and number of episodes.
    pub(crate) fn minus(&self, other: &Self) -> Difference {
        let pairs = || self.played.iter().zip(&other.played);
        let of = |value: fn(&Episode) -> f64| {
            let gaps = pairs().map(|(ours, theirs)| value(&ours.totals) - value(&theirs.totals));
            mean_and_error(&gaps.collect::<Vec<_>>())
        };
        let (mean_return, std_error) = of(|episode| episode.total_return);
        let (mean_discounted_return, discounted_std_error) =
            (self.discount == other.discount).then(|| of(|of| of.discounted_return)).unzip();
        let (info, info_std_error) = means(pairs().flat_map(|(ours, theirs)| {
            ours.info
                .iter()
                .filter_map(|(name, value)| Some((name, value - theirs.info.get(name)?)))
        }));
        Difference {
            mean_return,
            std_error,
            mean_discounted_return,
            discounted_std_error,
            info,
            info_std_error,
        }
    }

    /// Whether both played the same task, apart from its wrappers.
    pub(crate) fn shares_task_with(&self, other: &Self) -> bool {
        // Each checkpoint has its own copy of a model file.
        let identity = |task: &EnvConfig| match is_model_path(&task.id) {
            true => fs::read(&task.id).ok(),
            false => Some(task.id.clone().into_bytes()),
        };
        let (ours, theirs) = (&self.task, &other.task);
        (identity(ours), &ours.args, ours.time_limit)
            == (identity(theirs), &theirs.args, theirs.time_limit)
    }
}

/// A CSV row for each episode of each named score. The names get a column if there are several.
pub(crate) fn write_episodes(
    scores: &[(String, &Evaluation)],
    out: &mut dyn io::Write,
) -> io::Result<()> {
    const OURS: [&str; 6] =
        ["checkpoint", "episode", "seed", "return", "discounted_return", "length"];
    let skipped = usize::from(scores.len() == 1);
    let mut metrics: Vec<_> = scores.iter().flat_map(|(_, score)| score.info.keys()).collect();
    metrics.sort();
    metrics.dedup();
    let title = |name: &&String| match OURS.contains(&name.as_str()) || name.starts_with("info/") {
        true => format!("info/{name}"),
        false => name.to_string(),
    };
    let ours = OURS[skipped..].iter().map(|name| name.to_string());
    let mut table =
        TableWriter::new(out, &ours.chain(metrics.iter().map(title)).collect::<Vec<_>>())?;
    for (name, score) in scores {
        for Played { totals, seed, info } in &score.played {
            let seed = seed.to_string();
            let cells = [
                Cell::Text(name),
                Cell::Whole(totals.number as usize),
                Cell::Text(&seed),
                Cell::Number(totals.total_return),
                Cell::Number(totals.discounted_return),
                Cell::Whole(totals.length as usize),
            ];
            let value = |name: &&String| Cell::Number(*info.get(*name).unwrap_or(&f64::NAN));
            table.row(cells.into_iter().skip(skipped).chain(metrics.iter().map(value)))?;
        }
    }
    table.finish()
}

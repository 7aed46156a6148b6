//! How far a policy falls short of a task's own expert.

use halflight_envs::{Benchmark, EnvBatch, Episode};
use serde::Serialize;

/// The optimality gap: the share of the optimal return that is lost, in the mean over hidden tasks.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct ExpertGap {
    /// The expert's mean discounted return in the same episodes.
    pub expert_return: f64,
    /// The gap. A policy that knows more than the expert can have a negative one.
    pub optimality_gap: f64,
    /// Its 95% Student-t interval over the hidden tasks, if several were played.
    pub optimality_gap_interval: Option<[f64; 2]>,
}

/// Sets each episode beside the expert's play with the same luck, which removes most of the noise.
pub(super) struct ExpertTally {
    running: Vec<Option<Benchmark>>,
    /// For each hidden task: the episodes, their gaps and the expert's returns.
    totals: Vec<[f64; 3]>,
}

impl ExpertTally {
    /// Episode `n` is played in the hidden task `n % tasks`.
    pub(super) fn new(slots: usize, tasks: usize) -> Self {
        Self { running: vec![None; slots], totals: vec![[0.0; 3]; tasks] }
    }

    /// Call this before each step.
    pub(super) fn watch(&mut self, envs: &EnvBatch) {
        for slot in (0..envs.slots()).filter(|&slot| envs.observations().first[slot]) {
            self.running[slot] = envs.env(slot).and_then(|env| env.benchmark());
        }
    }

    pub(super) fn add(&mut self, episode: &Episode) {
        let (number, tasks) = (episode.number as usize, self.totals.len());
        if let Some(Benchmark { expert_return, optimum }) =
            self.running[number % self.running.len()].filter(|of| of.optimum != 0.0)
        {
            let more =
                [1.0, (expert_return - episode.discounted_return) / optimum.abs(), expert_return];
            self.totals[number % tasks]
                .iter_mut()
                .zip(more)
                .for_each(|(total, more)| *total += more);
        }
    }

    pub(super) fn gap(&self) -> Option<ExpertGap> {
        let played: Vec<_> = self.totals.iter().filter(|totals| totals[0] > 0.0).collect();
        let sum = |part: usize| played.iter().map(|totals| totals[part]).sum::<f64>();
        let (gap, error) = super::evaluator::mean_and_error(
            &played.iter().map(|totals| totals[1] / totals[0]).collect::<Vec<_>>(),
        );
        let reach = Some(played.len().checked_sub(1)?)
            .filter(|&freedom| freedom > 0)
            .map(|freedom| error * student(freedom));
        Some(ExpertGap {
            expert_return: sum(2) / sum(0),
            optimality_gap: gap,
            optimality_gap_interval: reach.map(|reach| [gap - reach, gap + reach]),
        })
    }
}

/// The 97.5% point of Student's t: from a table, then by its series in 1 / `freedom`.
fn student(freedom: usize) -> f64 {
    let series = || {
        [1.5895, 2.5558, 2.8225, 2.3723, 1.96]
            .iter()
            .fold(0.0, |sum, term| sum / freedom as f64 + term)
    };
    [12.706, 4.303, 3.182].get(freedom - 1).copied().unwrap_or_else(series)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_series_matches_the_table_of_students_t() {
        for (freedom, point) in [(4, 2.776), (9, 2.262), (19, 2.093), (99, 1.984)] {
            assert!((super::student(freedom) - point).abs() < 1.5e-3, "{freedom}");
        }
    }
}

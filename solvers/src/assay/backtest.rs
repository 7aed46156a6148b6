//! How the planner would have done on each past case, had it known only the others.

use halflight_envs::{Error, Result};
use serde::Serialize;

use super::{Candidate, Casebook, Outlook, Study};

/// One case, planned from its predictors and answered with its real results.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Replay {
    /// Its row among the cases, from 0.
    pub case: usize,
    /// The batches that were run.
    pub batches: Vec<Vec<String>>,
    /// Their cost.
    pub cost: f64,
    /// Whether the chance of the goal was a half or more at the end, and `least_chance` or more.
    pub go: bool,
    /// Whether its target meets the goal.
    pub good: bool,
    /// The verdict of the study's rule, if it gives one.
    pub rule: Option<bool>,
    /// What was known at the end.
    #[serde(flatten)]
    pub outlook: Outlook,
}

/// A leave-one-out test.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Backtest {
    /// The cases that were left out in turn: those with every result and a target.
    pub cases: usize,
    /// Their mean cost.
    pub mean_cost: f64,
    /// Its standard error.
    pub std_error: f64,
    /// The cost of running every test.
    pub full_panel: f64,
    /// The share of right verdicts.
    pub accuracy: f64,
    /// That of always giving the commoner verdict.
    pub majority_accuracy: f64,
    /// The share of the cases that the study's rule decides.
    pub rule_coverage: f64,
    /// The share of those that it gets right.
    pub rule_accuracy: Option<f64>,
    /// Each case.
    pub replays: Vec<Replay>,
}

impl Casebook {
    /// Leaves out each of the first `most` complete cases. `progress` is told how many are done, of how many.
    pub fn backtest(
        &self,
        most: usize,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Backtest> {
        let is_complete = |&case: &usize| {
            self.columns[self.study.predictors.len()..].iter().all(|column| !column[case].is_nan())
        };
        let (cases, mut replays) =
            ((0..self.cases()).filter(is_complete).take(most).collect::<Vec<_>>(), Vec::new());
        if cases.is_empty() {
            return Err(Error::input(
                "a back-test needs a case that has the result of every assay, and a target",
            ));
        }
        for &case in &cases {
            progress(replays.len(), cases.len());
            replays.push(
                self.replay(case)
                    .map_err(|error| error.at(format_args!("without case {}", case + 1)))?,
            );
        }
        let count = cases.len() as f64;
        let mean = |of: &dyn Fn(&Replay) -> f64| replays.iter().map(of).sum::<f64>() / count;
        let (mean_cost, good, rule_coverage) =
            (mean(&|of| of.cost), mean(&|of| of.good.into()), mean(&|of| of.rule.is_some().into()));
        Ok(Backtest {
            cases: cases.len(),
            mean_cost,
            std_error: (mean(&|of| (of.cost - mean_cost).powi(2)) / (count - 1.0).max(1.0)).sqrt(),
            full_panel: self.full_panel(),
            accuracy: mean(&|of| (of.go == of.good).into()),
            majority_accuracy: good.max(1.0 - good),
            rule_coverage,
            rule_accuracy: (rule_coverage > 0.0)
                .then(|| mean(&|of| (of.rule == Some(of.good)).into()) / rule_coverage),
            replays,
        })
    }

    fn replay(&self, case: usize) -> Result<Replay> {
        let mut columns = self.columns.clone();
        let truth: Vec<f64> = columns.iter_mut().map(|column| column.remove(case)).collect();
        let (others, mut known) =
            (Self::new(self.study.clone(), columns)?, Candidate(truth.clone()));
        known.0[self.study.predictors.len()..].fill(f64::NAN);
        let (mut batches, mut cost) = (Vec::new(), 0.0);
        while let Some(&(set @ 1.., _)) = others.poll(&known).first() {
            others.columns_of(set).for_each(|column| known.0[column] = truth[column]);
            batches.push(others.test_names(set));
            cost += others.cost(set);
        }
        let outlook = others.outlook(&known);
        let go = outlook.goal_chance >= self.study.least_chance.max(0.5);
        Ok(Replay {
            case,
            batches,
            cost,
            go,
            good: self.is_good(case),
            rule: verdict(&self.study, &truth),
            outlook,
        })
    }
}

fn verdict(study: &Study, values: &[f64]) -> Option<bool> {
    let rule = study.rule.as_ref()?;
    let read = study
        .predictors
        .iter()
        .zip(values)
        .filter(|(of, _)| rule.columns.contains(&of.column))
        .map(|(_, &value)| value);
    match read.clone().any(|value| value > rule.no_go_above) {
        true => Some(false),
        false => read.into_iter().all(|value| value < rule.go_below).then_some(true),
    }
}

//! Which evaluation is the best so far.

use halflight_envs::did_you_mean;

use super::state::Tally;
use crate::{
    config::{EvalPlan, metric_names},
    evaluate::Evaluation,
};

impl Tally {
    /// Whether `found` is at least as good as all before it. The error is a notice that it lacks
    /// the plan's metric.
    pub(super) fn note_score(
        &mut self,
        plan: &EvalPlan,
        found: &Evaluation,
        has_discount: bool,
    ) -> Result<bool, String> {
        let minimize = plan.minimize == Some(true);
        let score = match &plan.metric {
            Some(metric) => value_of(metric, found)? * if minimize { -1.0 } else { 1.0 },
            // A task that is defined with a discount is judged by it.
            None if has_discount => found.exact_return.unwrap_or(found.mean_discounted_return),
            None => found.mean_return,
        };
        // A run may be resumed with another metric, whose scores are on another scale.
        let criterion = plan.metric.as_ref().map(|metric| (metric.clone(), minimize));
        let is_best = self.best_by != criterion || self.best_score.is_none_or(|best| score >= best);
        if is_best {
            (self.best_score, self.best_by) = (Some(score), criterion);
        }
        Ok(is_best)
    }
}

fn value_of(metric: &str, found: &Evaluation) -> Result<f64, String> {
    let scalars = found.scalars();
    let value = |name: &String| scalars.iter().find(|of| of.0 == *name).map(|of| of.1);
    metric_names(metric).iter().find_map(value).ok_or_else(|| {
        let names = scalars.iter().map(|(name, _)| name.as_str());
        let near = did_you_mean(metric, names.chain(found.info.keys().map(String::as_str)));
        format!(
            "an evaluation has no `{metric}`, the `eval.metric`, so it cannot become `best`{near}"
        )
    })
}

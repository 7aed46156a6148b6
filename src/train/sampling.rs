//! Whether a finished policy should draw its actions.
//!
//! Where the state is hidden, the best policy that a network can hold may be a random one. Its
//! likeliest action can then repeat one mistake until the episode ends.

use halflight_envs::{ActionChoice, Policy, Result};

use super::state::Tally;
use crate::evaluate::{Evaluation, Evaluator};

/// Whether a mean with its standard error is above another by two standard errors of the difference.
fn is_above((mean, error): (f64, f64), other: &Evaluation) -> bool {
    mean > other.mean_return + 2.0 * error.hypot(other.std_error)
}

/// The evaluation with drawn actions, if it and training both scored clearly more than `greedy`.
pub(super) fn if_better(
    greedy: &Evaluation,
    tally: &Tally,
    evaluator: &mut Evaluator,
    policy: &dyn Policy,
) -> Result<Option<Evaluation>> {
    if !tally.recent_mean_and_error().is_some_and(|trained| is_above(trained, greedy)) {
        return Ok(None);
    }
    let drawn = evaluator.score(policy, ActionChoice::Sample, |_, _| Ok(()))?;
    Ok(is_above((drawn.mean_return, drawn.std_error), greedy).then_some(drawn))
}

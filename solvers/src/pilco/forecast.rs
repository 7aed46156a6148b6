//! The forecast of an episode under a policy (Sections 3.4 and 4.2).

use super::{
    Forecast,
    config::Problem,
    dynamics::Model,
    gaussian::{Belief, Moments},
};
use crate::tape::Var;

/// The belief after one more step. `policy` gives the action's moments from those of what it reads.
pub(super) fn advance(
    belief: &Belief,
    kind: Forecast,
    model: &Model,
    policy: impl Fn(&Belief) -> Moments,
) -> Belief {
    let joint = match kind {
        Forecast::Filtered => {
            let updated = belief.anticipated(&model.sensor);
            let spread = updated.spread.clone().expect("an update gives one");
            updated
                .with_action(&spread, &policy(&Belief::known(updated.mean.clone(), spread.clone())))
        }
        Forecast::Unfiltered => {
            let reading = Belief::known(belief.mean.clone(), &belief.total + &model.sensor);
            belief.with_action(&belief.total, &policy(&reading))
        }
        Forecast::Map => {
            let (updated, _) = belief.observed(&belief.mean, &model.sensor);
            updated.with_known_action(policy(&Belief::at(updated.mean.clone())).output.mean)
        }
    };
    model.predict(&joint)
}

/// J: the sum of the expected costs of the states that the actions lead to.
pub(super) fn loss(
    problem: &Problem,
    kind: Forecast,
    model: &Model,
    policy: impl Fn(&Belief) -> Moments,
) -> Var {
    let (mut belief, mut loss) = (Belief::of_start(&problem.start), Var::from(0.0));
    for _ in 0..problem.horizon {
        belief = advance(&belief, kind, model, &policy);
        loss = loss + belief.cost(&problem.cost, &problem.angles);
    }
    loss
}

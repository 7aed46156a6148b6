//! The future reaches the loss, and not acting.

use super::*;
use crate::methods::testing::{Run, actions_of};

fn with_foresight(task: &str, future: &str) -> Run<Ppo> {
    let future = ForesightConfig::parse(future);
    Run::new((task, 4, 1000), "rollout_length = 25", |settings, setup| {
        Ppo::new(settings, setup, Some(&future))
    })
}

#[test]
fn actions_are_unchanged_when_all_hindsight_is_nan() {
    for (task, future) in
        [("umbrella", "auxiliary = 'force'"), ("pendulum", "encoder = 'transformer'")]
    {
        let mut run = with_foresight(task, future);
        run.play(50);
        let actions = |ppo: &Ppo| {
            [ActionChoice::Sample, ActionChoice::Greedy]
                .map(|choice| actions_of(&ppo.policy, task, choice))
        };
        let before = actions(&run.agent);
        run.agent.policy.network.latent.spoil_hindsight();
        assert_eq!(before, actions(&run.agent), "{task}");

        // Exploring goes on as well, until the update that reads the posterior.
        run.play(24);
        let update = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run.play(1)));
        let message = update.unwrap_err().downcast::<String>().unwrap();
        assert!(message.contains("the gradient of the actor-critic is NaN"), "{message}");
    }
}

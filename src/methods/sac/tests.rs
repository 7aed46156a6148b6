//! The future reaches the losses, and neither acting nor the targets.

use halflight_envs::rng;

use super::*;
use crate::methods::testing::{Run, actions_of};

#[test]
fn actions_and_targets_are_unchanged_when_all_hindsight_is_nan() {
    for (task, settings, future) in [
        ("umbrella", "memory.kind = 'none'", "auxiliary = 'vpn'"),
        ("pendulum", "memory.kind = 'none'", "auxiliary = 'force'"),
        ("pendulum", "memory.kind = 'gru'", "encoder = 'transformer'\nlook_ahead = 30"),
    ] {
        let (future, settings) = (
            ForesightConfig::parse(future),
            format!("learning_starts = 200\nbatch_size = 4\n{settings}"),
        );
        let mut run = Run::new((task, 2, 1000), &settings, |settings, setup| {
            Sac::new(Variant::Sac, settings, setup, Some(&future))
        });
        run.play(150);
        let mut sac = run.agent;
        let batch = sac.experience.draw(&sac.config.sampling(), None, &sac.policy.inputs, 0.0);
        let observe = |sac: &Sac| {
            let (gradients, [_, targets]) =
                sac.gradients(&batch, &mut rng::seeded(0), &mut Metrics::default());
            let actions = [ActionChoice::Sample, ActionChoice::Greedy]
                .map(|choice| actions_of(&sac.policy, task, choice));
            let Network { judge, player, .. } = &sac.policy.network;
            ((actions, targets), [gradients.norm(&judge.latent), gradients.norm(&player.latent)])
        };
        let (before, norms) = observe(&sac);
        assert!(norms.iter().all(|&norm| norm > 0.0), "{task}: {norms:?}");
        sac.policy.network.judge.latent.spoil_hindsight();
        sac.policy.network.player.latent.spoil_hindsight();
        let (after, norms) = observe(&sac);
        assert!(norms.iter().all(|norm| norm.is_nan()), "{task}: the losses must read it");
        assert_eq!(before, after, "{task}");
    }
}

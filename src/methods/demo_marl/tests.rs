use halflight_envs::{EnvConfig, EnvSpec};

use super::*;
use crate::agent::MemoryBudget;

fn agent() -> (DemoMarl, EnvSpec) {
    let mut task = EnvConfig::new("box-pushing");
    task.time_limit = Some(4);
    let (spec, budget) = (task.spec().unwrap(), MemoryBudget::unlimited());
    let agent = DemoMarl::new(
        &mut Settings::new(Default::default()),
        &Setup::plain(&spec, &budget, 4, 1000),
    )
    .unwrap();
    (agent, spec)
}

#[test]
fn demonstrations_teach_the_actor_and_not_the_critic() {
    let after = |shift: f64| {
        let (mut agent, _) = agent();
        let mut episodes: Vec<_> = (0..4).map(|_| agent.demonstration()).collect();
        episodes[2..].iter_mut().flatten().for_each(|moment| {
            (moment.reward, moment.state) =
                (moment.reward + shift, moment.state + shift as usize % 2)
        });
        agent.update(&episodes, 2, &mut Metrics::default()).unwrap();
        let critic = Archive::write(|archive| archive.module("critic", &mut agent.critic)).unwrap();
        (critic, Archive::write(|archive| agent.keep_policy(archive)).unwrap())
    };
    let (plain, changed) = (after(0.0), after(301.0));
    assert!(plain.0 == changed.0 && plain.1 != changed.1);
    assert!(
        plain.0
            != Archive::write(|archive| archive.module("critic", &mut agent().0.critic)).unwrap()
    );
}

#[test]
fn a_player_is_not_moved_by_what_another_sees() {
    let (agent, spec) = agent();
    let after = |other: f32| {
        let (mut seen, mut memory, mut actions) =
            (Observations::new(&spec, 1), Memory::new(1, agent.actor.memory_width()), [0.0; 2]);
        for own in [1.0, 3.0, 0.0] {
            seen.follow(0, (&[2.0, other], other), &[own, other], None);
            agent
                .actor
                .act(&seen, &mut memory, ActionChoice::Greedy, &mut rng::seeded(0), &mut actions)
                .unwrap();
        }
        let (first, second) = memory.values().split_at(agent.actor.memory_width() / 2);
        ((first.to_vec(), actions[0]), second.to_vec())
    };
    assert!(after(0.0).0 == after(3.0).0 && after(0.0).1 != after(3.0).1);
}

//! What a run asks of a GPU.

use super::state::RunState;
use crate::{
    config::{Config, Registry, RunPlan},
    device::Traffic,
};

/// What the first `steps` steps of all environments ask of the device, in acting and in learning.
fn traffic_of(registry: &Registry, config: &Config, steps: usize) -> [Traffic; 2] {
    let mut plan = RunPlan::new(registry, config).unwrap();
    let (mut state, mut all) =
        (RunState::new(plan.start(registry, config).unwrap()), Traffic::default());
    all.during(|| (0..steps).for_each(|_| state.step().unwrap()));
    let Traffic { reads, uploads, .. } = state.traffic;
    [
        Traffic { reads: all.reads - reads, uploads: all.uploads - uploads, updates: 0 },
        state.traffic,
    ]
}

#[test]
fn acting_and_updating_take_one_upload_each_and_acting_one_read() {
    let device = std::env::var("HALFLIGHT_TEST_DEVICE").unwrap_or("wgpu".into());
    for (agent, settings) in [
        ("ppo", &["agent.rollout_length=10", "agent.epochs=2", "agent.minibatches=2"][..]),
        ("rql-ais", &["agent.learning_starts=0", "agent.update_every=8"]),
        ("sac", &["agent.learning_starts=0", "agent.update_every=8"]),
    ] {
        let mut config = Config::default();
        let named = [format!("agent.kind={agent}"), format!("device={device}")];
        let fixed = ["env.id=t-maze", "env.count=4", "env.time_limit=7", "steps=1000"];
        for setting in named.iter().map(String::as_str).chain(fixed).chain(settings.iter().copied())
        {
            config.set(setting).unwrap();
        }
        let [acting, learning] = traffic_of(&Registry::default(), &config, 40);
        assert!(acting.uploads == 40 && acting.reads <= 40, "{agent}: {acting:?}");
        // PPO's critic also reads each of the four rollouts.
        let rollouts = if agent == "ppo" { 4 } else { 0 };
        assert!(learning.updates >= 10, "{agent}: {learning:?}");
        assert_eq!(learning.uploads, learning.updates + rollouts, "{agent}");
        assert!(learning.reads <= learning.updates / 3, "{agent}: {learning:?}");
    }
}

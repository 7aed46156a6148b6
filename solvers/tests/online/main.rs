//! The online planners and their tasks, against exact values, other simulators and the papers' figures.

mod assay;
mod belief_tree;
mod factored;

use halflight_envs::{ActionChoice, EnvConfig, Memory, Policy, rng};

/// The mean return of `episodes` of equal length, and its standard error.
fn score(task: &EnvConfig, policy: &dyn Policy, episodes: usize) -> (f64, f64) {
    let (mut envs, rng) = (task.build(episodes, 0).unwrap(), &mut rng::seeded(0));
    let (mut memory, mut actions) =
        (Memory::new(episodes, policy.memory_width()), vec![0.0; episodes]);
    while envs.transitions().finished.is_empty() {
        policy
            .act(envs.observations(), &mut memory, ActionChoice::Greedy, rng, &mut actions)
            .unwrap();
        envs.step(&actions).unwrap();
    }
    let (returns, count) =
        (envs.transitions().finished.iter().map(|episode| episode.total_return), episodes as f64);
    let mean = returns.clone().sum::<f64>() / count;
    (
        mean,
        (returns.map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0) / count).sqrt(),
    )
}

fn settings<T: serde::de::DeserializeOwned>(keys: serde_json::Value) -> T {
    serde_json::from_value(keys).unwrap()
}

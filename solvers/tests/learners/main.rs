//! The learners of a model, against exact values and the papers' figures.

mod dyna;
mod in_context_theory;
mod measuring;
mod spectral;

use halflight_envs::{
    ActionChoice, EnvBatch, EnvConfig, Episode, Memory, Policy, Transitions, rng,
};

/// The task that a table of `[env]` keys describes, in JSON.
fn task(keys: serde_json::Value) -> EnvConfig {
    serde_json::from_value(keys).unwrap()
}

/// Plays `episodes` of one slot, and shows each step to `watch`.
fn play(
    envs: &mut EnvBatch,
    policy: &dyn Policy,
    episodes: usize,
    mut watch: impl FnMut(&EnvBatch),
) -> Vec<Episode> {
    let (mut memory, rng) = (Memory::new(1, policy.memory_width()), &mut rng::seeded(7));
    let (mut finished, mut action) = (Vec::new(), [0.0]);
    while finished.len() < episodes {
        memory.forget(&envs.observations().first);
        policy
            .act(envs.observations(), &mut memory, ActionChoice::Greedy, rng, &mut action)
            .unwrap();
        finished.extend(&envs.step(&action).unwrap().finished);
        watch(envs);
    }
    finished
}

/// Takes `steps` steps, each with the action that `script` makes of the observation and the time
/// in the episode.
fn scripted(
    task: &EnvConfig,
    steps: usize,
    mut script: impl FnMut(&[f32], usize) -> usize,
    mut watch: impl FnMut(&Transitions),
) {
    let (mut envs, mut time) = (task.build(1, 0).unwrap(), 0);
    for _ in 0..steps {
        let action = script(envs.observations().observation(0), time);
        let step = envs.step(&[action as f32]).unwrap();
        time = if step.steps[0].ended() { 0 } else { time + 1 };
        watch(step);
    }
}

/// The mean and its standard error.
fn mean_and_error(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let values: Vec<f64> = values.into_iter().collect();
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    (
        mean,
        (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0) / count)
            .sqrt(),
    )
}

use halflight_envs::{EnvConfig, Memory, rng};
use halflight_solvers::measuring::{
    AmrlConfig, AmrlQ, BamConfig, BamQmdp, MeasuredTask, MeasuringLearner,
};
use serde_json::json;

use crate::{mean_and_error, scripted, task};

fn priced(id: &str, ice: Option<&str>, cost: f64) -> EnvConfig {
    let args = ice.map_or(json!({}), |ice| json!({"ice": ice}));
    task(
        json!({"id": id, "args": args, "time_limit": 100, "wrappers": [{"kind": "measure", "cost": cost}]}),
    )
}

#[test]
fn scripted_policies_earn_their_exact_returns() {
    let mean_return = |task: &EnvConfig, script: fn(&[f32], usize) -> usize| {
        let mut returns = Vec::new();
        scripted(task, 300_000, script, |step| {
            returns.extend(step.finished.iter().map(|of| of.total_return))
        });
        mean_and_error(returns).0
    };
    assert!((mean_return(&priced("chain", None, 0.05), |_, _| 0) - 0.8).abs() < 1e-9);
    let lake = priced("frozen-lake", Some("semi-slippery"), 0.01);
    assert_eq!(mean_return(&lake, |_, time| if time < 7 { 2 } else { 1 }), 1.0);
    let regret = priced("measurement-regret", None, 0.1);
    assert!((mean_return(&regret, |_, _| 1) - 0.8).abs() < 0.005);
    // Look after leaving the start, go on from the good state, and go back from the bad one.
    assert!(
        (mean_return(&regret, |seen, _| [3, 1, 0, 0, 3][seen[0] as usize]) - 0.875).abs() < 0.005
    );
}

#[test]
fn only_a_paid_step_shows_the_state() {
    let mut time = 0;
    let script = |_: &[f32], time: usize| 2 * (time % 2);
    scripted(&priced("chain", None, 0.05), 20, script, |step| {
        time += 1;
        let (seen, price) = if time % 2 == 0 { (time, 0.05) } else { (21, 0.0) };
        assert_eq!(step.after.observation(0), [seen as f32]);
        assert!((step.steps[0].reward - f64::from(time == 20) + 0.01 + price).abs() < 1e-12);
    });
}

/// The return and the looks of an episode, over the last 500 of 5,000.
fn train(mut learner: impl MeasuringLearner, task: &EnvConfig, seed: u64) -> (f64, f64) {
    let (mut envs, rng) = (task.build(1, seed).unwrap(), &mut rng::seeded(seed));
    let (mut memory, mut action) = (Memory::new(1, learner.memory_width()), [0.0]);
    let (shape, mut episodes, mut totals) =
        (MeasuredTask::new(envs.spec()).unwrap(), 0, (0.0, 0.0));
    while episodes < 5000 {
        memory.forget(&envs.observations().first);
        learner.explore(envs.observations(), &mut memory, rng, &mut action).unwrap();
        let step = envs.step(&action).unwrap();
        learner.learn(step, &memory);
        if episodes >= 4500 {
            totals = (
                totals.0 + step.steps[0].reward,
                totals.1 + f64::from(shape.step(step, 0).measured.is_some()),
            );
        }
        episodes += step.finished.len();
    }
    (totals.0 / 500.0, totals.1 / 500.0)
}

fn bam(task: &EnvConfig, sweep: bool, seeds: u64) -> Vec<(f64, f64)> {
    let mut config = BamConfig::default();
    config.sweep = sweep;
    (0..seeds)
        .map(|seed| train(BamQmdp::new(&config, &task.spec().unwrap()).unwrap(), task, seed))
        .collect()
}

fn means(runs: &[(f64, f64)]) -> (f64, f64) {
    (mean_and_error(runs.iter().map(|run| run.0)).0, mean_and_error(runs.iter().map(|run| run.1)).0)
}

#[test]
fn on_a_deterministic_task_it_learns_to_stop_looking() {
    for (task, least) in [
        (priced("chain", None, 0.05), 0.78),
        (priced("frozen-lake", Some("deterministic"), 0.01), 0.98),
    ] {
        for sweep in [false, true] {
            let (earned, looks) = means(&bam(&task, sweep, 5));
            assert!(earned >= least && looks < 0.05, "{} {sweep}: {earned} with {looks}", task.id);
        }
    }
}

#[test]
fn on_the_regret_task_it_keeps_looking_and_beats_amrl_q() {
    let task = priced("measurement-regret", None, 0.1);
    let baseline = |seed| {
        train(AmrlQ::new(&AmrlConfig::default(), &task.spec().unwrap()).unwrap(), &task, seed)
    };
    let (baseline, _) = means(&(0..25).map(baseline).collect::<Vec<_>>());
    for sweep in [false, true] {
        let runs = bam(&task, sweep, 25);
        assert!(
            (0.81..0.88).contains(&means(&runs).0) && means(&runs).0 > baseline,
            "{baseline} {runs:?}"
        );
        assert!(runs.iter().any(|run| (run.1 - 1.25).abs() < 0.1), "{runs:?}");
    }
}

#[test]
fn amrl_q_learns_the_chain() {
    let task = priced("chain", None, 0.05);
    let mut config = AmrlConfig::default();
    let earned =
        |config: &AmrlConfig| train(AmrlQ::new(config, &task.spec().unwrap()).unwrap(), &task, 0).0;
    let learning = earned(&config);
    config.learning_rate = 0.0;
    assert!(learning > 0.3 && earned(&config) < -0.9, "{learning}");
}

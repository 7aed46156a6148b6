use halflight_envs::{ActionChoice, EnvConfig, Memory, Policy, rng};
use halflight_solvers::dyna::{Dyna, DynaConfig};
use serde_json::{Value, json};

use crate::{mean_and_error, scripted, task};

/// The learner after `steps`, and all that it earned.
fn train(task: &EnvConfig, settings: &Value, steps: usize, seed: u64) -> (Dyna, f64) {
    let (mut envs, rng) = (task.build(1, seed).unwrap(), &mut rng::seeded(seed));
    let mut config: DynaConfig = serde_json::from_value(settings.clone()).unwrap();
    config.discount = envs.spec().discount.unwrap();
    let (mut dyna, mut action, mut earned) =
        (Dyna::new(&config, envs.spec(), rng).unwrap(), [0.0], 0.0);
    for _ in 0..steps {
        dyna.values()
            .act(
                envs.observations(),
                &mut Memory::new(1, 0),
                ActionChoice::Sample,
                rng,
                &mut action,
            )
            .unwrap();
        let step = envs.step(&action).unwrap();
        dyna.learn(step, rng);
        earned += step.steps[0].reward;
    }
    (dyna, earned)
}

#[test]
fn always_swimming_right_earns_its_computed_rate() {
    for (noise, rate) in [(0.02, 0.402), (0.0, 3.0 / 7.0), (0.02f64.sqrt(), 0.310)] {
        let (river, mut total) = (task(json!({"id": "river-swim", "args": {"noise": noise}})), 0.0);
        scripted(&river, 1_000_000, |_, _| 1, |step| total += step.steps[0].reward);
        assert!((total / 1e6 - rate).abs() < 0.01, "{noise}: {total}");
    }
}

#[test]
fn a_scripted_walk_through_the_opening_takes_22_steps() {
    let (script, mut lengths) =
        (|at: &[f32], _| if at[0] >= 0.95 || at[1] < 0.85 { 0 } else { 2 }, Vec::new());
    scripted(&EnvConfig::new("continuous-gridworld"), 100_000, script, |step| {
        let &[x, y] = step.after.observation(0) else { panic!("two coordinates") };
        assert!(x <= 0.5 || x >= 0.7 || y >= 0.8);
        lengths.extend(step.finished.iter().map(|episode| episode.length as f64));
    });
    assert!((mean_and_error(lengths).0 - 22.0).abs() < 0.5);
}

#[test]
fn every_search_control_finds_the_value_of_the_shortest_path() {
    for search in ["random", "prioritized", "predecessors", "on-policy"] {
        let settings = json!({"model": "table", "search": search, "planning_steps": 5, "learning_rate": 1.0, "epsilon": 0.5});
        let (dyna, _) = train(&EnvConfig::new("dyna-maze"), &settings, 60_000, 0);
        let best = dyna.values().values(&[18.0]).iter().copied().fold(0.0, f64::max);
        assert!((best - 100.0 * 0.95f64.powi(13)).abs() < 0.01, "{search}: {best}");
    }
}

#[test]
fn every_model_helps_where_learning_without_planning_is_slow() {
    let grid = task(json!({"id": "continuous-gridworld"}));
    let earned =
        |settings: Value| (0..4).map(|seed| train(&grid, &settings, 5000, seed).1).sum::<f64>();
    let control = earned(json!({"model": "replay", "planning_steps": 0, "tiles": 8}));
    for model in ["rem", "table", "linear", "replay"] {
        let found = earned(json!({"model": model, "tiles": 8}));
        println!("{model} {found} {control}");
        assert!(found > 1.5 * control, "{model}: {found} against {control}");
    }
}

#[test]
fn a_threshold_that_no_error_reaches_leaves_predecessors_out_of_the_queue() {
    let queued = |threshold: f64| {
        let settings = json!({"queue_threshold": threshold});
        let (dyna, _) = train(&EnvConfig::new("continuous-gridworld"), &settings, 1000, 0);
        serde_json::to_value(&dyna).unwrap()["queue"]["added"].as_u64().unwrap()
    };
    assert!(queued(1e9) == 1000 && queued(0.0) > 5000);
}
